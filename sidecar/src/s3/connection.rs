//! One connection's loop: read a head, classify it, answer it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use coopcache_mesh::Moment;
use socket2::SockRef;
use tokio::net::TcpStream;

use super::Door;
use super::classify::{self, Class, Read};
use super::client::Client;
use super::head::{self, Head, Manner};
use super::listener::{Activity, MAX_CONNECTIONS};
use super::metrics::{Operation, Reason, Served};
use super::pages;
use super::read::Attempt;
use super::refusal::{Refusal, Stop};

const MAX_DEEP_SOCKETS: u64 = 8;
/// The same for sockets that share a hot block's pages, and so hold no copy.
const MAX_DEEP_SHARING_SOCKETS: u64 = 64;

/// A connection, and the request that it is answering.
pub struct Exchange {
    pub door: Arc<Door>,
    pub client: Client,
    /// The decoded `bucket/key`. The buffer is reused.
    pub path: String,
    pub operation: Operation,
    /// Taken after the request was read, so that a lease that holds then holds for the request.
    pub arrived: Moment,
}

/// Tells a client that is over the limit, if that takes no waiting.
pub fn turn_away(door: &Door, socket: &TcpStream) {
    let refusal = Refusal::slow_down(format!("The sidecar serves at most {MAX_CONNECTIONS} connections."));
    door.metrics.refused(refusal.code);
    let mut answer = Vec::new();
    refusal.render(&mut answer, Manner::default());
    _ = SockRef::from(socket).send(&answer);
}

pub async fn serve(door: Arc<Door>, socket: TcpStream, activity: Arc<Activity>) {
    let (client, path) = (Client::new(socket), String::new());
    let mut exchange = Exchange { door, client, path, operation: Operation::Other, arrived: Moment::ZERO };
    loop {
        let class = loop {
            if let Some(class) = exchange.classify_input().transpose() {
                break class;
            }
            if !exchange.client.read_head().await {
                return;
            }
        };
        if !activity.begin() {
            return;
        }
        exchange.door.metrics.begin();
        exchange.arrived = exchange.door.member.host().now();
        exchange.client.manner.keep_alive &= !exchange.door.draining.load(Relaxed);
        // All but a hit is boxed, which keeps an idle connection's task small.
        let result = match class {
            Ok(Class::Read(read)) => match exchange.try_hit(&read) {
                Ok(Attempt::Done) => Ok(()),
                Ok(attempt) => Box::pin(exchange.read_or_relay(&read, attempt)).await,
                Err(stop) => Err(stop),
            },
            Ok(Class::Relay(relay)) => Box::pin(exchange.relay(*relay)).await,
            Err(refusal) => Err(refusal.into()),
        };
        let intact = match result {
            Ok(()) => true,
            Err(stop) => Box::pin(exchange.give_up(stop)).await,
        };
        exchange.door.metrics.end();
        activity.end();
        if !intact {
            return exchange.client.reset();
        }
        if !exchange.client.next_request() {
            return Box::pin(exchange.client.close()).await;
        }
        if exchange.door.draining.load(SeqCst) {
            return;
        }
    }
}

impl Exchange {
    /// Classifies the request in the input, or returns `None` if its head is not whole yet.
    fn classify_input(&mut self) -> Result<Option<Class>, Refusal> {
        if self.client.input.is_empty() {
            return Ok(None);
        }
        self.operation = Operation::Other;
        self.client.manner = Manner::default();
        let mut slots = head::slots();
        let Some(head) = Head::parse(&self.client.input, &mut slots)? else { return Ok(None) };
        self.client.manner = head.manner;
        self.client.head_len = head.len;
        self.client.body_unread = head.has_body();
        self.operation = Operation::of_method(head.method);
        classify::classify(&head, &mut self.path, |bucket| self.door.origin.allows(bucket)).map(Some)
    }

    async fn read_or_relay(&mut self, read: &Read, attempt: Attempt) -> Result<(), Stop> {
        match self.read(read, attempt).await? {
            Some(reason) => Box::pin(self.relay_read(reason)).await,
            None => Ok(()),
        }
    }

    /// Sends a read to the origin as it came. Its head is still in the input.
    async fn relay_read(&mut self, reason: Reason) -> Result<(), Stop> {
        let relay = {
            let mut slots = head::slots();
            let head = Head::parse(&self.client.input, &mut slots)?.ok_or(Stop::Break)?;
            classify::bypassed_read(&head, &self.path, reason)?
        };
        self.relay(relay).await
    }

    /// Returns whether the client got a whole answer.
    async fn give_up(&mut self, stop: Stop) -> bool {
        let (Stop::Refuse(refusal), false) = (stop, self.client.answering) else {
            self.door.metrics.broken();
            return false;
        };
        tracing::debug!(
            code = refusal.code,
            message = refusal.message,
            path = self.path,
            "refused a request"
        );
        self.door.metrics.refused(refusal.code);
        let manner = self.client.begin_answer();
        refusal.render(&mut self.client.output, manner);
        self.count(Served::Refused);
        self.client.send(&[]).await.is_ok()
    }

    /// Call before a large answer. What waits in a socket counts against the container's memory,
    /// so only a few answers at a time get deep sockets, which cost less CPU to fill.
    /// `body` is what is in hand of it.
    pub fn ration_backlog(&mut self, body: &[u8]) {
        let (_, in_flight) = self.door.metrics.activity();
        let allowed = if pages::holds(body) { MAX_DEEP_SHARING_SOCKETS } else { MAX_DEEP_SOCKETS };
        self.client.limit_backlog(in_flight > allowed);
    }

    /// Counts the request, as the head of its answer goes out.
    pub fn count(&self, served: Served) {
        let waited = self.door.member.host().now().since(self.arrived);
        self.door.metrics.answered(self.operation, served, waited);
    }
}
