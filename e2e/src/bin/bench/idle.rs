//! What a sidecar costs a pod that is not using it.

use std::time::Duration;

use coopcache_e2e::{Answer, Member, PATIENCE};
use tokio::time::{Instant, sleep};

use crate::machine::{Pinned, cpu_time};
use crate::report::{COOPCACHE, Goal, Table};
use crate::rig::{KIB, MIB, Rig};

const COLUMNS: &[&str] =
    &["MiB resident", "% of a core", "ms to a first read", "ms to a cached read", "threads on one core"];

/// One member of a ring of three starts again, reads one object, and is left alone.
pub async fn idle(rig: &Rig) -> Table {
    let (mut ring, key) = (rig.ring(3).start().await, rig.objects("idle", 1, 4 * KIB).key(0));
    let rest = Duration::from_secs(rig.pick(10, 5));
    let mut table = Table::new("A sidecar in a ring of three", COLUMNS);
    for _ in 0..rig.pick(3, 1) {
        let confined = {
            let _pinned = Pinned::to(rig.cores.servers);
            restart(&mut ring.members[0]).await;
            ring.members[0].serving().await;
            ring.members[0].metrics().await.sum("process_worker_threads")
        };
        let started = restart(&mut ring.members[0]).await;
        let member = &ring.members[0];
        let first = read_until(member, &key, started, |_| true).await;
        let cached = read_until(member, &key, started, |answer| answer.source() != "bypass").await;
        ring.steady().await;

        let before = cpu_time(&[member.process.pid()]);
        sleep(rest).await;
        let busy = (cpu_time(&[member.process.pid()]) - before).div_duration_f64(rest);
        let resident = member.metrics().await.sum("process_resident_memory_bytes") / MIB as f64;
        table.add(COOPCACHE, &[resident, busy * 100.0, first, cached, confined]);
    }
    for (column, bound) in [(0, 15.0), (1, 0.2), (2, 200.0), (4, 1.0)] {
        table.judge(COLUMNS[column], table.median(COOPCACHE, column), Goal::AtMost(bound));
    }
    table
}

/// Returns when the new process was started.
async fn restart(member: &mut Member) -> Instant {
    member.process.terminate().await;
    let started = Instant::now();
    member.process.respawn();
    started
}

/// The milliseconds from `started` until the object comes in an answer that `will_do`.
async fn read_until(member: &Member, key: &str, started: Instant, will_do: impl Fn(&Answer) -> bool) -> f64 {
    while !member.s3.object("GET", key, "").await.is_ok_and(|answer| answer.status == 200 && will_do(&answer))
    {
        assert!(started.elapsed() < PATIENCE, "a member does not serve");
        sleep(Duration::from_millis(1)).await;
    }
    started.elapsed().as_secs_f64() * 1e3
}
