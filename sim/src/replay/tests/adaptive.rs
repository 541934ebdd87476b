//! What the default placement promises.

use coopcache_mesh::Source::Local;
use coopcache_mesh::spec::Placement::Adaptive;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use super::*;
use crate::replay::{Access, Costs, Shape, Trace, Workload, replay};

#[tokio::test(start_paused = true)]
async fn copies_do_not_crowd_out_masters() {
    let ring = ring(Adaptive, &[31; 4]);
    let objects: Vec<_> = (0..20).map(|key| ring.object(key, 4 * UNIT)).collect();
    for pass in 0..4 {
        let mut misses = 0;
        for (index, object) in objects.iter().enumerate() {
            misses += ring.download((index + pass) % 4, object).await;
        }
        assert_eq!(misses, if pass == 0 { 80 } else { 0 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_hot_object_is_local_everywhere_even_in_a_full_ring() {
    let mut ring = ring(Adaptive, &[30; 4]);
    let mut random = Pcg32::seed_from_u64(0);
    let mut not_local = 0;
    for step in 0..2000 {
        ring.touch(step % 4, random.random_range(1..200)).await;
        if step >= 1000 {
            for member in 0..4 {
                not_local += usize::from(ring.touch(member, 0).await != Local);
            }
        }
    }
    assert!(not_local <= 40, "{not_local} of 4000 reads");
}

#[tokio::test(start_paused = true)]
async fn a_scan_of_ten_times_the_ring_spares_a_hot_set_that_waits_for_it() {
    // A single reader's second reads reach only its copies, as long as those fit.
    for (hot, readers) in [(60, [0, 1]), (10, [0, 0]), (60, [0, 0])] {
        let mut ring = ring(Adaptive, &[30; 4]);
        for reader in readers {
            ring.touch_all(reader, 0..hot).await;
        }
        for member in 0..4 {
            let first = 1000 * (member as u32 + 1);
            ring.touch_all(member, first..first + 300).await;
        }
        let misses = ring.touch_all(2, 0..hot).await;
        assert!(misses * 10 <= hot as usize, "{misses} of {hot} read by {readers:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_scan_in_ranges_smaller_than_a_block_spares_it_too() {
    let mut ring = ring(Adaptive, &[200; 4]);
    for reader in [0, 1] {
        ring.touch_all(reader, 0..400).await;
    }
    let (Object { key, content }, quarter) = (ring.object(1000, 8000 * UNIT), UNIT as usize / 4);
    for (index, start) in (0..8000).flat_map(|index| (0..4).map(move |part| (index, part * quarter))) {
        ring.blocks(0).get(&key, &content, index, start..start + quarter).await.unwrap();
        settle().await;
    }
    let misses = ring.touch_all(2, 0..400).await;
    assert!(misses <= 40, "{misses} of 400");
}

#[tokio::test(start_paused = true)]
async fn a_scan_of_ten_times_the_ring_spares_a_hot_set_that_is_in_use() {
    let mut ring = ring(Adaptive, &[30; 4]);
    let mut random = Pcg32::seed_from_u64(0);
    for member in 0..2 {
        ring.touch_all(member, 0..70).await;
    }
    let mut misses = 0;
    for step in 0..300 {
        ring.touch_all(0, (0..4).map(|offset| 1000 + 4 * step + offset)).await;
        misses += ring.touch_all(step as usize % 4, [random.random_range(0..70)]).await;
    }
    assert!(misses <= 30, "{misses} of 300");
}

#[tokio::test(start_paused = true)]
async fn a_new_working_set_replaces_one_that_has_gone_cold() {
    let mut ring = ring(Adaptive, &[30; 4]);
    for first in [0, 1000] {
        let mut misses = 0;
        for pass in 0..5 {
            misses = ring.touch_all(pass % 4, first..first + 90).await;
        }
        assert!(misses <= 9, "{misses} of 90");
    }
}

#[test]
fn a_loop_that_is_too_large_to_fit_still_hits() {
    let reads = (0..4000).map(|step| Access { client: step / 100, key: step % 180 }).collect();
    let trace = Trace { reads, warm_up: 1000, ..Trace::default() };
    let outcome =
        replay(&trace, Shape { members: 4, capacity: 120 }, Adaptive.into(), Costs::default(), drop);
    assert!(outcome.miss_ratio < 0.6, "LRU misses all, and no policy under a third: {outcome:?}");
}

#[test]
fn it_is_the_quickest_on_the_mixed_workload() {
    let shape = Shape { members: 6, capacity: 180 };
    let trace = Workload::Mixed.trace(shape, Some(4000), 0);
    let time =
        |placement: Placement| replay(&trace, shape, placement.into(), Costs::default(), drop).mean_read_ms;
    let times = Placement::ALL.map(|placement| (time(placement), placement));
    assert_eq!(times.iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1, Adaptive, "{times:?}");
}
