//! Random faults: the promises hold, and the checker notices when they do not.

use coopcache_mesh::host::Safeguard;
use coopcache_mesh::spec::Coherence;
use coopcache_sim::faults::{Family, Summary, run_seed, run_seeds};

const WRITE_BACK: Family = Family { coherence: None, write_back: true, without: None };

fn passing(family: Family, seeds: u64) -> Summary {
    let summary = run_seeds(family, 0..seeds, 1, 1, || {});
    assert!(summary.failures.is_empty(), "{family:?}: {:#?}", summary.failures);
    summary
}

/// Fails unless the runs reached every counter that starts with one of `prefixes`.
fn assert_reached(summary: &Summary, prefixes: &[&str]) {
    for prefix in prefixes {
        let counters: Vec<_> = summary.counters.iter().filter(|(name, _)| name.starts_with(prefix)).collect();
        assert!(
            !counters.is_empty() && counters.iter().all(|(_, count)| **count > 0),
            "{prefix}: {counters:?}"
        );
    }
}

#[test]
fn every_mode_is_coherent() {
    let summary = passing(Family::default(), 200);
    for mode in Coherence::ALL {
        assert!(summary.combinations.iter().any(|combination| combination.starts_with(mode.name())));
    }
    assert!(summary.requests > 200 * 100);
    assert_reached(
        &summary,
        &["record_", "write_re", "writes_total", "ring_lease_", "watermarks_", "views_taken"],
    );
    assert_reached(
        &summary,
        &["unseated", "coordinator_departures", "coordinator_views", "coordinator_store"],
    );
    assert_reached(
        &summary,
        &[
            "listing_pages",
            "extent_fetches",
            "block_parts",
            "uploads_kept",
            "block_fetches",
            "disk_reads_total{hit",
            "disk_reads_total{corrupt",
            "disk_writes_total{failed",
            "disk_evicted",
        ],
    );
}

#[test]
fn write_back_loses_only_what_its_level_permits() {
    let summary = passing(WRITE_BACK, 75);
    assert_eq!(summary.combinations.len(), 75);
    assert_reached(
        &summary,
        &[
            "lost_writes",
            "listing_pages_total{hit",
            "parity_rebuilds",
            "ownership_transfers",
            "owner_repeat",
            "coordinator_drains",
        ],
    );
}

#[test]
fn a_seed_replays_exactly() {
    for family in [Family::default(), WRITE_BACK] {
        for seed in 0..5 {
            assert_eq!(run_seed(family, seed), run_seed(family, seed));
        }
        assert_ne!(run_seed(family, 0), run_seed(family, 75));
    }
}

fn assert_noticed(family: Family, without: Safeguard) {
    let summary = run_seeds(Family { without: Some(without), ..family }, 0..1000, 1, 1, || {});
    let (&seed, failure) = summary.failures.first_key_value().expect("the checker notices");
    let broken_promises = [
        "is not linearizable",
        "is stale",
        "bytes of another version",
        "other bytes",
        "do not match its checksum",
    ];
    assert!(broken_promises.iter().any(|promise| failure.contains(promise)), "{failure}");
    assert!(run_seed(family, seed).is_ok(), "seed {seed} fails with the safeguard too");
}

#[test]
fn the_recall_is_needed() {
    assert_noticed(Family::default(), Safeguard::Recall);
}

#[test]
fn the_recall_of_listings_is_needed() {
    for family in [Family::default(), WRITE_BACK] {
        assert_noticed(family, Safeguard::ListingRecall);
    }
}

#[test]
fn lease_expiry_is_needed() {
    assert_noticed(Family::default(), Safeguard::LeaseExpiry);
}

#[test]
fn the_wait_after_a_view_change_is_needed() {
    assert_noticed(Family::default(), Safeguard::ViewChangeWait);
}

#[test]
fn the_uncertain_state_is_needed() {
    assert_noticed(Family::default(), Safeguard::UncertainState);
}

#[test]
fn the_parity_update_is_needed() {
    assert_noticed(WRITE_BACK, Safeguard::ParityUpdate);
}

#[test]
fn the_condition_on_a_flush_is_needed() {
    assert_noticed(WRITE_BACK, Safeguard::FlushCondition);
}
