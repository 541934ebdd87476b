//! An origin that is linearizable, but slow, and whose replies get lost.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::host::Safeguard;
use coopcache_mesh::origin::{
    Asked, Body, DelayedPut, Description, Fingerprint, ListedPage, ObjectInfo, Opened, Origin, OriginError,
    Span,
};
use coopcache_mesh::spec::OriginSpec;
use coopcache_mesh::{Content, ObjectKey, Record};
use futures::{StreamExt, stream};
use tokio::sync::oneshot;

use super::World;
use super::executor::{OUTSIDE, Pid};
use super::steps::{Phase, Step};

/// The most bytes of a body that arrive at once: a block and a half, in most runs.
const MAX_PIECE: usize = 6 << 10;

/// Numbers the writes of a run. Zero is the absence that every key starts with.
pub type WriteId = u64;

/// What one write leaves behind. Its headers name the write, so that every read shows which it saw.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Version {
    pub id: WriteId,
    /// The ETag and the bytes. `None` after a delete.
    pub object: Option<(Arc<str>, Bytes)>,
}

impl Version {
    /// An object whose bytes tell it from every other, and each of its blocks from the rest.
    pub fn object(id: WriteId, size: usize) -> Self {
        let mut body = format!("<{id:029}>").repeat(size.div_ceil(31)).into_bytes();
        body.drain(..body.len() - size);
        Self { id, object: Some((format!("\"{id}\"").into(), body.into())) }
    }

    pub fn headers(&self) -> Bytes {
        Bytes::copy_from_slice(&self.id.to_le_bytes())
    }

    pub fn id_in(headers: &[u8]) -> WriteId {
        WriteId::from_le_bytes(headers.try_into().expect("headers come back as they were given"))
    }

    fn describe(&self) -> Description {
        let info =
            |(etag, body): &(Arc<str>, Bytes)| ObjectInfo { etag: etag.clone(), size: body.len() as u64 };
        Description { headers: self.headers(), object: self.object.as_ref().map(info) }
    }

    fn body_if(&self, etag: &str) -> Option<&Bytes> {
        self.object.as_ref().filter(|(current, _)| **current == *etag).map(|(_, body)| body)
    }
}

/// All that the origin has ever held.
#[derive(Default)]
pub struct Bucket {
    /// Each key's versions, with the times at which they were committed.
    pub commits: BTreeMap<ObjectKey, Vec<(Duration, Version)>>,
    pub reads: u64,
    pub bytes_sent: u64,
    /// The pages that have been listed.
    pub pages: u64,
    /// Pages are free and hold three keys, so that a run with a handful of keys lists too.
    pub has_tiny_pages: bool,
    /// Bodies arrive a hundred times as fast.
    pub is_fast: bool,
    /// Further objects, which only listings show.
    pub unread: Option<Unread>,
    /// Every write is refused.
    pub is_read_only: bool,
    /// When a member was last given an answer about each key, and a page to revalidate by.
    answered: BTreeMap<Option<ObjectKey>, Duration>,
}

/// How many keys there are, and the key of each number. They ascend, and need not be stored.
pub type Unread = (usize, fn(usize) -> ObjectKey);

impl Bucket {
    pub fn current(&self, key: &ObjectKey) -> Version {
        self.commits
            .get(key)
            .and_then(|log| log.last())
            .map(|(_, version)| version.clone())
            .unwrap_or_default()
    }

    /// No member has learned anything about `key` from the origin since then.
    pub fn last_shown(&self, key: &ObjectKey) -> Duration {
        [Some(key.clone()), None]
            .iter()
            .filter_map(|it| self.answered.get(it).copied())
            .max()
            .unwrap_or_default()
    }

    /// The fingerprint of write `id`, and the second of its commit.
    fn fingerprint(&self, key: &ObjectKey, id: WriteId) -> Option<(Fingerprint, u64)> {
        let (at, version) = self.commits.get(key)?.iter().find(|(_, version)| version.id == id)?;
        let (etag, body) = version.object.as_ref()?;
        Some((Fingerprint::new(key, etag, body.len() as u64, at.as_secs()), at.as_secs()))
    }

    fn list(&mut self, after: &ObjectKey) -> ListedPage {
        self.pages += 1;
        let len = if self.has_tiny_pages { 3 } else { 1000 };
        let mut page = BTreeMap::new();
        if let Some((count, key)) = self.unread {
            let first = (0..usize::BITS).rev().fold(0, |below, bit| {
                let more = below + (1 << bit);
                if more <= count && key(more - 1) <= *after { more } else { below }
            });
            page.extend(
                (first..count)
                    .take(len + 1)
                    .map(key)
                    .map(|key| (key.clone(), Fingerprint::new(&key, "", 0, 0))),
            );
        }
        let keys = self
            .commits
            .range::<ObjectKey, _>((Bound::Excluded(after), Bound::Unbounded))
            .map(|(key, _)| key);
        let listed = |key: &ObjectKey| Some((key.clone(), self.fingerprint(key, self.current(key).id)?.0));
        page.extend(keys.take_while(|key| key.bucket() == after.bucket()).filter_map(listed).take(len + 1));
        let last = page.keys().nth(len - 1).filter(|_| page.len() > len);
        let more_after = last.map(|key| key.key().to_owned());
        ListedPage { fingerprints: page.into_values().take(len).collect(), more_after }
    }

    /// Returns the version that it replaces.
    pub fn commit(&mut self, key: &ObjectKey, version: Version, now: Duration) -> Version {
        tracing::debug!("the origin commits {} to {}", version.id, key.as_str());
        let replaced = self.current(key);
        self.commits.entry(key.clone()).or_default().push((now, version));
        replaced
    }
}

/// One process's client for the origin.
pub struct OriginClient {
    pub(super) world: Arc<World>,
    pub(super) pid: Pid,
}

impl OriginClient {
    async fn travel(&self) {
        self.world.sleep(self.world.origin_transit()).await;
    }

    fn fails(&self) -> bool {
        self.world.dice.chance(self.world.weather().origin_errors) || self.world.is_cut(self.pid, OUTSIDE)
    }

    /// The version that was current at some time during the call.
    pub async fn get(&self, key: &ObjectKey) -> Result<Version, OriginError> {
        self.travel().await;
        let version = {
            let mut bucket = self.world.bucket.lock();
            bucket.reads += 1;
            bucket.current(key)
        };
        self.answer(Some(key), version).await
    }

    /// Each key under `prefix` and its version, as they were at one time during the call.
    pub async fn list(&self, prefix: &ObjectKey) -> Result<BTreeMap<ObjectKey, Version>, OriginError> {
        self.travel().await;
        let versions = {
            let mut bucket = self.world.bucket.lock();
            bucket.pages += 1;
            let keys = bucket.commits.keys().filter(|key| key.as_str().starts_with(prefix.as_str()));
            keys.map(|key| (key.clone(), bucket.current(key))).collect()
        };
        self.travel().await;
        if self.fails() { Err(OriginError::Failed("500".into())) } else { Ok(versions) }
    }

    /// Brings back what the origin has said about one key, or about any.
    async fn answer<T>(&self, key: Option<&ObjectKey>, answer: T) -> Result<T, OriginError> {
        self.travel().await;
        if self.fails() {
            return Err(OriginError::Failed("500".into()));
        }
        self.world.bucket.lock().answered.insert(key.cloned(), self.world.now());
        Ok(answer)
    }

    fn send(&self, body: Bytes) -> Bytes {
        self.world.bucket.lock().bytes_sent += body.len() as u64;
        body
    }

    /// Sends a body in pieces of any size, and may break off between two.
    fn trickle(&self, body: Bytes) -> Body {
        let client = Self { world: self.world.clone(), pid: self.pid };
        let next = |(client, mut rest): (Self, Bytes)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let dice = &client.world.dice;
            client.world.sleep(client.world.origin_transit() / 16).await;
            if client.fails() && dice.chance(0.3) {
                return Err(OriginError::Failed("the connection broke".into()));
            }
            let most = if client.world.bucket.lock().is_fast { 100 * MAX_PIECE } else { MAX_PIECE };
            let piece = client.send(rest.split_to(dice.within(1..=most).min(rest.len())));
            Ok(Some((piece, (client, rest))))
        };
        stream::try_unfold((client, body), next).boxed()
    }

    /// Commits `version`, and returns the version before it. `replaces` is the condition, if any:
    /// an ETag, or `None` for an absent key.
    /// A write that has been sent goes on though its sender dies, and may commit long after it has
    /// failed, but always within the settling time.
    pub async fn write(
        &self,
        kind: &str,
        key: &ObjectKey,
        version: Version,
        replaces: Option<Option<&str>>,
    ) -> Result<Version, OriginError> {
        let (world, dice) = (&self.world, &self.world.dice);
        world.executor.running(self.pid).await;
        if world.bucket.lock().is_read_only {
            self.travel().await;
            return Err(OriginError::Refused("403".into()));
        }
        let fails = self.fails();
        if fails && dice.chance(0.4) {
            self.travel().await;
            let refused = dice.chance(0.5);
            return Err(if refused {
                OriginError::Refused("403".into())
            } else {
                OriginError::Failed("500".into())
            });
        }
        let latest = world.shortest_settling().mul_f64(0.9);
        let late = dice.chance(if fails { 0.7 } else { world.weather().late_commits });
        let delay = if late { dice.up_to(latest) } else { world.origin_transit().min(latest) };
        let (done, outcome) = oneshot::channel();
        let (origin, key) = (world.clone(), key.clone());
        let replaces = replaces.map(|etag| etag.map(Arc::<str>::from));
        let arrival = world.sleep(delay);
        world.executor.spawn(OUTSIDE, async move {
            arrival.await;
            let mut bucket = origin.bucket.lock();
            let holds = replaces.is_none_or(|etag| bucket.current(&key).object.map(|it| it.0) == etag);
            done.send(holds.then(|| bucket.commit(&key, version, origin.now()))).ok();
        });
        world.reach(Step { kind: kind.into(), phase: Phase::Sent }, self.pid).await;
        if fails {
            self.travel().await;
            return Err(OriginError::Failed("the reply was lost".into()));
        }
        let replaced = outcome.await.ok().flatten();
        self.travel().await;
        world.reach(Step { kind: kind.into(), phase: Phase::Answered }, self.pid).await;
        replaced.ok_or(OriginError::Changed)
    }
}

impl Origin for OriginClient {
    fn configure(&self, _: &OriginSpec) {}

    fn head<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Description> {
        Box::pin(async move { Ok(self.get(key).await?.describe()) })
    }

    fn first_block<'a>(&'a self, key: &'a ObjectKey, len: u32) -> Asked<'a, (Description, Bytes)> {
        Box::pin(async move {
            let version = self.get(key).await?;
            let first = |(_, body): &(_, Bytes)| body.slice(..body.len().min(len as usize));
            Ok((version.describe(), self.send(version.object.as_ref().map(first).unwrap_or_default())))
        })
    }

    fn range<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes> {
        Box::pin(async move {
            let version = self.get(key).await?;
            let body = version.body_if(&content.etag).ok_or(OriginError::Changed)?;
            Ok(self.send(body.slice(range.start as usize..range.end as usize)))
        })
    }

    fn read<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Body> {
        Box::pin(async move {
            let version = self.get(key).await?;
            let body = version.body_if(&content.etag).ok_or(OriginError::Changed)?;
            Ok(self.trickle(body.slice(range.start as usize..range.end as usize)))
        })
    }

    fn open<'a>(&'a self, key: &'a ObjectKey, span: Span) -> Asked<'a, Opened> {
        Box::pin(async move {
            let version = self.get(key).await?;
            let body = version.object.as_ref().map(|(_, body)| body.clone()).unwrap_or_default();
            let range = span.within(body.len() as u64);
            let body = self.trickle(body.slice(range.start as usize..range.end as usize));
            Ok(Opened { description: version.describe(), range, body })
        })
    }

    fn page_cost(&self) -> Option<u32> {
        Some(if self.world.bucket.lock().has_tiny_pages { 0 } else { 12 })
    }

    fn list_after<'a>(&'a self, after: &'a ObjectKey) -> Asked<'a, ListedPage> {
        Box::pin(async move {
            self.travel().await;
            let page = self.world.bucket.lock().list(after);
            self.answer(None, page).await
        })
    }

    fn fingerprint(&self, key: &ObjectKey, record: &Record) -> Option<(Fingerprint, Duration)> {
        let (fingerprint, second) =
            self.world.bucket.lock().fingerprint(key, Version::id_in(&record.headers))?;
        Some((fingerprint, self.world.now().checked_sub(Duration::from_secs(second + 1))?))
    }

    fn put<'a>(
        &'a self,
        key: &'a ObjectKey,
        put: &'a DelayedPut,
        replaces: Option<&'a str>,
    ) -> Asked<'a, Arc<str>> {
        Box::pin(async move {
            let object = Some((put.etag.clone(), put.body.clone()));
            let version = Version { id: Version::id_in(&put.request_headers), object };
            let replaces = self.world.setting.safeguards.keeps(Safeguard::FlushCondition).then_some(replaces);
            self.write("Origin.Flush", key, version, replaces).await.map(|_| put.etag.clone())
        })
    }
}
