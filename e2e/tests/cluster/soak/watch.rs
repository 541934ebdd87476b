//! Keeps the log of each sidecar and operator, and reports any that panics or ends badly.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::Duration;

use serde_json::{Deserializer, Value, json};

use super::faults::MORTAL_NODE;
use super::journal::Journal;
use super::processes::statuses;
use crate::support::{Kubectl, text};

/// Watches a namespace for as long as the cluster lasts.
pub fn start(kubectl: Kubectl, journal: Arc<Journal>) {
    let mut seen = HashSet::new();
    let mut note = {
        let kubectl = kubectl.clone();
        move |pod: Value| {
            let name = text(&pod["metadata"]["name"]);
            for status in statuses(&pod) {
                if let Some(end) = bad_end(status, pod["spec"]["nodeName"] == MORTAL_NODE)
                    && seen.insert(format!("{name} ended {}", end["containerID"]))
                {
                    journal.finding(&format!("{name} ended: {end}"));
                }
                if status["state"]["running"].is_object() && seen.insert(text(&status["containerID"])) {
                    follow(kubectl.clone(), name.clone(), text(&status["name"]), journal.clone());
                }
            }
        }
    };
    // The API server ends a watch after some time.
    thread::spawn(move || {
        loop {
            stream(&kubectl, "get pods --watch --output json", |output| {
                Deserializer::from_reader(output).into_iter().map_while(Result::ok).for_each(&mut note);
            });
            sleep(Duration::from_secs(1));
        }
    });
}

fn stream(kubectl: &Kubectl, line: &str, read: impl FnOnce(BufReader<ChildStdout>)) {
    let mut child = kubectl.command(line).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    read(BufReader::new(child.stdout.take().unwrap()));
    child.kill().and_then(|()| child.wait()).ok();
}

fn follow(kubectl: Kubectl, pod: String, container: String, journal: Arc<Journal>) {
    thread::spawn(move || {
        let mut log = journal.open(&format!("logs/{pod}.log"));
        stream(&kubectl, &format!("logs --follow {pod} --container {container}"), |output| {
            for line in output.lines().map_while(Result::ok) {
                writeln!(log, "{line}").unwrap();
                if line.contains("panicked at") {
                    journal.finding(&format!("{pod}: {line}"));
                }
            }
        });
    });
}

/// A container may exit with 0 as its pod goes, or vanish with its node. It may not be restarted otherwise.
fn bad_end(status: &Value, may_lose_power: bool) -> Option<&Value> {
    let (now, before) = (&status["state"]["terminated"], &status["lastState"]["terminated"]);
    // The kubelet makes this up for a container that it has already removed.
    let is_real = |end: &&Value| end.is_object() && end["reason"] != "ContainerStatusUnknown";
    let ends = Some(now).filter(|end| end["exitCode"] != 0).into_iter().chain([before]);
    ends.filter(is_real).find(|end| !(may_lose_power && end["reason"] == "Unknown"))
}

#[test]
fn a_crash_is_told_from_a_shutdown_and_from_a_loss_of_power() {
    let is_bad = |state: &str, code: u8, reason: &str, may_lose_power| {
        bad_end(&json!({state: {"terminated": {"exitCode": code, "reason": reason}}}), may_lose_power)
            .is_some()
    };
    assert!(!is_bad("state", 0, "Completed", false));
    assert!(!is_bad("lastState", 255, "Unknown", true));
    assert!(is_bad("lastState", 255, "Unknown", false));
    assert!(is_bad("lastState", 137, "OOMKilled", true));
    assert!(is_bad("lastState", 0, "Completed", true));
    assert!(is_bad("state", 1, "Error", true));
}
