//! Finds the repository and the revision that a request to the API's host means, and checks its token.

use http::Method;
use serde_json::json;

use super::reply::{Call, Reply, decode};
use super::repository::Tree;
use super::{Access, STRANGERS_TOKEN, State, TOKEN, api, resolve};

const VERBS: [&str; 5] = ["revision", "tree", "paths-info", "refs", "xet-read-token"];

/// A path in a repository at a commit.
pub struct Place<'a> {
    /// `models` or `datasets`.
    pub kind: &'a str,
    pub id: &'a str,
    pub access: Access,
    pub commit: &'a str,
    pub tree: &'a Tree,
    pub path: String,
}

#[derive(PartialEq)]
enum Door {
    Api,
    Resolve,
    ResolveCache,
}

pub fn answer(state: &mut State, call: &Call) -> Reply {
    if let Some(seconds) = state.settings.retry_after {
        return Reply::error(429, "Too many requests").with("retry-after", seconds);
    }
    if call.token().is_some_and(|token| ![TOKEN, STRANGERS_TOKEN].contains(&token)) {
        return Reply::error(401, "Invalid credentials in Authorization header");
    }
    let segments = Vec::from_iter(call.path().split('/').skip(1));
    let (door, kind, rest) = match segments[..] {
        ["api", "whoami-v2"] => return whoami(call),
        ["api", "resolve-cache", kind @ ("models" | "datasets"), ref rest @ ..] => {
            (Door::ResolveCache, kind, rest)
        }
        ["api", kind @ ("models" | "datasets"), ref rest @ ..] => (Door::Api, kind, rest),
        ["api", ..] => return no_route(),
        ["datasets", ref rest @ ..] => (Door::Resolve, "datasets", rest),
        ref rest => (Door::Resolve, "models", rest),
    };
    in_repository(state, call, door, kind, rest).unwrap_or_else(no_route)
}

fn in_repository(state: &mut State, call: &Call, door: Door, kind: &str, rest: &[&str]) -> Option<Reply> {
    let prefix = if kind == "datasets" { "datasets/" } else { "" };
    let name_of = |segments: &[&str]| format!("{prefix}{}", decode(&segments.join("/")));
    let has_namespace = rest.get(1).is_some_and(|second| {
        state.repositories.contains_key(&name_of(&rest[..2]))
            || match door {
                Door::Api => !VERBS.contains(second),
                Door::Resolve => *second != "resolve",
                Door::ResolveCache => second.len() != 40,
            }
    });
    let (spelled, rest) = rest.split_at_checked(1 + usize::from(has_namespace))?;
    let (verb, rest) = match (&door, rest) {
        (Door::Api, []) => ("revision", &["main"][..]),
        (Door::Api, [verb, rest @ ..]) if VERBS.contains(verb) => (*verb, rest),
        (Door::Resolve, ["resolve", rest @ ..]) | (Door::ResolveCache, rest) => ("resolve", rest),
        _ => return None,
    };
    let methods = if verb == "paths-info" { &[Method::POST][..] } else { &[Method::GET, Method::HEAD] };
    methods.contains(&call.seen.method).then_some(())?;

    let name = name_of(spelled);
    let wanted = state.renamed.get(&name).unwrap_or(&name);
    let is_trusted = call.token() == Some(TOKEN);
    let found = state.repositories.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
    let refusal = |with_token| if call.token().is_some() { with_token } else { 401 };
    let Some((current, repository)) = found.filter(|(_, it)| is_trusted || it.access != Access::Private)
    else {
        return Some(Reply::coded(refusal(404), "RepoNotFound", "Repository not found"));
    };
    let id = &current[prefix.len()..];
    if *current != name {
        let target = call.seen.target.replacen(&format!("/{}", spelled.join("/")), &format!("/{id}"), 1);
        return Some(Reply::redirect(307, &target));
    }
    if verb == "refs" {
        return Some(api::refs(call, repository));
    }
    if verb == "resolve" && repository.access == Access::Gated && !is_trusted {
        return Some(Reply::coded(refusal(403), "GatedRepo", "Access to this repository is restricted"));
    }

    // The client escapes the slashes of a ref, but a browser does not.
    let (revision, path) = rest.split_at_checked(if rest.first() == Some(&"refs") { 3 } else { 1 })?;
    let Some((commit, tree)) = repository.at(&decode(&revision.join("/"))) else {
        return Some(Reply::coded(404, "RevisionNotFound", "Invalid rev id"));
    };
    let place = Place { kind, id, access: repository.access, commit, tree, path: decode(&path.join("/")) };
    Some(match verb {
        "revision" => api::info(call, &place),
        "tree" => api::tree(call, &place, &state.settings, &state.endpoint),
        "paths-info" => api::paths_info(call, &place, &state.settings),
        "resolve" if door == Door::ResolveCache => resolve::small_file(call, &place),
        "resolve" => resolve::redirect(&place, &state.settings, &state.endpoint, |file| {
            state.storage_endpoint.clone() + &state.links.sign(file, &state.settings)
        }),
        _ => return None,
    })
}

fn whoami(call: &Call) -> Reply {
    let Some(token) = call.token() else { return Reply::error(401, "Invalid username or password.") };
    let auth = json!({"type": "access_token", "accessToken": {"displayName": "test", "role": "read"}});
    let name = token.trim_start_matches("hf_");
    Reply::json(200, &json!({"type": "user", "name": name, "orgs": [], "auth": auth}))
}

fn no_route() -> Reply {
    Reply::error(404, "Sorry, we can't find the page you are looking for.")
}
