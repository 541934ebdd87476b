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

#[test]
fn every_mode_is_coherent() {
    for mode in Coherence::ALL {
        let summary = passing(Family { coherence: Some(mode), ..Family::default() }, 40);
        assert!(summary.requests > 40 * 100);
    }
}

#[test]
fn write_back_loses_only_what_its_level_permits() {
    assert_eq!(passing(WRITE_BACK, 75).combinations.len(), 75);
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
    assert!(failure.contains("is not linearizable") || failure.contains("is stale"), "{failure}");
    assert!(run_seed(family, seed).is_ok(), "seed {seed} fails with the safeguard too");
}

#[test]
fn the_recall_is_needed() {
    assert_noticed(Family::default(), Safeguard::Recall);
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
