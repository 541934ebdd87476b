//! Writes at each level of fault tolerance, on five nodes, against an origin 20 ms away.

use std::collections::HashMap;
use std::fs;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use coopcache_e2e::{Ring, content};
use flate2::read::MultiGzDecoder;
use futures::future::join_all;
use serde_json::json;

use crate::report::{Goal, Table, percentile};
use crate::rig::{KIB, MIB, Rig, timed};

const NODES: usize = 5;
const LATENCY: Duration = Duration::from_millis(20);
const THROUGH: &str = "coopcache, WriteThrough";
const LEVEL_C: &str = "coopcache, C";
const LEVELS: [(&str, &str); 4] =
    [("coopcache, A", "A"), ("coopcache, B", "B"), (LEVEL_C, "C"), (THROUGH, "WriteThrough")];
/// A trace's keys are dealt out to this many writers, so each key's requests stay in order.
const WRITERS: usize = 40;
const MAX_TRACED_SIZE: usize = 8 * MIB;

/// One line of a trace: a write of this many bytes, or a read.
pub struct Request {
    key: usize,
    written: Option<usize>,
}

async fn start(rig: &Rig, level: &str, sync_interval: &str) -> Ring {
    let spec = json!({"faultTolerance": level, "tuning": {"syncInterval": sync_interval}});
    let ring = rig.ring(NODES).spec(spec).start().await;
    ring.proxy.set_latency(LATENCY);
    ring
}

pub async fn puts(rig: &Rig) -> Table {
    let columns = &["median ms", "p99 ms", "parity over dirty bytes"];
    let mut table = Table::new("A PUT of 64 KiB", columns);
    // Nothing is flushed, so that all parity is still there to be counted.
    let rings = join_all(LEVELS.map(|(_, level)| start(rig, level, "1h"))).await;
    let body = content(0, 64 * KIB);
    for round in 0..rig.pick(5, 1) {
        for ((name, level), ring) in LEVELS.into_iter().zip(&rings) {
            let mut times = Vec::new();
            for number in 0..100 {
                let key = format!("{level}/{round}/{number}");
                times.push(timed(ring.members[number % NODES].s3.put(&key, body.clone())).await.1);
            }
            let parity = ring.sum("parity_bytes").await / ring.sum("dirty_bytes").await.max(1.0);
            table.add(name, &[percentile(&times, 50.0), percentile(&times, 99.0), parity]);
        }
    }
    table.judge("C, times faster than write-through", table.ratio(THROUGH, LEVEL_C, 0), Goal::AtLeast(10.0));
    table.judge("C, parity over dirty bytes", table.median(LEVEL_C, 2), Goal::AtMost(0.3));
    table
}

/// Replays as fast as the ring goes, flushes, and checks that the origin has each key's last write.
pub async fn replay(rig: &Rig, trace: &[Request]) -> Table {
    let trace = &trace[..trace.len().min(rig.pick(usize::MAX, 5000))];
    let noise = content(0, MAX_TRACED_SIZE + trace.len());
    let body = |line: usize| trace[line].written.map(|size| noise.slice(line..line + size));
    let writes = || (0..trace.len()).filter(|&line| trace[line].written.is_some());
    let last_writes: HashMap<_, _> = writes().map(|line| (trace[line].key, line)).collect();
    let title = format!("A trace with {} writes to {} keys", writes().count(), last_writes.len());
    let mut table = Table::new(title, &["origin writes", "% saved", "median PUT ms", "seconds"]);
    for (name, level) in LEVELS {
        let rig = Rig::new(rig.cores, false, rig.program.clone()).await;
        let ring = start(&rig, level, "30s").await;
        let writers = (0..WRITERS).map(async |writer| {
            let (client, mut times) = (&ring.members[writer % NODES].s3, Vec::new());
            for line in (0..trace.len()).filter(|&line| trace[line].key % WRITERS == writer) {
                let key = trace[line].key.to_string();
                match body(line) {
                    Some(body) => times.push(timed(client.put(&key, body)).await.1),
                    None => drop(client.get(&key).await),
                }
            }
            times
        });
        let (times, millis) = timed(join_all(writers)).await;
        let flush = ring.members[0].command(&["flush"]).await;
        assert!(flush.status.success(), "cannot flush: {}", String::from_utf8_lossy(&flush.stderr));
        for (key, &line) in &last_writes {
            assert!(rig.origin.get(&key.to_string()) == body(line), "{level} lost the last write of {key}");
        }
        let (times, sent) = (times.concat(), ring.proxy.traffic().puts as f64);
        let saved = 100.0 * (1.0 - sent / times.len() as f64);
        table.add(name, &[sent, saved, percentile(&times, 50.0), millis / 1e3]);
    }
    table
}

pub fn read_trace(path: &Path) -> Result<Vec<Request>> {
    let read = || {
        let (file, mut text) = (fs::read(path)?, String::new());
        match path.extension().is_some_and(|extension| extension == "gz") {
            true => MultiGzDecoder::new(&file[..]).read_to_string(&mut text)?,
            false => file.as_slice().read_to_string(&mut text)?,
        };
        parse_trace(&text)
    };
    read().with_context(|| format!("cannot read the trace {}", path.display()))
}

fn parse_trace(text: &str) -> Result<Vec<Request>> {
    let parse = |line: &str| match line.split(',').collect::<Vec<_>>()[..] {
        [_, "get", key, _] => Some(Request { key: key.parse().ok()?, written: None }),
        [_, "put", key, size] => {
            let size = size.parse().ok().filter(|&size| size <= MAX_TRACED_SIZE)?;
            Some(Request { key: key.parse().ok()?, written: Some(size) })
        }
        _ => None,
    };
    let requests = text.lines().zip(1..).skip(1).map(|(line, number)| {
        parse(line)
            .with_context(|| format!("line {number} is not a get or a put of a numbered key, up to 8 MiB"))
    });
    let requests: Vec<_> = requests.collect::<Result<_>>()?;
    ensure!(requests.iter().any(|request| request.written.is_some()), "it has no puts");
    Ok(requests)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_needs_puts_with_sizes() {
        let parse = |lines: &str| parse_trace(&format!("client,op,key,size\n{lines}"));
        let trace = parse(",put,7,512\n,get,7,\n").unwrap();
        assert_eq!(
            trace.iter().map(|line| (line.key, line.written)).collect::<Vec<_>>(),
            [(7, Some(512)), (7, None)]
        );
        for (lines, complaint) in
            [(",put,7,", "line 2"), (",put,7,9000000", "line 2"), (",get,7,", "no puts")]
        {
            assert!(parse(lines).is_err_and(|error| error.to_string().contains(complaint)), "{lines}");
        }
    }
}
