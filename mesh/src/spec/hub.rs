//! The model hub behind the cache.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{CacheSpec, Revalidate};

/// The hub's keys are in this bucket, and its API is under this path. No store's bucket may have the name.
pub const HUB_BUCKET: &str = "_hf";
/// Starts the keys of what the hub says about a commit, which never changes.
pub const HUB_FIXED: &str = "_hf/fixed/";
/// Starts the keys of all else that it says, such as the commit of a branch.
pub const HUB_AGEING: &str = "_hf/ageing/";

/// The kinds of repository, as the hub's paths spell them.
pub const REPOSITORY_KINDS: [&str; 4] = ["models", "datasets", "spaces", "kernels"];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct HuggingFace {
    /// The hub's URL. Default: `https://huggingface.co`.
    pub endpoint: Option<String>,
    /// How soon a branch or a tag that has moved shows: a duration, or Never. Default: 30s.
    pub revalidate_after: Option<Revalidate>,
    /// A Secret in this namespace with the key HF_TOKEN. It may be created or changed while pods run.
    /// Every pod of the cache can read what it allows. Default: HF_TOKEN in the sidecar, or no token.
    pub token_secret_name: Option<String>,
    /// The only repositories that pods may read, 256 at most, such as `acme/*` or `datasets/acme/texts`.
    /// Omit it to allow whatever the token allows.
    pub repositories: Option<Vec<String>>,
}

impl HuggingFace {
    /// With no slash at its end.
    pub fn endpoint(&self) -> &str {
        self.endpoint.as_deref().unwrap_or("https://huggingface.co").trim_end_matches('/')
    }

    /// `Duration::MAX` for `Never`.
    pub fn revalidate_after(&self) -> Duration {
        self.revalidate_after.map_or(Duration::from_secs(30), Revalidate::period)
    }

    /// Whether pods may read the repository `id` of one of the [`REPOSITORY_KINDS`]. A pattern that names
    /// no kind is about all of them. Like the hub, it ignores case.
    pub fn allows(&self, kind: &str, id: &str) -> bool {
        let covers = |pattern: &String| {
            let (its_kind, pattern) = split_kind(pattern);
            let (pattern, id) = (pattern.to_ascii_lowercase(), id.to_ascii_lowercase());
            its_kind.is_none_or(|its_kind| its_kind == kind)
                && pattern.split('/').count() == id.split('/').count()
                && pattern.split('/').zip(id.split('/')).all(|(pattern, name)| {
                    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
                })
        };
        self.repositories.as_ref().is_none_or(|patterns| patterns.iter().any(covers))
    }
}

/// Takes the kind, if there is one, off a name such as `datasets/acme/texts`.
pub fn split_kind(repository: &str) -> (Option<&'static str>, &str) {
    let split = |kind| Some((Some(kind), repository.strip_prefix(kind)?.strip_prefix('/')?));
    REPOSITORY_KINDS.into_iter().find_map(split).unwrap_or((None, repository))
}

/// Whether `name` can be a repository's, or its owner's.
pub fn is_repository_name(name: &str) -> bool {
    (1..=96).contains(&name.len())
        && !name.trim_matches('.').is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

impl CacheSpec {
    /// How long the record at `path` is trusted, if it is one of the hub's.
    pub(crate) fn hub_period(&self, path: &str) -> Option<Duration> {
        let hub = self.hugging_face.as_ref()?;
        let ageing = || path.starts_with(HUB_AGEING).then(|| hub.revalidate_after());
        path.starts_with(HUB_FIXED).then_some(Duration::MAX).or_else(ageing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_covers_only_whole_names_of_its_kind() {
        let patterns = ["acme/*", "gpt2", "datasets/Open/text-*"];
        let hub = HuggingFace { repositories: Some(patterns.map(String::from).into()), ..Default::default() };
        for (kind, id, is_allowed) in [
            ("models", "acme/bert", true),
            ("datasets", "ACME/texts", true),
            ("models", "acme", false),
            ("models", "acme-evil/bert", false),
            ("models", "gpt2", true),
            ("models", "gpt2/other", false),
            ("models", "gpt2-xl", false),
            ("datasets", "open/text-en", true),
            ("models", "open/text-en", false),
        ] {
            assert_eq!(hub.allows(kind, id), is_allowed, "{kind}/{id}");
        }
        assert!(HuggingFace::default().allows("models", "any/thing"));
    }
}
