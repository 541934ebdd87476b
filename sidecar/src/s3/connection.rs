//! One connection's loop: read a head, classify it, answer it.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use coopcache_mesh::Moment;
use tokio::net::TcpStream;
use tracing::instrument::Instrumented;
use tracing::{Instrument, Span};

use super::activity::Activity;
use super::classify::{self, Class, Read};
use super::client::Client;
use super::exchange::{Exchange, FrontDoor};
use super::head::{self, Head};
use super::metrics::{Operation, Reason, Served};
use super::read::FastPath;
use super::refusal::{Abort, Refusal};
use super::request_log::RequestLog;
use super::response::ResponseMode;
use crate::logging::escaped;

pub async fn serve(door: Arc<FrontDoor>, socket: TcpStream, activity: Arc<Activity>) {
    let (client, path, log) = (Client::new(socket), String::new(), RequestLog::default());
    let mut exchange =
        Exchange { door, client, path, operation: Operation::Other, rule: None, arrived: Moment::ZERO, log };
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
        exchange.client.mode.keep_alive &= !exchange.door.draining.load(Relaxed);
        let result = match class {
            Ok(Class::Read(read)) => match exchange.try_hit(&read) {
                Ok(FastPath::Done) => Ok(()),
                Ok(fast_path) => {
                    boxed_in(exchange.log.span(), exchange.read_or_relay(&read, fast_path)).await
                }
                Err(abort) => Err(abort),
            },
            Ok(Class::Relay(relay)) => boxed_in(exchange.log.span(), exchange.relay(*relay)).await,
            Ok(Class::Hub(call)) => boxed_in(exchange.log.span(), exchange.serve_hub(*call)).await,
            Err(refusal) => Err(refusal.into()),
        };
        let complete = match result {
            Ok(()) => true,
            Err(abort) => boxed_in(exchange.log.span(), exchange.fail_request(abort)).await,
        };
        exchange.log.end(complete);
        exchange.door.metrics.end();
        activity.end();
        if !complete {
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

/// Everything but a hit runs boxed, which keeps an idle connection's task small.
fn boxed_in<F: Future>(span: Span, handler: F) -> Instrumented<Pin<Box<F>>> {
    Box::pin(handler).instrument(span)
}

impl Exchange {
    /// Classifies the request in the input, or returns `None` if its head is not whole yet.
    fn classify_input(&mut self) -> Result<Option<Class>, Refusal> {
        if self.client.input.is_empty() {
            return Ok(None);
        }
        self.operation = Operation::Other;
        self.client.mode = ResponseMode::default();
        let mut slots = head::slots();
        let Some(head) = Head::parse(&self.client.input, &mut slots)? else { return Ok(None) };
        self.client.mode = head.mode;
        self.client.head_len = head.len;
        self.client.body_unread = head.has_body();
        self.operation = Operation::of_method(head.method);
        let class = classify::classify(&head, &mut self.path, |bucket| self.door.origin.allows(bucket));
        self.log.begin(&head, &self.path);
        if !matches!(class, Ok(Class::Hub(_)))
            && let Some(why) = self.door.origin.unsupported(super::path::split(&self.path).0)
        {
            return Err(Refusal::bad("InvalidBucketName", why));
        }
        class.map(Some)
    }

    async fn read_or_relay(&mut self, read: &Read, fast_path: FastPath) -> Result<(), Abort> {
        match self.read(read, fast_path).await? {
            Some(reason) => Box::pin(self.relay_read(reason)).await,
            None => Ok(()),
        }
    }

    /// Sends a read to the origin as it came. Its head is still in the input.
    async fn relay_read(&mut self, reason: Reason) -> Result<(), Abort> {
        let relay = {
            let mut slots = head::slots();
            let head = Head::parse(&self.client.input, &mut slots)?
                .ok_or_else(|| Abort::reset("the head is gone"))?;
            classify::bypassed_read(&head, &self.path, reason)?
        };
        self.relay(relay).await
    }

    /// Sends an error, unless a response has begun. Returns whether the app got a whole response.
    async fn fail_request(&mut self, abort: Abort) -> bool {
        let refusal = match abort {
            Abort::Refuse(refusal) if !self.client.answering => refusal,
            Abort::Refuse(Refusal { message: cause, .. }) | Abort::Reset(cause) => {
                tracing::debug!(cause = escaped(cause), "resetting the app's connection");
                self.door.metrics.broken();
                return false;
            }
        };
        tracing::debug!(code = refusal.code, cause = escaped(&refusal.message), "refused a request");
        self.door.metrics.refused(refusal.code);
        let mode = self.client.begin_answer();
        refusal.render(&mut self.client.output, mode);
        self.count(refusal.status, Served::Refused);
        self.client.send(&[]).await.is_ok()
    }
}
