//! Load from `wrk`, on a core of its own.

use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;

use coopcache_e2e::BUCKET;
use serde::Deserialize;
use tokio::process::Command;

use crate::machine::Pinned;
use crate::rig::{Objects, Rig};

/// Goes round the objects. The requests are built beforehand, to keep `wrk` quick.
const SCRIPT: &str = r#"
local requests, last = {}, 0
function init(arguments)
  for number = 1, tonumber(arguments[2]) do
    requests[number] = wrk.format("GET", arguments[1] .. (number - 1))
  end
end
function request()
  last = last % #requests + 1
  return requests[last]
end
function done(run, latency)
  local e = run.errors
  print(string.format('{"requests":%d,"micros":%d,"errors":%d,"p50":%d,"p99":%d}', run.requests, run.duration,
    e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(50), latency:percentile(99)))
end
"#;

/// Times are in microseconds.
#[derive(Deserialize)]
pub struct Run {
    pub requests: f64,
    pub micros: f64,
    pub p50: f64,
    pub p99: f64,
    errors: u64,
}

pub async fn run(rig: &Rig, server: SocketAddr, objects: &Objects, connections: u32, seconds: u32) -> Run {
    let script = rig.new_folder().join("script.lua");
    fs::write(&script, SCRIPT).expect("a script");
    let mut command = Command::new("wrk");
    command.args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), "--timeout=10s", "-s"]);
    command.arg(script).args([&format!("http://{server}"), "--"]);
    command.args([format!("/{BUCKET}/{}", objects.prefix), objects.count.to_string()]);
    let child = {
        let _pinned = Pinned::to(rig.cores.load);
        command.stdout(Stdio::piped()).kill_on_drop(true).spawn().expect("a wrk that starts")
    };
    let output = child.wait_with_output().await.expect("a wrk that ends");
    let output = String::from_utf8_lossy(&output.stdout);
    let run = output.lines().last().and_then(|line| serde_json::from_str::<Run>(line).ok());
    run.filter(|run| run.errors == 0 && run.requests > 0.0)
        .unwrap_or_else(|| panic!("wrk saw errors, or no answer on a machine that is too busy: {output}"))
}
