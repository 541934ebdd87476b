//! A link that is dialled when it is needed, and again when it has broken.

use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Caller;

/// Callers get the error of a failed dial for this long, which limits the rate of dials.
const REDIAL_AFTER: Duration = Duration::from_millis(50);

type Dialled<E> = Result<Caller, (E, Instant)>;

pub struct Redialer<E> {
    latest: Mutex<Option<Shared<BoxFuture<'static, Dialled<E>>>>>,
}

impl<E> Default for Redialer<E> {
    fn default() -> Self {
        Self { latest: Mutex::default() }
    }
}

impl<E: Clone + Send + Sync + 'static> Redialer<E> {
    /// The open link, or a new one. Callers share one dial, which goes on if they give up.
    pub async fn connect<F>(&self, dial: impl FnOnce() -> F) -> Result<Caller, E>
    where
        F: Future<Output = Result<Caller, E>> + Send + 'static,
    {
        let dialling = {
            let mut latest = self.latest.lock();
            match latest.as_ref().map(|dialling| (dialling, dialling.peek())) {
                Some((_, Some(Ok(link)))) if !link.is_closed() => return Ok(link.clone()),
                Some((_, Some(Err((error, at))))) if at.elapsed() < REDIAL_AFTER => {
                    return Err(error.clone());
                }
                Some((dialling, None)) => dialling.clone(),
                _ => {
                    let dialling = dial().map(|link| link.map_err(|error| (error, Instant::now())));
                    let dialling = latest.insert(dialling.boxed().shared());
                    tokio::spawn(dialling.clone());
                    dialling.clone()
                }
            }
        };
        dialling.await.map_err(|(error, _)| error)
    }

    /// Lets go of an open link, which closes once its calls have ended.
    pub fn hang_up(&self) {
        self.latest.lock().take_if(|dialling| dialling.peek().is_some());
    }

    pub fn is_open(&self) -> bool {
        matches!(self.latest.lock().as_ref().and_then(Shared::peek), Some(Ok(link)) if !link.is_closed())
    }
}
