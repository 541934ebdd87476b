//! Carries encoded messages between processes, and loses, delays and reorders them.

use std::fmt::{self, Debug, Write};
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::MemberId;
use coopcache_mesh::feature::Release;
use coopcache_mesh::host::{CallError, Network};
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk, Report};
use coopcache_mesh::view::MemberInfo;
use coopcache_mesh::wire::{MAX_MESSAGE, Reply, Request};
use futures::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::World;
use super::executor::{Life, Pid, Process};
use super::steps::{Phase, Step};

/// One member's end of the network.
pub(super) struct Socket {
    pub world: Arc<World>,
    pub process: Arc<Process>,
    pub id: MemberId,
    pub node: usize,
    /// Takes the place of the release in the member's heartbeats.
    pub release: Option<Release>,
}

/// A message on its way: its encoding and its payload.
type Packet = (Vec<u8>, Bytes);

impl Network for Socket {
    fn call<'a>(&'a self, peer: &'a MemberInfo, request: Request) -> BoxFuture<'a, Result<Reply, CallError>> {
        Box::pin(async move {
            let Some(pod) = self.world.pod(peer.id) else { return Err(CallError::Refused) };
            let (from, to) = (self.id, pod.process.pid);
            tracing::trace!("to {to}: {request:?}");
            let zones = self.world.zone_of(self.node).zip(self.world.zone_of(pod.spec.node));
            let crosses_zones = zones.is_some_and(|(here, there)| here != there);
            let serve = move |(message, payload): Packet| async move {
                let reply = pod.member.handle(from, Request { payload, ..decode(&message) }).await;
                tracing::trace!("answers {from:?}: {reply:?}");
                (encode(&reply), reply.payload)
            };
            let packet = (encode(&request), request.payload);
            let kind = kind_of(&request.ask);
            let count = |requests, packet: &Packet| {
                if crosses_zones {
                    self.world.across_zones.lock().count(&kind, requests, packet);
                }
            };
            count(1, &packet);
            let answer = self.exchange(to, kind.clone(), packet, serve).await?;
            count(0, &answer);
            let (message, payload) = answer;
            Ok(Reply { payload, ..decode(&message) })
        })
    }

    fn call_coordinator(
        &self,
        mut ask: CoordinatorAsk,
    ) -> BoxFuture<'_, Result<CoordinatorAnswer, CallError>> {
        if let CoordinatorAsk::Heartbeat(heartbeat) = &mut ask
            && self.release != Some(Release::current())
        {
            let report = serde_json::from_str(&heartbeat.report).expect("a report is JSON");
            let report = Report { release: self.release.clone(), ..report };
            heartbeat.report = serde_json::to_string(&report).expect("a report can be encoded");
        }
        Box::pin(async move {
            let Some(leader) = self.world.reach_coordinator() else {
                self.world.sleep(self.world.transit()).await;
                return Err(CallError::Refused);
            };
            let (from, to) = (self.id, leader.process.pid);
            let serve = move |(message, _): Packet| async move {
                (encode(&leader.coordinator.handle(from, decode(&message)).await), Bytes::new())
            };
            let kind = match ask {
                CoordinatorAsk::Heartbeat(_) => "Coordinator.Heartbeat",
                CoordinatorAsk::Watch(_) => "Coordinator.Watch",
                CoordinatorAsk::Show(_) => "Coordinator.Show",
            };
            let (message, _) = self.exchange(to, kind.into(), (encode(&ask), Bytes::new()), serve).await?;
            Ok(decode(&message))
        })
    }
}

impl Socket {
    /// Sends `packet`, has `serve` answer it as a task of the process `to`, and brings the answer back.
    async fn exchange<F>(
        &self,
        to: Pid,
        kind: Arc<str>,
        packet: Packet,
        serve: impl FnOnce(Packet) -> F + Send + 'static,
    ) -> Result<Packet, CallError>
    where
        F: Future<Output = Packet> + Send,
    {
        self.world.executor.running(self.process.pid).await;
        let (world, from) = (&self.world, self.process.pid);
        world.traffic.lock().count(&kind, 1, &packet);
        let transit = world.transit();
        if !world.delivers(from, to) {
            return self.lost().await;
        }
        if world.executor.life(to) == Life::Dead {
            world.sleep(transit).await;
            return Err(CallError::Refused);
        }
        let (answered, answer) = oneshot::channel();
        let (there, its_kind) = (world.clone(), kind.clone());
        let arrival = world.sleep(transit);
        world.executor.spawn(to, async move {
            let step = |phase| Step { kind: its_kind.clone(), phase };
            arrival.await;
            there.reach(step(Phase::Received), to).await;
            let packet = serve(packet).await;
            there.reach(step(Phase::Handled), to).await;
            there.traffic.lock().count(&its_kind, 0, &packet);
            let arrival = there.delivers(to, from).then(|| (there.now() + there.transit(), packet));
            answered.send(arrival).ok();
            there.reach(step(Phase::Answered), to).await;
        });
        world.reach(Step { kind, phase: Phase::Sent }, from).await;
        match answer.await {
            Ok(Some((arrival, packet))) => {
                world.executor.sleep_until(arrival).await;
                Ok(packet)
            }
            Err(_) if world.delivers(to, from) => self.broken().await,
            _ => self.lost().await,
        }
    }

    /// Mostly the caller hears nothing, but now and then its connection breaks.
    async fn lost<T>(&self) -> Result<T, CallError> {
        if self.world.dice.chance(0.3) {
            self.world.sleep(self.world.dice.up_to(Duration::from_millis(200))).await;
            return self.broken().await;
        }
        pending().await
    }

    async fn broken<T>(&self) -> Result<T, CallError> {
        self.world.sleep(self.world.transit()).await;
        Err(CallError::Broken("reset".into()))
    }
}

fn encode(message: &impl Serialize) -> Vec<u8> {
    let bytes = postcard::to_stdvec(message).expect("every message can be encoded");
    assert!(bytes.len() <= MAX_MESSAGE, "a message of {} bytes is over the limit", bytes.len());
    bytes
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> T {
    postcard::from_bytes(bytes).expect("every message can be decoded")
}

/// The names of an ask's two outermost variants, as in `Block.Get`.
fn kind_of(ask: &impl Debug) -> Arc<str> {
    struct Names(String);
    impl Write for Names {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            match text {
                "(" if !self.0.contains('.') => self.0.push('.'),
                name if name.starts_with(char::is_alphabetic) => self.0.push_str(name),
                _ => return Err(fmt::Error),
            }
            Ok(())
        }
    }
    let mut names = Names(String::new());
    // The error is how the names end.
    write!(names, "{ask:?}").ok();
    names.0.into()
}

/// Requests, and the bytes of requests and replies, by kind.
#[derive(Clone, Debug, Default)]
pub struct Traffic(pub std::collections::BTreeMap<Arc<str>, Tally>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub requests: u64,
    /// Of encodings and payloads.
    pub bytes: u64,
    pub payload_bytes: u64,
}

impl Traffic {
    pub(super) fn count(&mut self, kind: &Arc<str>, requests: u64, (message, payload): &Packet) {
        let tally = self.0.entry(kind.clone()).or_default();
        tally.requests += requests;
        tally.bytes += (message.len() + payload.len()) as u64;
        tally.payload_bytes += payload.len() as u64;
    }

    /// The sum over the kinds that are `wanted`.
    pub fn of(&self, wanted: impl Fn(&str) -> bool) -> Tally {
        self.0.iter().filter(|(kind, _)| wanted(kind)).fold(Tally::default(), |sum, (_, tally)| Tally {
            requests: sum.requests + tally.requests,
            bytes: sum.bytes + tally.bytes,
            payload_bytes: sum.payload_bytes + tally.payload_bytes,
        })
    }
}
