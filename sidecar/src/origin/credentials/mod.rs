//! The keys that requests are signed with, renewed before they expire.

mod sources;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use aws_credential_types::Credentials;
use coopcache_mesh::spec;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use self::sources::Source;
use super::settings::Settings;
use super::transport::Transport;

const LOAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon files are read again, and a source that failed is asked again.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// Keys that expire are renewed this early, or at half their life if that is later.
const RENEW_AHEAD: Duration = Duration::from_secs(10 * 60);
const LONGEST_LIFE: Duration = Duration::from_secs(24 * 60 * 60);

/// `None` for anonymous requests. An error says what to fix, and holds no secret.
type Keys = Result<Option<Credentials>, String>;

struct Cached {
    keys: Keys,
    renew_at: Instant,
    usable_until: Instant,
}

pub(super) struct CredentialsCache {
    source: Source,
    cached: ArcSwapOption<Cached>,
    /// Held by the one task that is asking the source.
    /// It has the time at which the origin last made that happen.
    loading: Arc<Mutex<Option<Instant>>>,
}

impl CredentialsCache {
    pub fn new(
        spec: &spec::Credentials,
        region: &str,
        settings: Arc<Settings>,
        transport: Arc<Transport>,
    ) -> Arc<Self> {
        let local = Transport::new(Arc::new(settings.without_proxies()));
        let source = Source { spec: spec.clone(), region: region.to_owned(), settings, transport, local };
        Arc::new(Self { source, cached: ArcSwapOption::empty(), loading: Arc::default() })
    }

    /// Waits for the source only when there are no usable keys.
    pub async fn keys(self: &Arc<Self>) -> Keys {
        let Some(cached) = self.usable() else {
            let _turn = self.loading.lock().await;
            return match self.usable() {
                Some(cached) => cached.keys.clone(),
                None => Box::pin(self.load()).await,
            };
        };
        if Instant::now() >= cached.renew_at
            && let Ok(turn) = self.loading.clone().try_lock_owned()
        {
            let credentials = self.clone();
            tokio::spawn(async move {
                _ = credentials.load().await;
                drop(turn);
            });
        }
        cached.keys.clone()
    }

    /// Returns whether there are other keys than those that the origin has `refused`. If it called them
    /// stale the source is asked at once, whatever their expiry says, but not more than once a second.
    pub async fn replace(&self, refused: &Credentials, is_stale: bool) -> bool {
        let has_others = || {
            let Some(cached) = self.cached.load_full() else { return false };
            let Ok(Some(keys)) = &cached.keys else { return false };
            (keys.access_key_id(), keys.session_token()) != (refused.access_key_id(), refused.session_token())
        };
        if is_stale {
            let mut forced_at = self.loading.lock().await;
            if !has_others() && forced_at.is_none_or(|at| at.elapsed() >= ASK_AGAIN_AFTER) {
                _ = self.load().await;
                *forced_at = Some(Instant::now());
            }
        }
        has_others()
    }

    fn usable(&self) -> Option<Arc<Cached>> {
        self.cached.load_full().filter(|cached| Instant::now() < cached.usable_until)
    }

    async fn load(&self) -> Keys {
        let keys = match timeout(LOAD_TIMEOUT, self.source.load()).await {
            Ok(keys) => keys.map_err(|error| format!("no credentials for the origin: {error:#}")),
            Err(_) => {
                Err(format!("no credentials for the origin: their source was silent for {LOAD_TIMEOUT:?}"))
            }
        };
        let now = Instant::now();
        let soon = now + ASK_AGAIN_AFTER;
        let expiry = |keys: &Keys| keys.as_ref().ok()?.as_ref()?.expiry();
        let cached =
            match (expiry(&keys), self.cached.load_full().filter(|old| keys.is_err() && old.keys.is_ok())) {
                (Some(expiry), _) => {
                    let life = expiry.duration_since(SystemTime::now()).unwrap_or_default().min(LONGEST_LIFE);
                    let renew_at = soon.max(now + life - RENEW_AHEAD.min(life / 2));
                    Cached { keys, renew_at, usable_until: soon.max(now + life.mul_f64(0.98)) }
                }
                // A namespace that is being deleted loses its Secret before its pods have flushed.
                (None, Some(old)) if expiry(&old.keys).is_none() => {
                    Cached { keys: old.keys.clone(), renew_at: soon, usable_until: soon }
                }
                (None, Some(old)) if now < old.usable_until => {
                    tracing::warn!(error = keys.err(), "cannot renew the origin's credentials");
                    Cached { keys: old.keys.clone(), renew_at: soon, usable_until: old.usable_until }
                }
                (None, _) => Cached { keys, renew_at: soon, usable_until: soon },
            };
        let keys = cached.keys.clone();
        self.cached.store(Some(Arc::new(cached)));
        keys
    }
}
