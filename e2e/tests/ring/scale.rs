//! Measurements of a large ring and of an idle member. They read `/proc`, so they need Linux, and
//! their figures mean something only with a release build.

use std::fs;
use std::time::{Duration, Instant};

use coopcache_e2e::{Member, Process, Ring, eventually};
use tokio::time::sleep;

const IDLE: Duration = Duration::from_secs(30);

fn resident_mib(process: &Process) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

/// In ticks of 10 ms. Finer counts are kept for each thread, and end with it.
fn cpu_time(process: &Process) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.pid())).unwrap();
    let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    Duration::from_millis(10) * user_and_system.map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
}

/// Waits until the coordinator has heard that every member has taken a view with the newcomer.
async fn settle(newcomer: &Member) {
    eventually("the join is settled", async || {
        let status = newcomer.status().await;
        status.members.iter().any(|info| info.id == status.id) && status.settled == status.epoch
    })
    .await;
}

#[tokio::test]
#[ignore = "measures COOPCACHE_TEST_MEMBERS processes, for about two minutes"]
async fn a_ring_agrees_on_views_as_it_grows() {
    let largest = std::env::var("COOPCACHE_TEST_MEMBERS").map_or(20, |count| count.parse().unwrap());
    let mut ring = Ring::builder().members(0).env("COOPCACHE_THREADS", "1").start().await;
    for size in [3, largest] {
        while ring.members.len() < size {
            settle(ring.add_member(&[]).await).await;
        }
        ring.steady().await;
        let before = [&ring.coordinator, &ring.members[0].process].map(cpu_time);
        sleep(IDLE).await;
        println!("{size} members, idle:");
        let processes = [("coordinator", &ring.coordinator), ("a member", &ring.members[0].process)];
        for ((name, process), before) in processes.into_iter().zip(before) {
            let share = 100.0 * (cpu_time(process) - before).div_duration_f64(IDLE);
            println!("  {name}: {:.1} MiB resident, {share:.2}% of a core", resident_mib(process));
        }

        let (mut serving, mut agreed) = (Vec::new(), Vec::new());
        for _ in 0..5 {
            let started = Instant::now();
            let newcomer = ring.add_member(&[]).await;
            serving.push(started.elapsed());
            settle(newcomer).await;
            agreed.push(started.elapsed());
            ring.members.pop().unwrap().process.terminate().await;
            ring.steady().await;
        }
        serving.sort();
        agreed.sort();
        println!(
            "  a newcomer serves after {:.0?}, and all have its view after {:.0?}",
            serving[2], agreed[2]
        );
        ring.members[0].s3.put("key", size.to_string()).await;
        assert_eq!(ring.members[size - 1].s3.get("key").await.text(), size.to_string());
    }
}
