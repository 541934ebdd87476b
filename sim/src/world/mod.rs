//! A whole ring in one thread: the real members and coordinator, and models of all around them.

mod app;
mod dice;
mod disk;
mod executor;
mod network;
mod origin;
mod processes;
mod steps;
mod store;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::counters::Sample;
use coopcache_mesh::feature::{CATALOGUE, Catalogue};
use coopcache_mesh::host::Safeguards;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{MemberId, ObjectKey};
use parking_lot::Mutex;

pub use self::app::{Response, Written};
pub use self::dice::Dice;
pub use self::disk::{Condition, Disk};
pub use self::executor::{Executor, Life, OUTSIDE, Pid, Sleep, running};
pub use self::network::{Tally, Traffic};
pub use self::origin::{Bucket, Version, WriteId};
pub use self::processes::{Leader, Pod, PodSpec};
pub use self::steps::{Phase, Step};

/// What stays the same for a whole run.
#[derive(Clone, Default)]
pub struct Setting {
    pub seed: u64,
    /// The spec that the ring starts with.
    pub spec: CacheSpec,
    /// How far each clock may be from the true rate, in parts per million.
    pub drift: u32,
    pub one_machine: bool,
    pub safeguards: Safeguards,
}

/// The odds of each small mishap. The default is none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub lost_messages: f64,
    /// A late message takes up to two lease terms.
    pub late_messages: f64,
    pub origin_errors: f64,
    /// A late commit takes up to the settling time.
    pub late_commits: f64,
    pub store_errors: f64,
    pub slow_readers: f64,
}

pub struct World {
    pub executor: Arc<Executor>,
    pub dice: Dice,
    pub bucket: Mutex<Bucket>,
    pub traffic: Mutex<Traffic>,
    /// The part of `traffic` that went from a member in one zone to a member in another.
    pub across_zones: Mutex<Traffic>,
    setting: Setting,
    catalogue: Catalogue,
    spec: Mutex<Arc<CacheSpec>>,
    /// The zone of each node that has one.
    zones: Mutex<BTreeMap<usize, String>>,
    weather: Mutex<Weather>,
    /// Nothing gets from the first process of a pair to the second.
    cuts: Mutex<BTreeSet<(Pid, Pid)>>,
    /// Processes whose machine is off, so that their ports do not even refuse.
    dark: Mutex<BTreeSet<Pid>>,
    trap: Mutex<Option<steps::Trap>>,
    stored: Mutex<store::Stored>,
    pods: Mutex<BTreeMap<MemberId, Arc<Pod>>>,
    leaders: Mutex<processes::Leaders>,
    /// Deaths that the kubelet has reported.
    obituaries: Mutex<BTreeSet<MemberId>>,
}

/// Frees a world however its run ends.
struct Teardown(Arc<World>);

impl Drop for Teardown {
    fn drop(&mut self) {
        drop(std::mem::take(&mut *self.0.pods.lock()));
        drop(std::mem::take(&mut *self.0.leaders.lock()));
        self.0.executor.shut_down();
    }
}

impl World {
    /// Plays `scenario` in a world that has a coordinator and no members yet.
    pub fn run<T>(setting: Setting, scenario: impl AsyncFnOnce(&Arc<World>) -> T) -> T {
        Self::run_with(CATALOGUE, setting, scenario)
    }

    /// As [`Self::run`], as if this release had the features in `catalogue`.
    pub fn run_with<T>(
        catalogue: Catalogue,
        setting: Setting,
        scenario: impl AsyncFnOnce(&Arc<World>) -> T,
    ) -> T {
        let dice = Dice::new(setting.seed);
        let Teardown(world) = &Teardown(Arc::new(Self {
            executor: Executor::new(Dice::new(dice.bits())),
            dice,
            bucket: Mutex::default(),
            traffic: Mutex::default(),
            across_zones: Mutex::default(),
            zones: Mutex::default(),
            spec: Mutex::new(Arc::new(setting.spec.clone())),
            setting,
            catalogue,
            weather: Mutex::default(),
            cuts: Mutex::default(),
            dark: Mutex::default(),
            trap: Mutex::default(),
            stored: Mutex::default(),
            pods: Mutex::default(),
            leaders: Mutex::default(),
            obituaries: Mutex::default(),
        }));
        world.elect();
        world.executor.block_on(scenario(world))
    }

    pub fn now(&self) -> Duration {
        self.executor.now()
    }

    pub fn sleep(&self, duration: Duration) -> Sleep {
        self.executor.sleep(duration)
    }

    /// Waits for `condition`, and returns how long that took. `None` if it took over `limit`.
    pub async fn until(&self, limit: Duration, mut condition: impl FnMut() -> bool) -> Option<Duration> {
        let start = self.now();
        while !condition() {
            let waited = self.now() - start;
            if waited >= limit {
                return None;
            }
            self.sleep((waited / 8).clamp(Duration::from_millis(2), Duration::from_millis(50))).await;
        }
        Some(self.now() - start)
    }

    /// The spec that was last asked for.
    pub fn spec(&self) -> Arc<CacheSpec> {
        self.spec.lock().clone()
    }

    pub fn set_spec(&self, spec: CacheSpec) {
        tracing::debug!("the spec becomes {spec:?}");
        *self.spec.lock() = Arc::new(spec);
    }

    /// Puts a node in a zone. Members that start on it have that from their first view, and those that
    /// are running follow soon.
    pub fn set_zone(&self, node: usize, zone: &str) {
        tracing::debug!("node {node} is in the zone {zone}");
        self.zones.lock().insert(node, zone.into());
    }

    pub fn zone_of(&self, node: usize) -> Option<String> {
        self.zones.lock().get(&node).cloned()
    }

    pub fn term(&self) -> Duration {
        self.spec().lease_term()
    }

    /// Runs may lengthen the settling time and put it back, but never go below the first.
    fn shortest_settling(&self) -> Duration {
        self.setting.spec.settling_time()
    }

    pub fn weather(&self) -> Weather {
        *self.weather.lock()
    }

    pub fn set_weather(&self, weather: Weather) {
        tracing::debug!("the weather becomes {weather:?}");
        *self.weather.lock() = weather;
    }

    /// Drops all that `from` sends to `to`. A cut to [`OUTSIDE`] is a cut from the origin.
    pub fn cut(&self, from: Pid, to: Pid) {
        tracing::debug!("cut from {from} to {to}");
        self.cuts.lock().insert((from, to));
    }

    pub fn mend(&self, from: Pid, to: Pid) {
        tracing::debug!("mended from {from} to {to}");
        self.cuts.lock().remove(&(from, to));
    }

    fn is_cut(&self, from: Pid, to: Pid) -> bool {
        self.cuts.lock().contains(&(from, to))
    }

    fn delivers(&self, from: Pid, to: Pid) -> bool {
        let dark = {
            let dark = self.dark.lock();
            dark.contains(&from) || dark.contains(&to)
        };
        !(dark || self.is_cut(from, to) || self.dice.chance(self.weather().lost_messages))
    }

    fn transit(&self) -> Duration {
        let late = self.dice.chance(self.weather().late_messages);
        let longest = match late {
            true => self.term() * 2 / self.dice.pick(&[1, 8, 64]),
            false => Duration::from_micros(900),
        };
        Duration::from_micros(100) + self.dice.up_to(longest)
    }

    fn origin_transit(&self) -> Duration {
        self.transit() + self.dice.up_to(Duration::from_millis(15))
    }

    /// Writes at the origin, behind the ring's back.
    pub fn write_outside(&self, key: &ObjectKey, version: Version) {
        self.bucket.lock().commit(key, version, self.now());
    }

    /// Empties the coordinator's store.
    pub fn lose_store(&self) {
        self.stored.lock().state = None;
    }

    /// The members that were removed for their silence since the last call, and when.
    pub fn take_evictions(&self) -> Vec<(Duration, MemberId)> {
        std::mem::take(&mut self.stored.lock().evictions)
    }

    /// The sums of the counters of every member and coordinator that has ever run.
    pub fn counters(&self) -> BTreeMap<String, u64> {
        let pods: Vec<_> = self.pods.lock().values().cloned().collect();
        let leaders = self.leaders.lock().all.clone();
        let of_pods = pods.iter().flat_map(|pod| pod.member.samples());
        let mut sums = BTreeMap::<_, u64>::new();
        for Sample { name, label, value, .. } in
            of_pods.chain(leaders.iter().flat_map(|it| it.coordinator.samples()))
        {
            if name.ends_with("_total") {
                *sums.entry((name, label)).or_default() += value as u64;
            }
        }
        let name = |name: &str, label| match label {
            Some((_, value)) => format!("{name}{{{value}}}"),
            None => name.to_owned(),
        };
        sums.into_iter().map(|((metric, label), sum)| (name(metric, label), sum)).collect()
    }
}
