//! Drives the cluster as a person would: with `kubectl`, `helm`, and `curl` inside pods.

pub mod chart;
mod load;
mod node;
mod pod;
mod scene;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

pub use load::Load;
pub use node::NodeFault;
pub use pod::Pod;
pub use scene::{BUCKET, CACHE, Scene};

/// How long anything may take. Generous, since it only ever delays a failure.
const PATIENCE: Duration = Duration::from_secs(180);

pub fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("set {name}: see e2e/tests/cluster/main.rs"))
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// What a program printed, or its complaint.
pub fn attempt(command: &mut Command, input: &str) -> Result<String, String> {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().map_err(|error| format!("{command:?}: {error}"))?;
    child.stdin.take().unwrap().write_all(input.as_bytes()).ok();
    let output = child.wait_with_output().unwrap();
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into())
    } else {
        Err(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr)))
    }
}

/// `kubectl`, in one namespace.
#[derive(Clone)]
pub struct Kubectl(pub String);

impl Kubectl {
    /// `line` is split at white space.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new("kubectl");
        // Required, so that a forgotten variable cannot point the tests at the cluster in ~/.kube.
        command.env("KUBECONFIG", variable("KUBECONFIG"));
        command.args(["--namespace", &self.0]).args(line.split_whitespace());
        command
    }

    pub fn attempt(&self, line: &str) -> Result<String, String> {
        attempt(&mut self.command(line), "")
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.attempt(line).unwrap()
    }

    /// Tries again if the API server calls a replica that an earlier test has killed.
    pub fn apply(&self, object: &Value) -> Result<String, String> {
        wait_for("a webhook's answer", || {
            let outcome = attempt(&mut self.command("apply --filename -"), &object.to_string());
            Some(outcome).filter(|it| !it.as_ref().is_err_and(|why| why.contains("failed calling webhook")))
        })
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.run(&format!("get {what} --output json"))).unwrap()
    }

    #[track_caller]
    pub fn list(&self, what: &str) -> Vec<Value> {
        serde_json::from_value(self.get(what)["items"].take()).unwrap()
    }
}

pub fn text(json: &Value) -> String {
    json.as_str().unwrap_or_default().into()
}

/// Waits for `found` to give something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let given = std::env::var("COOPCACHE_TEST_PATIENCE").map(|it| it.parse().expect("a number of seconds"));
    let deadline = Instant::now() + given.map_or(PATIENCE, Duration::from_secs);
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(700));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
