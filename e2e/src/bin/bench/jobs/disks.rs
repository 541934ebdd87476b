//! Jobs on a ring with disks: cold beside a ring without, and after every member has been killed.

use super::rows::Name;
use super::{BYTES, Bench, COLUMNS, Options, SECONDS, members_from};
use crate::machine::bytes_written;
use crate::report::{Goal, Table};
use crate::rig::{DIRECT, KIB, MIB, Rig};

const WITHOUT: &str = "coopcache, cold, no disks";
const FILLING: &str = "coopcache, cold, filling disks";
const RESTARTED: &str = "coopcache, after kill -9";

pub async fn with_disks(rig: &Rig, options: &Options) -> Vec<Table> {
    let (bench, mut tables) = (Bench { rig, options, warm_up: rig.objects("warm-up", 16, KIB) }, Vec::new());
    for name in
        [Name::Safetensors, Name::Tar, Name::S3fs, Name::Get].into_iter().filter(|&name| options.wants(name))
    {
        let row = name.row(rig).expect("a row");
        let (mut job, mut table) =
            (bench.job(&row.reader).await, Table::new(format!("With disks: {}", row.title), COLUMNS));
        let mut amplification = 0.0_f64;
        table.add(DIRECT, &bench.direct(&mut job, row.link).await);
        for _ in 0..options.rounds(rig, if name == Name::S3fs { 1 } else { 3 }) {
            let (ring, origin) = bench.ring(row.members, row.link).await;
            table.add(WITHOUT, &bench.measure(&mut job, &members_from(&ring, 0), &origin, true).await);
            drop(ring);

            let (mut ring, origin) = bench.ring_with(row.members, row.link, Some("1Gi")).await;
            let cold = bench.measure(&mut job, &members_from(&ring, 0), &origin, true).await;
            table.add(FILLING, &cold);
            let written: f64 = ring.members.iter().map(|member| bytes_written(member.process.pid())).sum();
            amplification = amplification.max(written / MIB as f64 / cold[BYTES]);

            ring.members.iter_mut().for_each(|member| member.process.kill());
            for member in &mut ring.members {
                member.restart().await;
            }
            ring.steady().await;
            table.add(RESTARTED, &bench.measure(&mut job, &members_from(&ring, 1), &origin, true).await);
        }
        table.judge(
            "Time while filling, over that with no disks",
            table.ratio(FILLING, WITHOUT, SECONDS),
            Goal::AtMost(1.1),
        );
        table.judge("Bytes written for each byte fetched", amplification, Goal::AtMost(1.2));
        table.judge(
            "Share fetched again after the kill",
            table.ratio(RESTARTED, FILLING, BYTES),
            Goal::AtMost(0.1),
        );
        tables.push(table);
    }
    tables
}
