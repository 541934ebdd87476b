//! The end of a link that answers.

use std::io;
use std::sync::Arc;

use coopcache_mesh::counters::Counter;
use coopcache_mesh::memory::{Allowance, Permit};
use futures::FutureExt;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::frame::{Frame, Head, Kind, Message};
use super::outbox::Outbox;
use super::pump::{End, Stream, pump};

/// The most requests of one connection that may be waiting in their handlers.
pub(super) const MAX_RUNNING_EACH: usize = 2048;
/// The same, for all connections together.
const MAX_RUNNING: usize = 16_384;
/// A connection with this much in unsent replies is told to wait.
const MAX_UNSENT: usize = 20 << 20;

/// The limits that all connections of one listener share. A request past one is answered
/// [`Kind::Busy`] at once, so a connection never stops reading.
pub struct RequestLimits {
    /// Large requests that are half received. A whole one is for its handler to account for.
    arriving: Allowance,
    /// Each waiting handler holds a clone.
    running: Arc<()>,
    pub turned_away: Counter,
}

impl RequestLimits {
    pub fn new(arriving_bytes: u64) -> Self {
        Self {
            arriving: Allowance::new(arriving_bytes),
            running: Arc::default(),
            turned_away: Counter::default(),
        }
    }
}

/// Answers requests until the connection ends, and says why it did. A handler that has begun runs
/// to completion whatever becomes of the connection.
pub async fn answer<F>(
    stream: impl Stream,
    limits: &RequestLimits,
    handler: impl Fn(Message) -> F,
) -> io::Error
where
    F: Future<Output = Message> + Send + 'static,
{
    let (replies, queue) = unbounded_channel();
    pump(stream, queue, Answerer { limits, handler, replies, arriving: None }).await
}

struct Answerer<'a, H> {
    limits: &'a RequestLimits,
    handler: H,
    /// Each waiting handler holds a clone.
    replies: UnboundedSender<Frame>,
    arriving: Option<Permit>,
}

impl<H> Answerer<'_, H> {
    fn has_room(&mut self, head: &Head, outbox: &Outbox) -> bool {
        let crowded = self.replies.strong_count() > MAX_RUNNING_EACH
            || Arc::strong_count(&self.limits.running) > MAX_RUNNING
            || outbox.queued() > MAX_UNSENT;
        if crowded || !head.is_large() {
            return !crowded;
        }
        self.arriving = self.limits.arriving.try_acquire(head.size());
        self.arriving.is_some()
    }
}

impl<H, F> End for Answerer<'_, H>
where
    H: Fn(Message) -> F,
    F: Future<Output = Message> + Send + 'static,
{
    fn wants(&mut self, head: &Head, outbox: &mut Outbox) -> bool {
        match head.kind {
            Kind::Request if self.has_room(head, outbox) => return true,
            Kind::Request => {
                self.limits.turned_away.bump();
                outbox.push(Frame::bare(Kind::Busy, head.id));
            }
            // Anything else that is on its way is as good a sign of life.
            Kind::Ping if outbox.queued() == 0 => outbox.push(Frame::bare(Kind::Pong, head.id)),
            _ => {}
        }
        false
    }

    fn receive(&mut self, request: Frame, outbox: &mut Outbox) {
        if request.head().is_large() {
            self.arriving = None;
        }
        // Most requests are answered from memory. Those need no task, and their replies leave in
        // the same turn.
        let mut handling = Box::pin((self.handler)(request.message));
        if let Some(message) = handling.as_mut().now_or_never() {
            return outbox.push(reply(request.id, message));
        }
        let (replies, running) = (self.replies.clone(), self.limits.running.clone());
        tokio::spawn(async move {
            replies.send(reply(request.id, handling.await)).ok();
            drop(running);
        });
    }
}

/// An empty reply stands for one that is too large: it fails that one call, not the connection.
fn reply(id: u64, message: Message) -> Frame {
    Frame { kind: Kind::Reply, id, message: Some(message).filter(Message::fits).unwrap_or_default() }
}
