//! The state that the handlers of a request share. `read`, `relay` and `delay` add their methods.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use coopcache_mesh::memory::Permit;
use coopcache_mesh::{Member, Moment};
use http::StatusCode;

use super::access::AccessChecks;
use super::client::Client;
use super::metrics::{Metrics, Operation, Reason, Served};
use super::pages;
use super::part::KnownParts;
use super::refusal::Refusal;
use super::request_log::RequestLog;
use super::staging::Uploads;
use crate::hot::Usage;
use crate::hub::Hub;
use crate::origin::OriginClient;
use crate::rule_metrics::Event;

const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(20);
/// With more requests than this in flight, large responses get a small send buffer.
const MAX_LARGE_SEND_BUFFERS: u64 = 8;
/// The same for zero-copy sends, whose buffers only refer to a hot block's pages.
const MAX_LARGE_ZERO_COPY_BUFFERS: u64 = 64;

/// What all connections to the S3 port share.
pub struct FrontDoor {
    pub member: Member,
    pub origin: Arc<OriginClient>,
    pub hub: Option<Arc<Hub>>,
    pub metrics: Arc<Metrics>,
    pub uploads: Uploads,
    pub access: AccessChecks,
    pub parts: KnownParts,
    /// Set at shutdown: each connection closes after its request.
    pub draining: AtomicBool,
}

/// A connection, and the request that it is answering.
pub struct Exchange {
    pub door: Arc<FrontDoor>,
    pub client: Client,
    /// The decoded `bucket/key`. The buffer is reused.
    pub path: String,
    pub operation: Operation,
    /// The place in the spec of the rule for a read or a listing.
    pub rule: Option<usize>,
    /// When the request's head had been read. Leases are checked against this time: one that was
    /// valid then was valid at some point during the request, which is what linearizability needs.
    pub arrived: Moment,
    pub log: RequestLog,
}

impl Exchange {
    /// Reserves memory for the buffers of a request that is passed to the origin.
    pub async fn room_to_relay(&self, bytes: usize) -> Result<Permit, Refusal> {
        let room = tokio::time::timeout(MAX_WAIT_FOR_ROOM, self.door.member.room_to_relay(bytes)).await;
        room.map_err(|_| {
            Refusal::slow_down("coopcache: too many requests are waiting on the origin".to_owned())
        })
    }

    /// Call before a large response. A large send buffer costs less CPU to fill, but counts against
    /// the container's memory, so only a few responses at a time get one. `body` is the part of the
    /// body that is already in memory.
    pub fn size_send_buffer(&mut self, body: &[u8]) {
        let (_, in_flight) = self.door.metrics.activity();
        let allowed = if pages::holds(body) { MAX_LARGE_ZERO_COPY_BUFFERS } else { MAX_LARGE_SEND_BUFFERS };
        self.client.limit_send_buffer(in_flight > allowed);
    }

    /// Counts the request, as the head of its answer goes out.
    pub fn count(&mut self, status: StatusCode, served: Served) {
        let waited = self.door.member.host().now().since(self.arrived);
        self.door.metrics.answered(self.operation, served, waited);
        self.log.answered(status, served);
        if served != Served::Refused {
            let hits = matches!(served, Served::Local | Served::Remote).into();
            self.door.metrics.hot.count(&self.path, Usage { requests: 1, hits, bytes: 0 });
        }
        match (self.operation, served) {
            (_, Served::Refused) => {}
            (Operation::Get | Operation::Head | Operation::List, Served::Local | Served::Remote) => {
                self.count_for_rule(Event::Hit);
            }
            (Operation::Get | Operation::Head | Operation::List, _) => self.count_for_rule(Event::Miss),
            _ => {}
        }
    }

    pub fn count_for_rule(&self, event: Event) {
        self.door.metrics.by_rule.count(event, |_| self.rule);
    }

    /// Counts bytes of a body that the app's socket has taken.
    pub fn count_sent(&mut self, served: Served, bytes: usize) {
        self.door.metrics.sent(served, bytes);
        self.log.sent(bytes);
        if served != Served::Refused {
            self.door.metrics.hot.count(&self.path, Usage { bytes: bytes as u64, ..Usage::default() });
        }
    }

    pub fn count_bypass(&mut self, reason: Reason) {
        self.door.metrics.bypassed(reason);
        self.log.bypassed(reason);
    }
}
