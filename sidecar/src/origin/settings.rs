//! What the origin client takes from the process rather than from the spec.

use std::collections::BTreeMap;

/// Environment variables, read once. It has no `Debug`, since some of them are secrets.
#[derive(Clone, Default)]
pub struct Settings(BTreeMap<String, String>);

fn is_about_proxies(name: &str) -> bool {
    ["HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"].iter().any(|known| known.eq_ignore_ascii_case(name))
}

impl Settings {
    /// Reads the `AWS_*` and `COOPCACHE_*` variables, `HF_TOKEN`, and those that name proxies.
    pub fn from_env() -> Self {
        std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(name, _)| {
                name.starts_with("AWS_")
                    || name.starts_with("COOPCACHE_")
                    || name == "HF_TOKEN"
                    || is_about_proxies(name)
            })
            .fold(Self::default(), |settings, (name, value)| settings.with(&name, &value))
    }

    /// Fixed keys, as if they were the only variables set.
    pub fn with_keys(access_key: &str, secret_key: &str) -> Self {
        Self::default().with("AWS_ACCESS_KEY_ID", access_key).with("AWS_SECRET_ACCESS_KEY", secret_key)
    }

    /// Sets one variable.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.0.insert(name.to_owned(), value.trim().to_owned());
        self
    }

    pub(super) fn without_proxies(&self) -> Self {
        let mut settings = self.clone();
        settings.0.retain(|name, _| !is_about_proxies(name));
        settings
    }

    pub(super) fn is_on(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    /// An empty variable counts as unset.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}
