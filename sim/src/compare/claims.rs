//! `coopcache-sim claims`: reruns what the papers report, and says whether it holds here.

use anyhow::Result;
use coopcache_mesh::spec::{Placement, Repartition};
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg32;

use super::replay_all;
use crate::replay::{Access, Costs, Outcome, Policy, Shape, Trace, Workload, print};

const RING: Shape = Shape { members: 8, capacity: 2000 };
/// The NASD paper's three schemes.
const FAMILY: [Placement; 3] = [Placement::NChance, Placement::NChanceDist, Placement::SeDa];

/// Reruns the claims of the papers that the policies come from
#[derive(clap::Args)]
pub struct Args {}

struct Verdict {
    claim: &'static str,
    /// For each setting that was tried.
    holds: Vec<bool>,
    evidence: Vec<String>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        for rerun in [
            lazy_beats_fixed,
            single_copy_hits_more,
            hscc_degrades_slowly,
            seda_leads,
            directory_is_bottleneck,
        ] {
            let Verdict { claim, holds, evidence } = rerun();
            let verdict = match holds.iter().filter(|&&holds| holds).count() {
                0 => "does not hold".into(),
                count if count == holds.len() => "holds".into(),
                count => format!("holds in {count} of {} settings", holds.len()),
            };
            print(&format!("{claim}: {verdict}\n  {}\n", evidence.join("\n  ")))?;
        }
        print(&Costs::default().to_string())
    }
}

fn run<P: Into<Policy>>(trace: &Trace, shape: Shape, policies: impl IntoIterator<Item = P>) -> Vec<Outcome> {
    let runs: Vec<_> = policies.into_iter().map(|policy| (trace, shape, policy.into())).collect();
    replay_all(&runs, Costs::default())
}

fn line(setting: &str, outcomes: &[Outcome], figure: fn(&Outcome) -> String) -> String {
    let figures: Vec<_> =
        outcomes.iter().map(|outcome| format!("{} {}", outcome.policy, figure(outcome))).collect();
    format!("{setting}: {}", figures.join(", "))
}

fn hits(outcome: &Outcome) -> String {
    format!("{:.1}%", 100.0 * (1.0 - outcome.miss_ratio))
}

fn time(outcome: &Outcome) -> String {
    format!("{:.2} ms", outcome.mean_read_ms)
}

/// PAFS §6.1. All reads fall on the objects of two of the eight owners, and would fill 0.75 of the ring.
fn lazy_beats_fixed() -> Verdict {
    const READS: usize = 400_000;
    let keys: Vec<u32> = RING.keys_homed_on(2).take(RING.capacity * 3 / 4).collect();
    let mut random = Pcg32::seed_from_u64(0);
    let reads =
        (0..READS as u32).filter_map(|client| Some(Access { client, key: *keys.choose(&mut random)? }));
    let trace = Trace { reads: reads.collect(), ..Trace::default() };
    let outcomes = run(
        &trace,
        RING,
        [Repartition::Fixed, Repartition::NotLimited, Repartition::Limited, Repartition::LazyLimited],
    );
    Verdict {
        claim: "LazyLimited beats Fixed on an unbalanced load",
        holds: vec![outcomes[3].mean_read_ms < outcomes[0].mean_read_ms],
        evidence: vec![line("hits", &outcomes, hits), line("mean read", &outcomes, time)],
    }
}

/// PAFS §6.1, on each workload in which members share objects.
fn single_copy_hits_more() -> Verdict {
    let mut verdict = Verdict {
        claim: "A single copy has more global hits than N-Chance",
        holds: Vec::new(),
        evidence: Vec::new(),
    };
    for workload in [Workload::Global, Workload::Random, Workload::Mixed] {
        let trace = workload.trace(RING, None, 0);
        let outcomes = run(&trace, RING, [Placement::PgLru, Placement::NChance]);
        verdict.holds.push(outcomes[0].miss_ratio < outcomes[1].miss_ratio);
        verdict.evidence.push(line(&format!("hits on {}", trace.name), &outcomes, hits));
    }
    verdict
}

/// CARDs §5.2. Of three members one reads every object, and then another does, which is measured.
fn hscc_degrades_slowly() -> Verdict {
    // The paper's sizes, with an object for each megabyte.
    const CLUSTER: Shape = Shape { members: 3, capacity: 690 };
    const LOADS: [u32; 6] = [310, 420, 490, 571, 681, 741];
    let (mut hit_ratios, mut evidence) = (Vec::new(), Vec::new());
    for load in LOADS {
        let reads = (0..2).flat_map(|client| (0..load).map(move |key| Access { client, key })).collect();
        let trace = Trace { reads, warm_up: load as usize, ..Trace::default() };
        let outcomes = run(&trace, CLUSTER, [Placement::Hscc, Placement::Hash]);
        hit_ratios.push([0, 1].map(|policy| 1.0 - outcomes[policy].miss_ratio));
        evidence.push(line(
            &format!("hits at {load} objects for room for {}", CLUSTER.capacity),
            &outcomes,
            hits,
        ));
    }
    let fall = |policy: usize| hit_ratios[0][policy] - hit_ratios[LOADS.len() - 1][policy];
    Verdict {
        claim: "HSCC degrades more slowly than HDC as the load outgrows the cache",
        holds: vec![fall(0) < fall(1)],
        evidence,
    }
}

/// NASD §4.1.
fn seda_leads() -> Verdict {
    let outcomes = run(&Workload::Mixed.trace(RING, None, 0), RING, FAMILY);
    Verdict {
        claim: "SeDa leads N-Chance and N-Chance-Dist on the mixed workload",
        holds: vec![outcomes[..2].iter().all(|other| outcomes[2].mean_read_ms < other.mean_read_ms)],
        evidence: vec![line("mean read", &outcomes, time), line("hits", &outcomes, hits)],
    }
}

/// NASD §4.1. Nothing queues in a replay, so a bottleneck shows as one member's share of the
/// messages staying large as the ring grows.
fn directory_is_bottleneck() -> Verdict {
    let mut verdict = Verdict {
        claim: "N-Chance's central directory is its bottleneck",
        holds: Vec::new(),
        evidence: Vec::new(),
    };
    for members in [6, 13, 32] {
        let shape = Shape { members, capacity: 100 * members };
        let outcomes = run(&Workload::Mixed.trace(shape, None, 0), shape, FAMILY);
        verdict.holds.push(outcomes[0].busiest_share > 2.0 * outcomes[1].busiest_share);
        let share = |outcome: &Outcome| format!("{:.0}%", 100.0 * outcome.busiest_share);
        verdict.evidence.push(line(
            &format!("messages answered by the busiest of {members}"),
            &outcomes,
            share,
        ));
    }
    verdict
}
