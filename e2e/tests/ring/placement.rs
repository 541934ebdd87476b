//! Every placement in real processes, and how closely the simulator predicts them.

use std::cell::Cell;
use std::path::Path;

use coopcache_e2e::{Ring, content, eventually};
use coopcache_mesh::spec::{CacheSpec, Placement};
use coopcache_sim::replay::{Access, Costs, Policy, Shape, Trace, replay};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::{DataSet, homes};

fn levels(policy: Policy) -> Value {
    json!({"placement": policy.placement, "repartition": policy.repartition})
}

/// Switches the policy, and waits until every member follows the new view.
async fn switch(ring: &mut Ring, policy: Policy) {
    let epoch = ring.members[0].status().await.epoch;
    ring.change_spec(levels(policy));
    eventually("the view changes", async || ring.members[0].status().await.epoch > epoch).await;
    ring.steady().await;
}

#[tokio::test]
async fn every_placement_serves_the_right_bytes_and_counts_its_hits() {
    for placement in Placement::ALL {
        let spec = json!({"memory": "1Mi", "blockSize": "16Ki", "placement": placement});
        let ring = Ring::builder().spec(spec).start().await;
        let count = async |served| {
            let mut sum = 0.0;
            for member in &ring.members {
                sum += member.metrics().await.sum_where("s3_requests_total", served);
            }
            sum
        };

        let small = DataSet::store(&ring, 6, 40_000);
        for shift in [0, 1, 1] {
            small.pass(&ring, shift).await;
        }
        let (local, remote) = (count("\"local\"").await, count("\"remote\"").await);
        let copies = ring.proxy.reset().downloaded as f64 / small.bytes() as f64;
        if placement == Placement::Isolated {
            assert_eq!((local, remote, copies), (6.0, 0.0, 2.0));
        } else {
            assert!(remote > 0.0 && local + remote == 12.0, "{placement}: {local} local, {remote} remote");
            assert_eq!(copies, 1.0, "{placement}");
        }

        // More than the ring holds, so that blocks are evicted and forwarded.
        let large = DataSet { count: 40, size: 100_000 };
        (6..large.count)
            .for_each(|number| ring.origin.put(&number.to_string(), content(number as u64, large.size)));
        for shift in 0..2 {
            for number in 6..large.count {
                large.read(&ring.members[(number + shift) % 3].s3, number).await;
            }
        }
        assert!(ring.sum("block_evictions_total").await > 0.0, "{placement}");
    }
}

#[tokio::test]
async fn changing_the_policy_under_load_fails_no_request() {
    let spec = json!({"memory": "1Mi", "blockSize": "16Ki", "tuning": {"repartitionInterval": "50ms"}});
    let mut ring = Ring::builder().spec(spec).start().await;
    let data = DataSet::store(&ring, 80, 40_000);
    let apps: Vec<_> = ring.members.iter().map(|member| member.s3.clone()).collect();
    let (is_over, requests) = (Cell::new(false), Cell::new(0));
    let load = async || {
        while !is_over.get() {
            let number: usize = requests.replace(requests.get() + 1);
            let app = &apps[number % apps.len()];
            data.read(app, number * 7 % data.count).await;
            if number.is_multiple_of(10) {
                app.put("log", number.to_string()).await;
            }
        }
    };
    let tour = async {
        for policy in Policy::all().into_iter().rev() {
            switch(&mut ring, policy).await;
            let since = requests.get();
            eventually("it has served reads", async || requests.get() > since + 40).await;
        }
        is_over.set(true);
    };
    tokio::join!(tour, load(), load());
}

#[tokio::test]
async fn a_busy_partition_grows_until_its_working_set_fits() {
    let spec = json!({
        "memory": "1Mi",
        "blockSize": "16Ki",
        "repartition": "LazyLimited",
        "tuning": {"repartitionInterval": "200ms"},
    });
    let ring = Ring::builder().spec(spec).start().await;
    let data = DataSet::store(&ring, 400, 16 << 10);
    let homes = homes(&ring, &(0..data.count).map(|number| number.to_string()).collect::<Vec<_>>()).await;
    // An equal partition has 63 buffers.
    let busy: Vec<usize> = (0..data.count).filter(|&number| homes[number] == 0).take(85).collect();
    eventually("a whole pass hits", async || {
        let mut all_hit = true;
        for &number in &busy {
            all_hit &= data.read(&ring.members[1].s3, number).await;
        }
        all_hit
    })
    .await;
    assert!(ring.sum("buffers_reassigned_total").await >= (busy.len() - 63) as f64);
}

#[test]
fn the_papers_examples_are_valid() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/papers");
    let examples: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!examples.is_empty());
    for path in examples {
        let parsed = CacheSpec::from_manifest(&std::fs::read(&path).unwrap());
        assert!(parsed.is_ok(), "{}: {parsed:?}", path.display());
    }
}

/// Replays a trace through real members and through the simulator, and compares their miss ratios.
///
/// Records share a real member's memory, so the simulator is given the number of objects that the
/// real ring held on average once it was full.
async fn agrees_with_the_simulator(trace: Trace, shape: Shape) {
    const SIZE: usize = 64 << 10;
    let memory = format!("{}Ki", shape.capacity * SIZE / shape.members / 1024);
    let spec = json!({"memory": memory, "blockSize": "64Ki"});
    let ring = Ring::builder().members(shape.members).spec(spec).start().await;
    let (body, last_key) = (content(0, SIZE), trace.reads.iter().map(|access| access.key).max().unwrap());
    (0..=last_key).for_each(|key| ring.origin.put(&key.to_string(), body.clone()));

    let (mut misses, mut held) = (0, Vec::new());
    for reads in trace.reads.chunks(trace.reads.len().div_ceil(40)) {
        for access in reads {
            let answer =
                ring.members[access.client as usize % shape.members].s3.get(&access.key.to_string()).await;
            misses += u32::from(!answer.is_hit());
        }
        if ring.sum("block_evictions_total").await > 0.0 {
            held.push(ring.sum("blocks").await as usize);
        }
    }
    let real = f64::from(misses) / trace.reads.len() as f64;
    let capacity = held.iter().sum::<usize>() / held.len();
    assert!(capacity * 4 >= shape.capacity * 3, "the ring held only {capacity} objects");
    let shape = Shape { capacity, ..shape };
    let simulate = move || replay(&trace, shape, Placement::Adaptive.into(), Costs::default(), drop);
    let simulated = tokio::task::spawn_blocking(simulate).await.unwrap().miss_ratio;
    println!("{} objects held: real {real:.4}, simulated {simulated:.4}", shape.capacity);
    assert!((real / simulated - 1.0).abs() <= 0.05, "real {real:.4}, simulated {simulated:.4}");
}

#[tokio::test]
async fn a_workload_misses_as_often_as_in_the_simulator() {
    // Popularity falls off with rank, as in real traces.
    let mut random = rand_pcg::Pcg32::seed_from_u64(0);
    let reads =
        (0..5000).map(|client| Access { client, key: 3000_f64.powf(random.random()) as u32 }).collect();
    let shape = Shape { members: 4, capacity: 240 };
    agrees_with_the_simulator(Trace { reads, ..Trace::default() }, shape).await;
}

#[tokio::test]
#[ignore = "needs a trace in COOPCACHE_TEST_TRACE, and the ring's capacity in COOPCACHE_TEST_CAPACITY"]
async fn a_real_trace_misses_as_often_as_in_the_simulator() {
    let variable = |name| std::env::var(name).unwrap_or_else(|_| panic!("set {name}"));
    let trace = Trace::load(&[variable("COOPCACHE_TEST_TRACE").into()]).unwrap();
    let capacity = variable("COOPCACHE_TEST_CAPACITY").parse().unwrap();
    agrees_with_the_simulator(trace, Shape { members: 8, capacity }).await;
}
