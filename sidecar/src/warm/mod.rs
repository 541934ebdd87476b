//! Reads objects into the cache before any app asks: `coopcache warm`, and the spec's `preload`.

mod absent_disks;

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::membership::{PreloadProgress, RingState};
use coopcache_mesh::spec::{CacheSpec, Keep, Preload, Quantity};
use coopcache_mesh::view::{Role, View};
use coopcache_mesh::{Bypass, Freshness, Member, Moment, ObjectKey, PodId, ReadError, Source, Want};
use futures::future::OptionFuture;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::sleep;

use self::absent_disks::AbsentDisks;
use crate::backend::Page;
use crate::hub::{Failure, Inspector};
use crate::stores::{Stores, is_hubs};

const OBJECTS_AT_ONCE: usize = 8;
/// How far the listing runs ahead of the reading. Totals grow until the listing has ended.
const LISTED_AHEAD: usize = 10_000;
const ATTEMPTS: u32 = 4;
const RETRY_PRELOAD_AFTER: Duration = Duration::from_secs(30);

/// How far a long operation has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Progress {
    /// Objects listed, wanted or not.
    pub listed: u64,
    pub objects: u64,
    pub objects_done: u64,
    pub bytes: u64,
    pub bytes_done: u64,
    pub finished: bool,
    pub error: Option<String>,
}

/// Reads the objects under a prefix that are `wanted` and may be kept. Stops at the first that cannot be read.
pub async fn warm(
    member: &Member,
    stores: &Stores,
    under: &Preload,
    wanted: impl Fn(&ObjectKey) -> bool,
    absent: Option<&AbsentDisks<'_>>,
    progress: &Mutex<Progress>,
) -> Result<(), String> {
    let (listed, mut to_read) = mpsc::channel(LISTED_AHEAD);
    let listing = async move {
        let mut from = None;
        loop {
            let page = list(stores, under, from.as_deref()).await?;
            progress.lock().listed += page.objects.len() as u64;
            let spec = member.spec();
            for (key, size) in page.objects {
                if spec.keep_for(key.as_str()) == Keep::Never || !wanted(&key) {
                    continue;
                }
                progress.lock().objects += 1;
                progress.lock().bytes += size;
                listed.send((key, size)).await.ok();
            }
            from = page.next;
            if from.is_none() {
                return Ok::<(), String>(());
            }
        }
    };
    let read = async {
        let objects = stream::poll_fn(|cx| to_read.poll_recv(cx));
        let mut reads = objects
            .map(|(key, size)| load(member, stores, key, size, absent, progress))
            .buffer_unordered(OBJECTS_AT_ONCE);
        while let Some(outcome) = reads.next().await {
            outcome?;
        }
        Ok(())
    };
    tokio::try_join!(listing, read).map(drop)
}

async fn list(stores: &Stores, under: &Preload, from: Option<&str>) -> Result<Page, String> {
    match &under.repository {
        Some(name) => {
            stores.hub.list(under, from).await.map_err(|error| format!("cannot list {name}: {error}"))
        }
        None => {
            let page = stores.store.list(&under.bucket, &under.prefix, from).await;
            page.map_err(|error| format!("cannot list s3://{}/{}: {error}", under.bucket, under.prefix))
        }
    }
}

async fn load(
    member: &Member,
    stores: &Stores,
    key: ObjectKey,
    size: u64,
    absent: Option<&AbsentDisks<'_>>,
    progress: &Mutex<Progress>,
) -> Result<(), String> {
    // The object may have changed since it was listed, and a second attempt starts from its first byte.
    let mut counted = 0;
    let mut reached = |offset: u64| {
        let offset = offset.clamp(counted, size);
        progress.lock().bytes_done += offset - std::mem::replace(&mut counted, offset);
    };
    let mut attempt = 1;
    while let Err(error) = read_whole(member, stores, &key, size, absent, &mut reached).await {
        if attempt == ATTEMPTS {
            let cause = match error {
                ReadError::Bypass(Bypass::Origin(error)) if is_hubs(&key) => Failure::from(error).to_string(),
                ReadError::Bypass(Bypass::Origin(error)) => error.to_string(),
                ReadError::Bypass(_) => "the member is not part of a ring. See `coopcache status`".into(),
                error => error.to_string(),
            };
            let name = match key.key().split_once('/').filter(|_| is_hubs(&key)) {
                Some((_, path)) => path.to_owned(),
                None => format!("s3://{}", key.as_str().escape_debug()),
            };
            return Err(format!("cannot read {name}: {cause}"));
        }
        sleep(Duration::from_millis(250) * attempt * attempt).await;
        attempt += 1;
    }
    reached(size);
    progress.lock().objects_done += 1;
    Ok(())
}

async fn read_whole(
    member: &Member,
    stores: &Stores,
    key: &ObjectKey,
    listed_size: u64,
    absent: Option<&AbsentDisks<'_>>,
    reached: &mut impl FnMut(u64),
) -> Result<(), ReadError> {
    let await_absent = || OptionFuture::from(absent.map(AbsentDisks::wait));
    await_absent().await;
    // Bytes that come with the record cannot wait for a disk, so no more than a block may.
    let has_disks = member.membership().ring_state().is_some_and(|state| state.ring.has_disks());
    let is_paced = has_disks && listed_size > member.spec().block_size().get().into();
    let want = if is_paced { Want::Record } else { Want::Bytes(0..u64::MAX) };
    let of_hub = |failure: Failure| ReadError::Bypass(Bypass::Origin(failure.into()));
    let opened = match is_hubs(key) {
        true => stores.hub.open(key).await.map_err(of_hub)?,
        false => Some(member.read(key, want, Freshness::Cached).await?),
    };
    let Some(mut download) = opened else { return Ok(()) };
    let Some(content) = download.record().content.clone() else { return Ok(()) };
    let mut inspector = is_hubs(key).then(|| Inspector::for_preload(&stores.hub, &content));
    if is_paced {
        download.pace_by_disks();
    }
    download.select(0..content.size);
    let mut offset = 0;
    while let Some(chunk) = download.next().await? {
        if let Some(inspector) = &mut inspector {
            inspector.inspect(offset, &chunk.bytes).await.map_err(of_hub)?;
        }
        if chunk.source == Source::Local {
            member.send_to_disk(content.block(content.index_of(offset))).await;
        }
        offset += chunk.bytes.len() as u64;
        reached(offset);
        await_absent().await;
    }
    member.await_disk(content.block(0)).await;
    Ok(())
}

/// Keeps this member's share of the spec's `preload` loaded: the objects that it is home to.
///
/// A member that joins loads what it takes over. When a home goes, those that are left list again
/// and load what they have inherited. When a disk is lost, all read their whole shares again, since
/// it held blocks of any object. So do those whose pool has lost homes to another zone. Under
/// `zones: Separate` the homes of each zone share out all the objects.
pub async fn preload(member: Member, stores: Arc<Stores>) {
    let absent = AbsentDisks::new(&member);
    tokio::join!(absent.follow(), keep_loaded(&member, &stores, &absent));
}

async fn keep_loaded(member: &Member, stores: &Stores, absent: &AbsentDisks<'_>) {
    let (membership, id) = (member.membership(), member.host().id);
    let is_home = |view: &View| view.member(id).is_some_and(|info| info.role == Role::Home);
    let mut loaded: Option<Arc<RingState>> = None;
    loop {
        let is_due = |state: &RingState| match (&state.ring.view, &loaded) {
            (view, None) => is_home(view) && !view.spec.preload.is_empty(),
            (view, Some(loaded)) => {
                let before = &loaded.ring.view;
                !is_same_preload(view, before)
                    || !has_pool_of(view, before, id.pod)
                    || view.former_homes.iter().any(|home| home.until > before.epoch)
            }
        };
        let Some(due) = membership.wait_for(Moment::NEVER, is_due).await else { return };
        // After a change of view, a new home caches nothing until writes that were opened at the old
        // home must have ended. Loading before then would be wasted.
        let is_certain = |state: &RingState| state.certain >= due.ring.epoch();
        let Some(state) = membership.wait_for(Moment::NEVER, is_certain).await else { return };
        let (ring, before) = (&state.ring, loaded.take());
        if !is_home(&ring.view) || ring.view.spec.preload.is_empty() {
            member.annotate(|report| report.preload = None);
            continue;
        }
        let before = before.filter(|before| is_same_preload(&ring.view, &before.ring.view));
        let before = before.filter(|before| has_pool_of(&ring.view, &before.ring.view, id.pod));
        let progress = Mutex::new(Progress::default());
        let wanted = |key: &ObjectKey, before: Option<&RingState>| {
            let is_mine = |state: &RingState| {
                state.ring.home_in_pool_of(id.pod, key.key_hash()).is_some_and(|home| home.id == id)
            };
            let is_loaded = before.is_some_and(is_mine);
            if is_loaded && is_mine(&state) {
                let mut progress = progress.lock();
                progress.objects += 1;
                progress.objects_done += 1;
            }
            !is_loaded && membership.ring_state().as_deref().is_some_and(is_mine)
        };
        absent.be_patient();
        let work = async {
            absent.wait().await;
            let now = membership.ring_state().unwrap_or_else(|| state.clone());
            let before = before.as_deref().filter(|before| has_disks_of(&now.ring.view, &before.ring.view));
            for under in &ring.view.spec.preload {
                warm(member, stores, under, |key| wanted(key, before), Some(absent), &progress).await?;
            }
            Ok(())
        };
        let is_outdated = |now: &RingState| !is_same_preload(&now.ring.view, &ring.view);
        let outcome: Result<(), String> = tokio::select! {
            outcome = work => outcome,
            _ = membership.wait_for(Moment::NEVER, is_outdated) => continue,
            never = keep_publishing(member, &progress) => never,
        };
        let progress = Progress { finished: outcome.is_ok(), error: outcome.err(), ..progress.into_inner() };
        publish(member, &progress);
        match progress.error {
            None => loaded = Some(state),
            Some(error) => {
                tracing::warn!(error, "the preload failed, and will be tried again");
                sleep(RETRY_PRELOAD_AFTER).await;
            }
        }
    }
}

/// Whether what was preloaded under one view still counts under the other.
fn is_same_preload(view: &View, other: &View) -> bool {
    preloads_alike(&view.spec, &other.spec) && view.reset_at == other.reset_at
}

/// Whether two specs preload the same objects, and keep them in the same way.
fn preloads_alike(spec: &CacheSpec, other: &CacheSpec) -> bool {
    fn keeping(spec: &CacheSpec) -> impl Iterator<Item = (&str, &str, &str, Keep, Option<Quantity>)> {
        let rules = spec.rules.iter().filter(|rule| spec.preload.iter().any(|it| it.bucket == rule.bucket));
        rules.map(|rule| (&*rule.bucket, &*rule.prefix, &*rule.suffix, rule.keep, rule.quota))
    }
    spec.preload == other.preload && keeping(spec).eq(keeping(other))
}

/// Whether `pod` still pools with all the homes that it did, as far as they are still homes.
fn has_pool_of(view: &View, earlier: &View, pod: PodId) -> bool {
    let (Some(pool), earlier_pool) = (view.pool_of(pod), earlier.pool_of(pod)) else { return true };
    let was_pooled = |home: &PodId| earlier_pool.is_none_or(|pool| pool.contains(home));
    view.homes().map(|home| home.id.pod).filter(was_pooled).all(|home| pool.contains(&home))
}

fn has_disks_of(view: &View, earlier: &View) -> bool {
    earlier.disks.values().all(|disk| view.disks.values().any(|present| present.id == disk.id))
}

async fn keep_publishing<T>(member: &Member, progress: &Mutex<Progress>) -> T {
    loop {
        let so_far = progress.lock().clone();
        publish(member, &so_far);
        sleep(Duration::from_millis(500)).await;
    }
}

fn publish(member: &Member, progress: &Progress) {
    let Progress { listed, objects, objects_done, bytes_done, finished, error, .. } = progress.clone();
    let preload = PreloadProgress { listed, objects, objects_done, bytes_done, finished, error };
    member.annotate(|report| report.preload = Some(preload));
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    #[test]
    fn only_a_change_in_how_its_buckets_are_kept_repeats_a_preload() {
        let spec = |rules: Value| CacheSpec {
            preload: from_value(json!([{"bucket": "a"}])).unwrap(),
            rules: from_value(rules).unwrap(),
            ..CacheSpec::default()
        };
        for (rules, is_alike) in [
            (json!([{"bucket": "a", "staleIfError": "1h"}]), true),
            (json!([{"bucket": "b", "keep": "Pinned"}, {"bucket": "a"}]), true),
            (json!([{"bucket": "a", "keep": "Pinned"}]), false),
            (json!([{"bucket": "a", "quota": "1Gi"}]), false),
            (json!([{"bucket": "a", "prefix": "x"}]), false),
        ] {
            assert_eq!(
                preloads_alike(&spec(json!([{"bucket": "a"}])), &spec(rules.clone())),
                is_alike,
                "{rules}"
            );
        }
    }
}
