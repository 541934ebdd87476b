//! The apps of a run, and the record of what they saw.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_mesh::spec::FaultTolerance;
use coopcache_mesh::{ObjectKey, Scope, Want};

use super::history::{Commits, History, Read, Write};
use super::plan::BLOCK;
use super::rules::{PREFIXES, Via};
use super::run::Run;
use crate::world::{OUTSIDE, Pod, Response, Version, WriteId, Written};

/// The key that is also written behind the ring's back.
const SHARED: &str = "shared";
const SEVERAL_EXTENTS: usize = 70 * BLOCK;
const APPS_PER_POD: usize = 2;
/// No request may take longer, in true time, however long its member is paused.
const LONGEST_REQUEST: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Journal {
    keys: BTreeMap<ObjectKey, History>,
    last_write: WriteId,
}

pub fn key(name: impl ToString) -> ObjectKey {
    ObjectKey::new("b", &name.to_string())
}

impl Run {
    pub fn start_apps(self: &Arc<Self>, pod: &Arc<Pod>) {
        for _ in 0..APPS_PER_POD {
            let (run, pod) = (self.clone(), pod.clone());
            self.world.executor.spawn(pod.pid(), async move {
                loop {
                    // Some requests follow at once, so that they race the end of the one before.
                    let pause = run.plan.think_time / if run.world.dice.chance(0.3) { 200 } else { 1 };
                    run.world.sleep(run.world.dice.up_to(pause)).await;
                    if run.is_leaving(&pod) {
                        return;
                    }
                    if run.busy.load(Relaxed) {
                        run.in_flight.lock().push(pod.id);
                        tokio::select! {
                            biased;
                            () = run.request(&pod) => {}
                            () = run.world.sleep(LONGEST_REQUEST) => panic!("a request never ended"),
                        }
                        let mut in_flight = run.in_flight.lock();
                        let index = in_flight.iter().position(|&id| id == pod.id);
                        in_flight.swap_remove(index.expect("it was put there above"));
                    }
                }
            });
        }
    }

    async fn request(&self, pod: &Pod) {
        self.check_ring_leases();
        let dice = &self.world.dice;
        let any_key = || if dice.chance(0.1) { key(SHARED) } else { key(dice.below(self.plan.keys)) };
        let key = any_key();
        if !self.world.spec().rules.is_empty() && dice.chance(0.15) {
            return self.list(pod, dice.pick(&PREFIXES)).await;
        }
        if !dice.chance(self.plan.writes) {
            let start = dice.below(2 * BLOCK) as u64;
            let range = Want::Bytes(start..start + dice.within(1..=2 * BLOCK) as u64);
            let [small, seek, whole] = [start..start + 40, start..u64::MAX, 0..u64::MAX].map(Want::Bytes);
            let part = dice.pick(&[range.clone(), range, small.clone(), small, seek, Want::last(start + 1)]);
            let want = dice.pick(&[Want::Record, part.clone(), part, whole.clone(), whole]);
            return drop(self.read(pod, &key, want, dice.chance(0.03)).await);
        }
        match dice.below(20) {
            0 => self.write_through(pod, vec![(key, self.tombstone())]).await,
            1 => {
                let keys: std::collections::BTreeSet<_> = [key, any_key(), any_key()].into();
                self.write_through(pod, keys.into_iter().map(|key| (key, self.tombstone())).collect()).await;
            }
            // A copy onto itself, which changes the headers and keeps the ETag.
            2 if !self.family.write_back => {
                let object = self.world.bucket.lock().current(&key).object;
                self.write_through(pod, vec![(key, Version { object, ..self.tombstone() })]).await;
            }
            3 if dice.chance(0.3) => drop(pod.member.invalidate(Scope::Prefix("b/".into())).await),
            4 if dice.chance(0.3) => drop(pod.member.flush(Scope::Prefix(String::new())).await),
            5 if dice.chance(0.1) => _ = pod.member.ask_home_to_pay(&key).await,
            _ if key.key() == SHARED && dice.chance(0.6) => self.write_outside(&key),
            _ if key.key() == SHARED || dice.chance(0.1) => {
                self.write_through(pod, vec![(key, self.object())]).await
            }
            _ => drop(self.put(pod, &key, self.object()).await),
        }
    }

    fn tombstone(&self) -> Version {
        let mut journal = self.journal.lock();
        journal.last_write += 1;
        Version { id: journal.last_write, object: None }
    }

    fn object(&self) -> Version {
        let dice = &self.world.dice;
        if dice.chance(0.01) {
            return self.object_of(SEVERAL_EXTENTS);
        }
        self.object_of(dice.pick(&[0, 40, 40, 900, BLOCK, 2 * BLOCK + 1, dice.below(5 * BLOCK)]))
    }

    pub fn object_of(&self, size: usize) -> Version {
        Version::object(self.tombstone().id, size)
    }

    /// Gives most keys an object to start with.
    pub fn fill_origin(&self) {
        for key in (0..self.plan.keys).map(key).filter(|_| self.world.dice.chance(0.8)) {
            self.write_outside(&key);
        }
    }

    fn write_outside(&self, key: &ObjectKey) {
        let (mut version, now) = (self.object(), self.world.now());
        // A change of headers alone, which a listing shows only by its time.
        if !self.family.write_back && !now.is_zero() && self.world.dice.chance(0.3) {
            version.object = self.world.bucket.lock().current(key).object;
        }
        self.world.write_outside(key, version.clone());
        // Only before the start can the ring be expected to see it at once.
        let acknowledged = now.is_zero().then_some(now);
        let level = FaultTolerance::WriteThrough;
        let write = Write { pid: OUTSIDE, node: 0, called: now, acknowledged, level, version };
        self.with_history(key, |history| history.writes.insert(write.version.id, write));
    }

    fn with_history<T>(&self, key: &ObjectKey, edit: impl FnOnce(&mut History) -> T) -> T {
        edit(self.journal.lock().keys.entry(key.clone()).or_default())
    }

    pub async fn read(
        &self,
        pod: &Pod,
        key: &ObjectKey,
        want: Want,
        past_cache: bool,
    ) -> Result<Response, String> {
        let called = self.world.now();
        let unaware = self.is_unaware_of_write_back(pod);
        tracing::debug!("reads {} {want:?}", key.as_str());
        let response = if past_cache { pod.read_origin(key, &want).await } else { pod.read(key, want).await };
        tracing::debug!("has read {}: {:?}", key.as_str(), response.as_ref().map(|it| (it.id, it.source)));
        let response = response?;
        let via = if response.is_stale { Via::StaleRecord } else { Via::Record };
        let read = Read { pid: pod.pid(), called, returned: self.world.now(), saw: response.id, via };
        let since = called.saturating_sub(via.max_age(&self.plan.setting.spec));
        let is_overdue = response.is_stale && self.world.bucket.lock().last_shown(key) < since;
        assert!(!is_overdue, "{} is stale past its time: {read}", key.as_str());
        self.with_history(key, |history| {
            let write = history.writes.get(&response.id);
            let intact = response.is_from(&write.map(|write| write.version.clone()).unwrap_or_default());
            assert!(intact, "{} came with bytes of another version: {read}", key.as_str());
            if !(unaware && response.source.is_none()) {
                history.reads.push(read);
            }
        });
        Ok(response)
    }

    /// A listing counts as a read of every key under its prefix.
    async fn list(&self, pod: &Pod, prefix: &str) {
        let (called, unaware) = (self.world.now(), self.is_unaware_of_write_back(pod));
        let listing = pod.list(&key(prefix)).await;
        tracing::debug!("has listed {prefix:?}, from {called:?}: {listing:?}");
        let Some(listing) = listing.ok().filter(|_| !unaware) else { return };
        let via = if listing.is_hit { Via::Page } else { Via::Record };
        let keys = (0..self.plan.keys).map(key).chain([key(SHARED)]);
        for key in keys.filter(|key| key.key().starts_with(prefix)) {
            let saw = listing.ids.get(&key).copied().unwrap_or_default();
            let read = Read { pid: pod.pid(), called, returned: self.world.now(), saw, via };
            self.with_history(&key, |history| history.reads.push(read));
        }
    }

    /// The one exception to coherence: a member that has been cut off since before the ring began
    /// to delay writes still takes the origin's word.
    fn is_unaware_of_write_back(&self, pod: &Pod) -> bool {
        let writes_through =
            |spec: &coopcache_mesh::spec::CacheSpec| spec.fault_tolerance == FaultTolerance::WriteThrough;
        let believed =
            pod.ring_state().map_or_else(|| pod.first_spec.clone(), |state| state.ring.view.spec.clone());
        self.family.write_back && writes_through(&believed) && !pod.has_lease()
    }

    pub async fn put(&self, pod: &Pod, key: &ObjectKey, version: Version) -> Written {
        let id = self.begin_write(pod, key, &version, self.weakest_level());
        // Now and then, as to a bucket that may keep versions.
        let may_merge = version.id % 8 != 7;
        let written = pod.put_merging(key, version, may_merge).await;
        self.end_write(key, id, &written);
        written
    }

    async fn write_through(&self, pod: &Pod, writes: Vec<(ObjectKey, Version)>) {
        let begin = |(key, version): &(ObjectKey, Version)| {
            (key.clone(), self.begin_write(pod, key, version, FaultTolerance::WriteThrough))
        };
        let begun: Vec<_> = writes.iter().map(begin).collect();
        for ((key, id), written) in begun.into_iter().zip(pod.write_through(writes).await) {
            self.end_write(&key, id, &written);
        }
    }

    fn begin_write(&self, pod: &Pod, key: &ObjectKey, version: &Version, level: FaultTolerance) -> WriteId {
        tracing::debug!("writes {} to {}", version.id, key.as_str());
        let (pid, node, called, version) = (pod.pid(), pod.spec.node, self.world.now(), version.clone());
        let id = version.id;
        self.with_history(key, |it| {
            it.writes.insert(id, Write { pid, node, called, acknowledged: None, level, version })
        });
        id
    }

    fn end_write(&self, key: &ObjectKey, id: WriteId, written: &Written) {
        tracing::debug!("has written {id} to {}: {written:?}", key.as_str());
        let (now, level) = (self.world.now(), self.weakest_level());
        self.with_history(key, |history| {
            let write = history.writes.get_mut(&id).expect("it was begun");
            write.acknowledged = written.is_acknowledged().then_some(now);
            match *written {
                Written::Refused(_) => drop(history.writes.remove(&id)),
                // What a condition or a copy would have seen.
                Written::Through(replaced) => {
                    write.level = FaultTolerance::WriteThrough;
                    history.reads.push(Read {
                        pid: write.pid,
                        called: write.called,
                        returned: now,
                        saw: replaced,
                        via: Via::Record,
                    });
                }
                Written::Delayed => write.level = level,
                Written::Unknown(_) => {}
            }
        });
    }

    /// Checks every key's history, ended by a read of what the origin holds.
    pub fn check(&self) -> Result<(), String> {
        let (bucket, losses, now) = (self.world.bucket.lock(), self.losses.lock(), self.world.now());
        for (key, history) in &mut self.journal.lock().keys {
            let commits = Commits(bucket.commits.get(key).map_or(&[], Vec::as_slice));
            for (_, stored) in commits.0 {
                if history.writes.get(&stored.id).is_none_or(|write| write.version != *stored) {
                    return Err(format!(
                        "the origin got other bytes for {} than write {} had",
                        key.as_str(),
                        stored.id
                    ));
                }
            }
            history.reads.push(Read {
                pid: OUTSIDE,
                called: now,
                returned: now,
                saw: bucket.current(key).id,
                via: Via::Record,
            });
            match key.key() {
                SHARED => {
                    history.check_staleness(key, &commits, |via| via.max_age(&self.plan.setting.spec))?
                }
                _ => history.check(key, &commits, &losses)?,
            }
        }
        Ok(())
    }

    /// How many reads and writes have been answered.
    pub fn answered(&self) -> usize {
        let of_key = |history: &History| {
            history.reads.len() + history.writes.values().filter(|write| write.acknowledged.is_some()).count()
        };
        self.journal.lock().keys.values().map(of_key).sum()
    }
}
