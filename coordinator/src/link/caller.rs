//! The end of a link that asks.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use coopcache_mesh::Map;
use coopcache_mesh::wire::PROTOCOL;
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedSender, WeakUnboundedSender, unbounded_channel};
use tokio::sync::{Notify, oneshot};
use tokio::time::sleep;

use super::frame::{Frame, Head, Kind, Message};
use super::outbox::Outbox;
use super::pump::{End, Stream, pump};

/// Silence is counted in ticks, not by the clock, so that a pause of this process blames nobody.
const TICK: Duration = Duration::from_secs(1);
const PING_AFTER_TICKS: u32 = 2;
const DEAD_AFTER_TICKS: u32 = 6;
const LONGEST_BUSY_WAIT: Duration = Duration::from_millis(64);

/// Why a call brought no reply. The request may have been delivered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LinkError(pub String);

/// A handle to one connection, which closes when the last handle is dropped.
#[derive(Clone)]
pub struct Caller {
    shared: Arc<Shared>,
    queue: UnboundedSender<Frame>,
    protocol: u16,
}

#[derive(Default)]
struct Shared {
    calls: Mutex<Calls>,
    /// Wakes the watchdog, which sleeps while the connection is idle.
    called: Notify,
    /// Something has been asked since the last bytes arrived.
    awaits_bytes: AtomicBool,
    silent_ticks: AtomicU32,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: Map<u64, oneshot::Sender<Frame>>,
    closed: Option<LinkError>,
}

impl Caller {
    /// For a stream whose other end runs this release.
    pub fn new(stream: impl Stream) -> Self {
        Self::speaking(PROTOCOL, stream)
    }

    pub(super) fn speaking(protocol: u16, stream: impl Stream) -> Self {
        let (queue, frames) = unbounded_channel();
        let shared = Arc::new(Shared::default());
        let (end, pings) = (shared.clone(), queue.downgrade());
        tokio::spawn(async move {
            let error = tokio::select! {
                biased;
                error = pump(stream, frames, &*end) => error,
                error = end.watch(pings) => error,
            };
            let mut calls = end.calls.lock();
            calls.closed = Some(LinkError(error.to_string()));
            calls.waiting.clear();
        });
        Self { shared, queue, protocol }
    }

    /// The version that the two ends agreed on. Send nothing that is newer.
    pub fn protocol(&self) -> u16 {
        self.protocol
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    /// Sends a request and waits for its reply. The caller sets the deadline.
    pub async fn call(&self, request: Message) -> Result<Message, LinkError> {
        if !request.fits() {
            return Err(LinkError("the request is over the size limit".into()));
        }
        let mut wait = Duration::from_millis(1);
        loop {
            let reply = self.exchange(request.clone()).await?;
            if reply.kind == Kind::Reply {
                return Ok(reply.message);
            }
            sleep(wait).await;
            wait = LONGEST_BUSY_WAIT.min(wait * 2);
        }
    }

    async fn exchange(&self, message: Message) -> Result<Frame, LinkError> {
        let (sender, reply) = oneshot::channel();
        let id = {
            let mut calls = self.shared.calls.lock();
            calls.closed.clone().map_or(Ok(()), Err)?;
            calls.last_id += 1;
            let id = calls.last_id;
            calls.waiting.insert(id, sender);
            id
        };
        let _forget = Forget { shared: &self.shared, id };
        self.shared.awaits_bytes.store(true, Relaxed);
        self.shared.called.notify_one();
        self.queue.send(Frame { kind: Kind::Request, id, message }).map_err(|_| self.why_closed())?;
        reply.await.map_err(|_| self.why_closed())
    }

    fn why_closed(&self) -> LinkError {
        self.shared.calls.lock().closed.clone().unwrap_or_else(|| LinkError("the connection closed".into()))
    }
}

/// Withdraws a call that is cancelled, so that its request and reply take no more memory.
struct Forget<'a> {
    shared: &'a Shared,
    id: u64,
}

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.shared.calls.lock().waiting.remove(&self.id);
    }
}

impl Shared {
    /// Returns when the other end owes an answer and does not even answer pings.
    async fn watch(&self, pings: WeakUnboundedSender<Frame>) -> io::Error {
        loop {
            sleep(TICK).await;
            if !self.awaits_bytes.load(Relaxed) && self.calls.lock().waiting.is_empty() {
                self.called.notified().await;
                continue;
            }
            self.awaits_bytes.store(true, Relaxed);
            let ticks = self.silent_ticks.fetch_add(1, Relaxed) + 1;
            if ticks >= DEAD_AFTER_TICKS {
                return io::Error::new(io::ErrorKind::TimedOut, "the other end has gone silent");
            }
            if let Some(pings) = pings.upgrade().filter(|_| ticks == PING_AFTER_TICKS) {
                pings.send(Frame::bare(Kind::Ping, 0)).ok();
            }
        }
    }

    fn awaits(&self, id: u64) -> bool {
        self.calls.lock().waiting.contains_key(&id)
    }
}

impl End for &Shared {
    fn wants(&mut self, head: &Head, _: &mut Outbox) -> bool {
        matches!(head.kind, Kind::Reply | Kind::Busy) && (!head.is_large() || self.awaits(head.id))
    }

    fn receive(&mut self, frame: Frame, _: &mut Outbox) {
        let waiting = self.calls.lock().waiting.remove(&frame.id);
        if let Some(waiting) = waiting {
            waiting.send(frame).ok();
        }
    }

    fn still_sends(&self, frame: &Frame) -> bool {
        frame.kind != Kind::Request || self.awaits(frame.id)
    }

    fn heard(&self) {
        self.awaits_bytes.store(false, Relaxed);
        self.silent_ticks.store(0, Relaxed);
    }
}
