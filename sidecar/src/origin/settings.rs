//! What the origin client takes from the process rather than from the spec.

use std::collections::BTreeMap;

/// Environment variables, read once. It has no `Debug`, since some of them are secrets.
#[derive(Clone, Default)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    /// Reads the `AWS_*` and `COOPCACHE_*` variables.
    pub fn from_env() -> Self {
        std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(name, _)| name.starts_with("AWS_") || name.starts_with("COOPCACHE_"))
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

    /// An empty variable counts as unset.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}
