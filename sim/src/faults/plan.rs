//! What a seed stands for: a spec, a ring and a workload.

use std::time::Duration;

use coopcache_mesh::host::{Safeguard, Safeguards};
use coopcache_mesh::spec::{
    CacheSpec, Coherence, FaultTolerance, MIN_BLOCK_SIZE, Placement, Quantity, Repartition, Revalidate, Span,
    Zones,
};
use coopcache_mesh::view::Role;

use super::rules;
use crate::world::{Dice, PodSpec, Setting};

pub const TERM: Duration = Duration::from_secs(1);
pub const BLOCK: usize = MIN_BLOCK_SIZE as usize;
/// Two clocks may differ by twice this many parts per million, which is nearly the 5% allowed.
const DRIFT: u32 = 24_000;

const WRITE_BACK: [FaultTolerance; 3] = [FaultTolerance::A, FaultTolerance::B, FaultTolerance::C];

/// A family of runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Family {
    /// `None` takes each in turn.
    pub coherence: Option<Coherence>,
    /// Seeds take in turn every level, under every repartition and under `Adaptive`.
    pub write_back: bool,
    pub without: Option<Safeguard>,
}

pub struct Plan {
    pub setting: Setting,
    pub pods: Vec<PodSpec>,
    pub nodes: usize,
    /// Nodes are in so many zones, in turn. With none, no node has one.
    pub zones: usize,
    pub keys: usize,
    /// The share of pods that have a disk.
    pub disks: f64,
    /// The share of requests that write.
    pub writes: f64,
    /// The longest pause between two requests of one app.
    pub think_time: Duration,
}

impl Plan {
    pub fn new(family: Family, seed: u64) -> Self {
        let dice = Dice::new(!seed);
        let mut spec = base_spec();
        let mut turn = seed as usize;
        let mut take = |count: usize| {
            let digit = turn % count;
            turn /= count;
            digit
        };
        spec.coherence = family.coherence.unwrap_or_else(|| Coherence::ALL[take(Coherence::ALL.len())]);
        if family.write_back {
            spec.fault_tolerance = WRITE_BACK[take(WRITE_BACK.len())];
            spec.repartition = Repartition::ALL.get(take(Repartition::ALL.len() + 1)).copied();
        } else {
            choose_placement(&mut spec, &dice);
        }
        let revalidate = [Revalidate::After(TERM / 2), Revalidate::After(TERM * 3), Revalidate::Never];
        spec.origin.revalidate_after = Some(dice.pick(&revalidate));
        spec.tuning.sync_interval = Some(Span(dice.pick(&[TERM / 4, TERM, TERM * 3, TERM * 30])));

        spec.zones = dice.pick(&Zones::ALL);
        if dice.chance(0.5) {
            spec.rules = rules::choose(&dice);
        }
        let count =
            dice.pick(if family.write_back { &[2, 3, 3, 4, 4, 5, 5, 6] } else { &[1, 2, 3, 3, 3, 4, 5, 6] });
        let nodes = if dice.chance(0.7) { count + 2 } else { dice.within(1..=count) };
        let pod = |index| PodSpec {
            node: index % nodes,
            role: if index == 0 { Role::Home } else { choose_role(&dice) },
            memory: choose_memory(&dice),
        };
        Self {
            pods: (0..count).map(pod).collect(),
            nodes,
            zones: dice.pick(&[0, 0, 2, 3]),
            keys: dice.pick(&[1, 2, 4, 8, 16]),
            writes: dice.pick(&[0.05, 0.2, 0.5]),
            think_time: TERM * count as u32 / dice.pick(&[3, 6, 12]),
            setting: Setting {
                seed,
                spec,
                drift: dice.pick(&[0, DRIFT]),
                one_machine: dice.chance(0.25),
                safeguards: family.without.map(Safeguards::without).unwrap_or_default(),
            },
            disks: dice.pick(&[0.0, 0.0, 0.5, 1.0]),
        }
    }

    /// The modes that it starts in.
    pub fn combination(&self) -> String {
        let spec = &self.setting.spec;
        let placement = spec.repartition.map_or(spec.placement().name(), Repartition::name);
        format!("{} {placement} {}", spec.coherence, spec.fault_tolerance)
    }
}

/// Short times and small blocks, so that a run is cheap.
pub fn base_spec() -> CacheSpec {
    let mut spec = CacheSpec { block_size: Some(Quantity(BLOCK as u64)), ..CacheSpec::default() };
    spec.tuning.lease_term = Some(Span(TERM));
    spec.tuning.settling_time = Some(Span(TERM * 2));
    spec.tuning.repartition_interval = Some(Span(TERM));
    spec
}

/// The spec with one thing changed, as its owner might on a live ring.
pub fn vary(spec: &CacheSpec, write_back: bool, dice: &Dice) -> CacheSpec {
    let mut spec = spec.clone();
    match dice.below(8) {
        0 | 1 => spec.coherence = dice.pick(&Coherence::ALL),
        2 if write_back => spec.fault_tolerance = dice.pick(&FaultTolerance::ALL),
        2 | 3 => choose_placement(&mut spec, dice),
        4 => spec.block_size = Some(Quantity(dice.pick(&[1, 2]) * BLOCK as u64)),
        5 => spec.rules = rules::choose(dice),
        6 => spec.zones = dice.pick(&Zones::ALL),
        _ => {
            spec.tuning.lease_term = Some(Span(dice.pick(&[TERM / 2, TERM, TERM * 2])));
            spec.tuning.settling_time = Some(Span(dice.pick(&[TERM * 2, TERM * 3])));
        }
    }
    if !is_allowed(&spec) {
        choose_placement(&mut spec, dice);
    }
    spec
}

fn choose_placement(spec: &mut CacheSpec, dice: &Dice) {
    let placement = if dice.chance(0.4) { Placement::Adaptive } else { dice.pick(&Placement::ALL) };
    spec.placement = Some(placement);
    spec.repartition = (placement == Placement::PgLru).then(|| dice.pick(&Repartition::ALL));
    if !is_allowed(spec) {
        choose_placement(spec, dice);
    }
}

fn is_allowed(spec: &CacheSpec) -> bool {
    spec.coherence != Coherence::SingleCopy || !spec.placement().needs_local_copies()
}

pub fn choose_role(dice: &Dice) -> Role {
    if dice.chance(0.2) { Role::Client } else { Role::Home }
}

pub fn choose_memory(dice: &Dice) -> u64 {
    dice.pick(&[8, 32, 256, 256]) * BLOCK as u64
}
