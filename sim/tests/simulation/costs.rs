//! What each mode costs, and that a larger ring costs no more for each member.

use coopcache_mesh::spec::Coherence;
use coopcache_sim::costs::{RANGE, mode_costs, ring_costs};

#[test]
fn a_local_hit_sends_nothing_under_a_lease() {
    for mode in [Coherence::Invalidate, Coherence::Update, Coherence::Ownership] {
        assert_eq!(mode_costs(mode).hit.requests, 0.0, "{mode}");
    }
}

#[test]
fn a_validate_hit_is_one_small_exchange() {
    let hit = mode_costs(Coherence::Validate).hit;
    assert_eq!((hit.requests, hit.payload_bytes), (1.0, 0.0));
    assert!(hit.bytes < 100.0, "{hit:?}");
}

#[test]
fn a_single_copy_hit_moves_only_the_bytes_asked_for() {
    let hit = mode_costs(Coherence::SingleCopy).hit;
    assert_eq!((hit.requests, hit.payload_bytes), (1.0, RANGE as f64));
}

#[test]
fn an_update_spares_the_group_its_next_request() {
    assert_eq!(mode_costs(Coherence::Update).read_after_write.requests, 0.0);
    assert_eq!(mode_costs(Coherence::Invalidate).read_after_write.requests, 1.0);
}

fn assert_flat_up_to(members: usize) {
    let (small, large) = (ring_costs(10), ring_costs(members));
    assert!(large.read.requests <= 1.05 && small.read.requests > 0.8, "{small:?} {large:?}");
    assert!(large.repeat_read.requests <= large.read.requests * 1.05, "{large:?}");
    assert!(large.idle.requests <= small.idle.requests * 1.1, "{small:?} {large:?}");
    assert!(large.idle.bytes <= small.idle.bytes * 1.1, "{small:?} {large:?}");
    for (members, costs) in [(10, small), (members, large)] {
        assert!((0.7..1.3).contains(&(costs.moved * (members + 1) as f64)), "{members}: {costs:?}");
    }
}

#[test]
fn costs_are_flat_up_to_a_hundred_members() {
    assert_flat_up_to(100);
}

#[test]
#[ignore = "needs --release"]
fn costs_are_flat_up_to_a_thousand_members() {
    assert_flat_up_to(1000);
}
