//! A member's connections to its peers and to its coordinator.

use std::io;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use coopcache_coordinator::Refusal;
use coopcache_coordinator::authority::{member_in, member_name};
use coopcache_coordinator::client::{Client, ClientError};
use coopcache_coordinator::link::{self, Caller, Intake, Line, Message, Slot, tls};
use coopcache_mesh::counters::{Counter, Sample};
use coopcache_mesh::host::{CallError, Network};
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk, Membership};
use coopcache_mesh::view::MemberInfo;
use coopcache_mesh::wire::{Answer, Ask, Reply, Request};
use coopcache_mesh::{Map, Member, MemberId, PodId, counters};
use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use tokio::net::{TcpListener, TcpStream};
use tracing::{Instrument, Span};

use crate::logging::{Stopwatch, kind_of};

const MAX_CONNECTIONS: usize = 4096;
const MAX_ARRIVING_BYTES: u64 = 8 << 20;
/// How often the links to members that have left the view are closed.
const CLOSE_DEPARTED_EVERY: Duration = Duration::from_secs(30);

counters! {
    struct Counts {
        "peer_calls_total", "Requests sent to peers, about views and ring leases or about the cache's contents." => "about" { ring, cache };
        "peer_call_errors_total", "Requests to peers that found no connection or lost it." => call_errors;
        "peer_requests_total", "Requests received from peers." => requests;
        "peer_bytes_total", "Bytes of messages and payloads exchanged with peers." => "direction" { sent, received };
        "peer_zone_bytes_total", "Bytes sent to and received from peers, by whether the peer is in this member's zone." => "zone" { same, other, unknown };
        "peer_dials_total", "Connections dialled to peers." => dials;
        "peer_rejections_total", "Connections to the peer port that showed no certificate of this cache." => rejections;
        "coordinator_errors_total", "Requests that did not reach the coordinator, or that it refused." => coordinator_errors;
    }
}

/// A peer, and whether the connection is the one for large transfers. Each peer gets two, so that a
/// small request never waits behind megabytes of blocks in the receiver's socket buffer.
type Route = (MemberId, bool);

pub struct Peers {
    pod: PodId,
    coordinator: Arc<Client>,
    connections: RwLock<Map<Route, Arc<Line<CallError>>>>,
    membership: OnceLock<Weak<Membership>>,
    intake: Intake,
    /// Why the last call to the coordinator failed, if it did.
    coordinator_error: Mutex<Option<String>>,
    counts: Counts,
}

impl Peers {
    pub fn new(pod: PodId, coordinator: Arc<Client>) -> Arc<Self> {
        Arc::new(Self {
            pod,
            coordinator,
            connections: RwLock::default(),
            membership: OnceLock::new(),
            intake: Intake::new(MAX_ARRIVING_BYTES),
            coordinator_error: Mutex::default(),
            counts: Counts::default(),
        })
    }

    /// Answers peers on behalf of `member` and looks after the connections, for ever.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, member: Member) {
        self.membership.get_or_init(|| Arc::downgrade(member.membership()));
        let serve = |tcp, slot| self.clone().serve_connection(tcp, slot, member.clone());
        tokio::join!(
            link::accept_making_way(listener, MAX_CONNECTIONS, serve),
            self.coordinator.clone().keep_renewed(),
            self.close_departed(member.membership()),
        );
    }

    pub fn coordinator_error(&self) -> Option<String> {
        self.coordinator_error.lock().clone()
    }

    pub fn samples(&self) -> Vec<Sample> {
        let open = self.connections.read().values().filter(|line| line.is_open()).count();
        let age = self.coordinator.credentials().map(|held| held.issued.elapsed()).unwrap_or_default();
        let mut samples = self.counts.samples();
        samples.extend([
            Sample::gauge("peer_connections", "Open connections that this member dialled.", open as f64),
            Sample::gauge(
                "peer_busy_total",
                "Requests from peers that were told to try again, for want of room.",
                self.intake.turned_away.get() as f64,
            ),
            Sample::gauge(
                "certificate_age_seconds",
                "The age of the member's certificate, which is renewed hourly and lasts 48 hours.",
                age.as_secs_f64(),
            ),
        ]);
        samples
    }

    async fn serve_connection(self: Arc<Self>, tcp: TcpStream, slot: Slot, member: Member) {
        let Some(credentials) = self.coordinator.credentials() else { return };
        let accepted = tls::accept(&credentials.acceptor, tcp).await.and_then(|stream| {
            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            let from = certificate.and_then(|der| member_in(der, &self.coordinator.invitation().cache));
            Ok((from.ok_or_else(|| io::Error::other("the certificate is another cache's"))?, stream))
        });
        let (from, stream) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                self.counts.rejections.bump();
                return tracing::debug!(%error, "rejected a connection to the peer port");
            }
        };
        // Only a connection that has shown no certificate makes way for new ones.
        let _hold = slot.hold();
        let shared = Arc::new((self.clone(), member));
        let handler = |request| {
            let shared = shared.clone();
            async move { shared.0.respond(&shared.1, from, request).await }
        };
        let error = link::answer(stream, &self.intake, handler).await;
        tracing::debug!(peer = %from, %error, "a peer's connection ended");
    }

    async fn respond(&self, member: &Member, from: MemberId, message: Message) -> Message {
        self.counts.requests.bump();
        let zone = self.zone_counter(from);
        count(&message, [&self.counts.received, zone]);
        let reply = match postcard::from_bytes(&message.body) {
            Ok(request) => handle(member, from, Request { payload: message.payload, ..request }).await,
            Err(error) => {
                tracing::debug!(%from, %error, "cannot decode a peer's request");
                let epoch = member.membership().ring_state().map_or(0, |state| state.ring.epoch());
                Reply { epoch, answer: Answer::NotUnderstood, payload: Default::default() }
            }
        };
        let message = Message { body: encode(&reply), payload: reply.payload };
        count(&message, [&self.counts.sent, zone]);
        message
    }

    async fn exchange(&self, peer: &MemberInfo, request: Request) -> Result<Reply, CallError> {
        let link = self.connection_to((peer.id, request.is_bulky())).connect(|| self.dial(peer)).await?;
        let message = Message { body: encode(&request), payload: request.payload };
        let zone = self.zone_counter(peer.id);
        count(&message, [&self.counts.sent, zone]);
        let message = link.call(message).await.map_err(broken)?;
        count(&message, [&self.counts.received, zone]);
        Ok(Reply { payload: message.payload, ..postcard::from_bytes(&message.body).map_err(broken)? })
    }

    /// Where the bytes that are exchanged with `peer` are counted.
    fn zone_counter(&self, peer: MemberId) -> &Counter {
        let state = self.membership.get().and_then(|membership| membership.upgrade()?.ring_state());
        let zone_of = |pod| state.as_ref()?.ring.view.zone_of(pod);
        match zone_of(self.pod).and_then(|own| Some(own == zone_of(peer.pod)?)) {
            Some(true) => &self.counts.same,
            Some(false) => &self.counts.other,
            None => &self.counts.unknown,
        }
    }

    fn connection_to(&self, route: Route) -> Arc<Line<CallError>> {
        let known = self.connections.read().get(&route).cloned();
        known.unwrap_or_else(|| self.connections.write().entry(route).or_default().clone())
    }

    fn dial(&self, peer: &MemberInfo) -> impl Future<Output = Result<Caller, CallError>> + use<> {
        self.counts.dials.bump();
        let (id, address) = (peer.id, peer.address.clone());
        let name = member_name(&self.coordinator.invitation().cache, id);
        let credentials = self.coordinator.credentials();
        let membership = self.membership.get().cloned().unwrap_or_default();
        async move {
            let credentials = credentials.ok_or_else(|| broken("this member has no certificate yet"))?;
            tls::dial(&credentials.connector, &address, &name).await.map_err(|error| {
                tracing::debug!(peer = %id, address, %error, "cannot dial a peer");
                let port_refuses = error.kind() == io::ErrorKind::ConnectionRefused;
                if let Some(membership) = membership.upgrade().filter(|_| port_refuses) {
                    membership.refused_by(id);
                }
                if port_refuses || tls::is_wrong_name(&error) { CallError::Refused } else { broken(error) }
            })
        }
    }

    async fn close_departed(&self, membership: &Membership) {
        loop {
            tokio::time::sleep(CLOSE_DEPARTED_EVERY).await;
            if let Some(state) = membership.ring_state() {
                self.connections.write().retain(|&(id, _), _| state.ring.view.member(id).is_some());
            }
        }
    }

    /// Logs each change in the coordinator's reachability once.
    fn record_coordinator_outcome(&self, error: Option<&ClientError>) {
        let address = &self.coordinator.invitation().coordinator;
        let error = error.map(|error| match error {
            ClientError::Unreachable(cause) => {
                format!("cannot reach the coordinator at {address}: {cause}. Check that it is running")
            }
            ClientError::Refused(refusal) => format!("the coordinator at {address} refuses: {refusal}"),
        });
        let before = std::mem::replace(&mut *self.coordinator_error.lock(), error.clone());
        self.counts.coordinator_errors.add(error.is_some().into());
        match error {
            Some(error) if before.as_ref() != Some(&error) => tracing::warn!("{error}"),
            None if before.is_some() => tracing::info!("the coordinator answers again"),
            _ => {}
        }
    }
}

impl Network for Peers {
    fn call<'a>(&'a self, peer: &'a MemberInfo, request: Request) -> BoxFuture<'a, Result<Reply, CallError>> {
        let is_routine = is_routine(&request);
        if is_routine { &self.counts.ring } else { &self.counts.cache }.bump();
        Box::pin(async move {
            // Logged at the start as well, since the mesh drops a call that times out.
            if !is_routine {
                tracing::debug!(to = %peer.id, address = peer.address, ask = kind_of(&request.ask), "calling a peer");
            }
            let started = Stopwatch::start();
            let reply = self.exchange(peer, request).await;
            match &reply {
                Ok(_) if is_routine => {}
                Ok(Reply { answer, payload, .. }) => tracing::debug!(
                    to = %peer.id,
                    answer = kind_of(answer),
                    bytes = payload.len(),
                    ms = started.ms(),
                    "the peer answered"
                ),
                Err(error) => {
                    self.counts.call_errors.bump();
                    tracing::debug!(to = %peer.id, %error, ms = started.ms(), "a call to a peer failed");
                }
            }
            reply
        })
    }

    fn call_coordinator(&self, ask: CoordinatorAsk) -> BoxFuture<'_, Result<CoordinatorAnswer, CallError>> {
        Box::pin(async move {
            let answer = self.coordinator.call(ask).await;
            self.record_coordinator_outcome(answer.as_ref().err());
            match answer {
                Err(ClientError::Refused(Refusal::NoSuchCache)) => Ok(CoordinatorAnswer::Disbanded),
                answer => answer.map_err(broken),
            }
        })
    }
}

/// Requests about views and ring leases flow even in an idle ring, so only their failures are logged.
fn is_routine(request: &Request) -> bool {
    matches!(request.ask, Ask::Ring(_))
}

/// Has the mesh answer a peer's request, within a span of the debug log.
async fn handle(member: &Member, from: MemberId, request: Request) -> Reply {
    let span = match is_routine(&request) {
        true => Span::none(),
        false => tracing::debug_span!("peer_request", %from, ask = kind_of(&request.ask)),
    };
    let started = Stopwatch::start();
    let reply = member.handle(from, request).instrument(span.clone()).await;
    if !span.is_disabled() {
        let (answer, bytes) = (kind_of(&reply.answer), reply.payload.len());
        span.in_scope(|| tracing::debug!(answer, bytes, ms = started.ms(), "answered a peer"));
    }
    reply
}

/// What cannot be encoded goes out empty, and is not understood at the other end.
fn encode(message: &impl Serialize) -> bytes::Bytes {
    postcard::to_extend(message, Vec::with_capacity(256)).unwrap_or_default().into()
}

fn count(message: &Message, counters: [&Counter; 2]) {
    counters.into_iter().for_each(|bytes| bytes.add((message.body.len() + message.payload.len()) as u64));
}

fn broken(cause: impl ToString) -> CallError {
    CallError::Broken(cause.to_string())
}
