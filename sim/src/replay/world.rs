//! What surrounds the members of a replay: a virtual clock, and a network and an origin that count.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::blocks::{BlockAsk, Blocks};
use coopcache_mesh::host::{CallError, Network, Runtime};
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk};
use coopcache_mesh::origin::{Asked, DelayedPut, Description, Origin, OriginError};
use coopcache_mesh::spec::OriginSpec;
use coopcache_mesh::view::{Epoch, MemberInfo};
use coopcache_mesh::wire::{Answer, Ask, Reply, Request};
use coopcache_mesh::{Content, MemberId, Moment, ObjectKey};
use futures::future::{BoxFuture, pending, ready};
use parking_lot::Mutex;
use tokio::time::Instant;

/// What has crossed the network.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// Requests between members, by the member that answered.
    pub answered: BTreeMap<MemberId, u64>,
    /// Those of them that a read waited for.
    pub hops: u64,
    /// The bytes of blocks in those requests and their replies.
    pub payload: u64,
    /// Blocks that the origin sent.
    pub fetches: u64,
}

/// How a member misbehaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(test), expect(dead_code, reason = "only tests inject faults into a replay"))]
pub enum Fault {
    Refuses,
    Silent,
    SendsTooLittle,
}

/// The part of the world that changes.
#[derive(Default)]
pub struct State {
    pub members: BTreeMap<MemberId, Arc<Blocks>>,
    pub faults: BTreeMap<MemberId, Fault>,
    pub epoch: Epoch,
    pub origin_latency: Duration,
    pub peer_latency: Duration,
    pub traffic: Traffic,
}

/// Must be made and used inside [`block_on`].
pub struct World {
    started: Instant,
    /// Every block is a view of these bytes, so a ring of any size takes little real memory.
    bytes: Bytes,
    pub state: Mutex<State>,
}

/// Runs `main` on one thread, with a clock that jumps ahead whenever all tasks wait.
pub fn block_on<T>(main: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime with no I/O needs nothing that can fail").block_on(main)
}

impl World {
    pub fn new(block_size: usize) -> Arc<Self> {
        let pattern: Vec<u8> = (0..=u8::MAX).collect();
        let bytes = pattern.repeat(block_size / pattern.len() + 2).into();
        Arc::new(Self { started: Instant::now(), bytes, state: Mutex::default() })
    }

    /// The bytes of a block, which differ from those of most others.
    pub fn block(&self, content: &Content, index: u32) -> Bytes {
        let start = usize::from(content.block(index).point().0 as u8);
        self.bytes.slice(start..start + content.block_len(index))
    }

    async fn delay(&self, latency: fn(&State) -> Duration) {
        let latency = latency(&self.state.lock());
        if !latency.is_zero() {
            tokio::time::sleep(latency).await;
        }
    }

    /// Counts a request that a read waits for.
    pub fn hop(&self, to: MemberId) {
        let traffic = &mut self.state.lock().traffic;
        *traffic.answered.entry(to).or_default() += 1;
        traffic.hops += 1;
    }
}

impl Runtime for World {
    fn now(&self) -> Moment {
        Moment::ZERO + Duration::from_secs(1) + self.started.elapsed()
    }

    fn sleep_until(&self, moment: Moment) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(moment.since(self.now())))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }
}

impl Origin for World {
    fn configure(&self, _spec: &OriginSpec) {}

    fn range<'a>(&'a self, _key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes> {
        Box::pin(async move {
            self.delay(|state| state.origin_latency).await;
            self.state.lock().traffic.fetches += 1;
            Ok(self.block(content, content.index_of(range.start)))
        })
    }

    fn head<'a>(&'a self, _key: &'a ObjectKey) -> Asked<'a, Description> {
        blocks_only()
    }

    fn first_block<'a>(&'a self, _key: &'a ObjectKey, _len: u32) -> Asked<'a, (Description, Bytes)> {
        blocks_only()
    }

    fn put<'a>(
        &'a self,
        _key: &'a ObjectKey,
        _put: &'a DelayedPut,
        _replaces: Option<&'a str>,
    ) -> Asked<'a, Arc<str>> {
        blocks_only()
    }
}

fn blocks_only<T: Send + 'static>() -> Asked<'static, T> {
    Box::pin(ready(Err(OriginError::Refused("a replay's origin serves only blocks".into()))))
}

/// One member's way to the others.
pub struct Link {
    pub from: MemberId,
    pub world: Arc<World>,
}

impl Network for Link {
    fn call<'a>(&'a self, peer: &'a MemberInfo, request: Request) -> BoxFuture<'a, Result<Reply, CallError>> {
        Box::pin(async move {
            self.world.delay(|state| state.peer_latency).await;
            let (blocks, fault) = {
                let state = self.world.state.lock();
                (state.members.get(&peer.id).cloned(), state.faults.get(&peer.id).copied())
            };
            let (Some(blocks), Ask::Block(ask)) = (blocks, request.ask) else {
                return Err(CallError::Refused);
            };
            match fault {
                Some(Fault::Refuses) => return Err(CallError::Refused),
                Some(Fault::Silent) => return pending().await,
                Some(Fault::SendsTooLittle) | None => {}
            }
            let awaited = matches!(ask, BlockAsk::Get(_) | BlockAsk::Peek { .. } | BlockAsk::Listed(_));
            let sent = request.payload.len();
            let (answer, mut payload) = blocks.handle(self.from, request.epoch, ask, request.payload).await;
            if fault == Some(Fault::SendsTooLittle) {
                payload.truncate(payload.len() / 2);
            }
            let mut state = self.world.state.lock();
            *state.traffic.answered.entry(peer.id).or_default() += 1;
            state.traffic.hops += u64::from(awaited);
            state.traffic.payload += (sent + payload.len()) as u64;
            Ok(Reply { epoch: state.epoch, answer: Answer::Block(answer), payload })
        })
    }

    fn call_coordinator(&self, _ask: CoordinatorAsk) -> BoxFuture<'_, Result<CoordinatorAnswer, CallError>> {
        Box::pin(ready(Err(CallError::Refused)))
    }
}
