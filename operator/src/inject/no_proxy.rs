//! Keeps an app's calls to its sidecar away from its HTTP proxy, whose loopback is not the pod's.

use k8s_openapi::api::core::v1::{Container, EnvVar};

/// Those that apply to a plain HTTP endpoint.
const PROXIES: [&str; 4] = ["HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"];
const LOOPBACK: [&str; 2] = ["127.0.0.1", "localhost"];
/// Python and curl take it for every host only when it stands alone.
const EVERY_HOST: &str = "*";

/// A new value for one spelling of `NO_PROXY`, in which Kubernetes will expand `$(NAME)`.
pub struct Exemption {
    pub name: &'static str,
    pub value: String,
    /// The index in `env` of the entry to change. Without one, the variable goes last.
    pub replaces: Option<usize>,
}

/// Nothing for a proxy that only an `envFrom` or the image names. Neither can be seen from here, and
/// a `NO_PROXY` given on a guess would override the image's own.
pub fn exemptions(app: &Container) -> Vec<Exemption> {
    let is_given = |(_, it): (_, &EnvVar)| it.value_from.is_some() || !literal(it).is_empty();
    if !PROXIES.iter().any(|name| entry(app, name).is_some_and(is_given)) {
        return Vec::new();
    }
    let spellings = [("NO_PROXY", "no_proxy"), ("no_proxy", "NO_PROXY")];
    spellings.into_iter().filter_map(|(name, other)| exemption(app, name, other)).collect()
}

fn exemption(app: &Container, name: &'static str, other: &str) -> Option<Exemption> {
    let own = entry(app, name);
    let mut lists = vec![hosts(app, name)];
    // Clients differ in the spelling that they prefer, so a new one must not hide the other's hosts.
    lists.extend(own.is_none().then(|| hosts(app, other)));
    lists.retain(|list| !list.is_empty());
    let value = if lists.iter().any(|list| list == EVERY_HOST) {
        EVERY_HOST.into()
    } else {
        let listed = lists.join(",");
        let missing = LOOPBACK.iter().filter(|&&host| !listed.split(',').any(|it| it.trim() == host));
        lists.extend(missing.map(|&host| host.into()));
        lists.join(",")
    };
    let replaced = own.filter(|(_, it)| it.value_from.is_none());
    let is_unchanged = replaced.is_some_and(|(_, it)| literal(it) == value);
    (!is_unchanged).then(|| Exemption { name, value, replaces: replaced.map(|(index, _)| index) })
}

/// The variable's value, or a reference to it where it cannot be seen. Kubernetes leaves a reference
/// to an unset variable as it is, which matches no host.
fn hosts(app: &Container, name: &str) -> String {
    match entry(app, name) {
        Some((_, it)) if it.value_from.is_none() => literal(it).into(),
        None if app.env_from.as_ref().is_none_or(Vec::is_empty) => String::new(),
        _ => format!("$({name})"),
    }
}

/// Of entries with one name, the last counts.
fn entry<'a>(app: &'a Container, name: &str) -> Option<(usize, &'a EnvVar)> {
    app.env.as_ref()?.iter().enumerate().rfind(|(_, it)| it.name == name)
}

fn literal(variable: &EnvVar) -> &str {
    variable.value.as_deref().unwrap_or_default().trim()
}
