//! An app's pod, and a shell inside it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, channel};

use serde_json::Value;

use super::scene::BUCKET;
use super::{Kubectl, PATIENCE, text};

/// `sh` in an app's container, kept open because each `kubectl exec` takes a good part of a second.
pub struct Shell {
    kubectl: Child,
    pub lines: Receiver<String>,
}

impl Shell {
    pub fn open(pod: &Pod) -> Self {
        let mut command = pod.kubectl.command(&format!("exec --stdin {} --container app -- sh", pod.name));
        let mut kubectl =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let (sender, lines) = channel();
        let output = BufReader::new(kubectl.stdout.take().unwrap());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { kubectl, lines }
    }

    pub fn start(&mut self, script: &str) {
        writeln!(self.kubectl.stdin.as_mut().unwrap(), "{script}").unwrap();
    }

    /// What `script` prints, on one line.
    pub fn run(&mut self, script: &str) -> String {
        self.start(&format!("(set -f; echo $( ({script}) 2>&1))"));
        self.lines.recv_timeout(PATIENCE).unwrap_or_else(|error| panic!("{script}: {error}"))
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.kubectl.kill().and_then(|()| self.kubectl.wait()).ok();
    }
}

pub struct Pod {
    pub name: String,
    pub node: String,
    pub json: Value,
    kubectl: Kubectl,
    shell: Option<Shell>,
}

impl Pod {
    pub fn new(kubectl: &Kubectl, json: Value) -> Self {
        let (name, node) = (text(&json["metadata"]["name"]), text(&json["spec"]["nodeName"]));
        Self { name, node, json, kubectl: kubectl.clone(), shell: None }
    }

    /// Each test has the keys under its namespace's name to itself.
    pub fn url_in(kubectl: &Kubectl, key: &str) -> String {
        format!("$AWS_ENDPOINT_URL_S3/{BUCKET}/{}/{key}", kubectl.0)
    }

    pub fn url(&self, key: &str) -> String {
        Self::url_in(&self.kubectl, key)
    }

    pub fn run(&mut self, script: &str) -> String {
        let mut shell = self.shell.take().unwrap_or_else(|| Shell::open(self));
        let output = shell.run(script);
        self.shell = Some(shell);
        output
    }

    /// The body, and where it was served from.
    #[track_caller]
    pub fn get(&mut self, key: &str) -> (String, String) {
        let said = self.run(&format!(
            "curl -sS -m 90 -w '|%{{http_code}}|%header{{x-coopcache}}' \"{}\"",
            self.url(key)
        ));
        let (body, source) =
            said.split_once("|200|").unwrap_or_else(|| panic!("GET {key} in {}: {said}", self.name));
        (body.into(), source.into())
    }

    #[track_caller]
    pub fn put(&mut self, key: &str, body: &str) {
        let said =
            self.run(&format!("curl -sS -m 90 -w '%{{http_code}}' -X PUT -d '{body}' \"{}\"", self.url(key)));
        assert_eq!(said, "200", "PUT {key} in {}", self.name);
    }

    pub fn restarts(&self) -> u64 {
        let lists =
            ["containerStatuses", "initContainerStatuses"].map(|list| self.json["status"][list].as_array());
        lists.into_iter().flatten().flatten().filter_map(|container| container["restartCount"].as_u64()).sum()
    }
}
