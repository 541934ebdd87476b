//! This machine's real clients, run in a pod's network so that they reach its sidecar on loopback.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::support::{BUCKET, attempt, repository, variable};

const ENDPOINT: &str = "http://127.0.0.1:17400";
/// Seconds for one request.
const PATIENCE: &str = "120";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tool {
    Boto3,
    Curl,
    Pyarrow,
    Rclone,
    S5cmd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verb {
    Get,
    Put,
    Delete,
    List,
}

pub struct Tools {
    /// Held open, since the number of a process that has ended may be given to another.
    network: File,
    prefix: String,
    home: TempDir,
    python: Option<Child>,
}

impl Tools {
    pub fn beside(pid: u32, prefix: &str) -> Self {
        let network = File::open(format!("/proc/{pid}/ns/net")).expect("a sidecar on this machine");
        Self { network, prefix: prefix.into(), home: tempfile::tempdir().unwrap(), python: None }
    }

    /// `None` if there is no such object.
    pub fn get(&mut self, tool: Tool, key: &str) -> Result<Option<Vec<u8>>, String> {
        match self.download(|tools| tools.request(tool, Verb::Get, key)) {
            Err(error) if error.contains("NoSuchKey") || error.contains("returned error: 404") => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// `None` deletes.
    pub fn set(&mut self, tool: Tool, key: &str, body: Option<&[u8]>) -> Result<(), String> {
        fs::write(self.file(), body.unwrap_or_default()).unwrap();
        self.request(tool, if body.is_some() { Verb::Put } else { Verb::Delete }, key)
    }

    /// A line for each key, with its size.
    pub fn list(&mut self, prefix: &str) -> Result<Vec<u8>, String> {
        self.download(|tools| tools.request(Tool::Boto3, Verb::List, prefix))
    }

    pub fn get_from_hub(&mut self, path: &str) -> Result<Vec<u8>, String> {
        self.download(|tools| tools.run(&format!("curl -sSfL -o file {ENDPOINT}/_hf/{path}")))
    }

    fn file(&self) -> PathBuf {
        self.home.path().join("file")
    }

    fn download(&mut self, fetch: impl FnOnce(&mut Self) -> Result<(), String>) -> Result<Vec<u8>, String> {
        fs::remove_file(self.file()).ok();
        fetch(self)?;
        fs::read(self.file()).map_err(|error| format!("no file was written: {error}"))
    }

    /// No tool retries: that would hide errors, and could apply one write twice.
    fn request(&mut self, tool: Tool, verb: Verb, key: &str) -> Result<(), String> {
        let key = format!("{}/{key}", self.prefix);
        let copy =
            |remote| if verb == Verb::Put { format!("file {remote}") } else { format!("{remote} file") };
        match tool {
            Tool::Boto3 | Tool::Pyarrow => self.ask_python(&format!("{tool:?} {verb:?} {BUCKET} {key} file")),
            Tool::Curl => {
                let action = match verb {
                    Verb::Put => "-T file",
                    Verb::Delete => "-X DELETE",
                    Verb::Get | Verb::List => "-o file",
                };
                self.run(&format!("curl -sSf {action} {ENDPOINT}/{BUCKET}/{key}"))
            }
            Tool::Rclone => self.run(&format!(
                "rclone --retries 1 --low-level-retries 1 --s3-provider Other --s3-env-auth \
                 --s3-endpoint {ENDPOINT} --s3-no-check-bucket --quiet copyto {}",
                copy(format!(":s3:{BUCKET}/{key}"))
            )),
            Tool::S5cmd => self.run(&format!(
                "s5cmd --retry-count 0 --endpoint-url {ENDPOINT} cp {}",
                copy(format!("s3://{BUCKET}/{key}"))
            )),
        }
    }

    fn command(&self) -> Command {
        let mut command = Command::new("nice");
        // All pods together have the weight of one process here, and clients are not to starve them.
        command.args(["-n", "5", "nsenter"]);
        command.arg(format!("--net=/proc/{}/fd/{}", std::process::id(), self.network.as_raw_fd()));
        command.current_dir(self.home.path()).env_clear().env("HOME", self.home.path());
        command.env("PATH", variable("PATH")).envs([
            ("AWS_ENDPOINT_URL_S3", ENDPOINT),
            ("AWS_ACCESS_KEY_ID", "placeholder"),
            ("AWS_SECRET_ACCESS_KEY", "placeholder"),
            ("AWS_REGION", "us-east-1"),
            ("AWS_DEFAULT_REGION", "us-east-1"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        command
    }

    fn run(&self, line: &str) -> Result<(), String> {
        let mut command = self.command();
        let outcome = attempt(command.args(["timeout", PATIENCE]).args(line.split_whitespace()), "");
        outcome.map(drop).map_err(|error| error.replace(&format!("{command:?}"), line))
    }

    /// One process serves all requests, and keeps its connections open as an app does.
    fn ask_python(&mut self, line: &str) -> Result<(), String> {
        let mut command = self.command();
        let python = self.python.get_or_insert_with(|| {
            command.arg("python").arg(repository("e2e/tests/cluster/soak/libraries.py")).arg(PATIENCE);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("nsenter")
        });
        writeln!(python.stdin.as_mut().unwrap(), "{line}").expect("a Python that runs");
        let mut answer = String::new();
        BufReader::new(python.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        if answer == "done\n" { Ok(()) } else { Err(format!("{line}: {answer}")) }
    }
}

impl Drop for Tools {
    fn drop(&mut self) {
        if let Some(python) = &mut self.python {
            python.kill().and_then(|()| python.wait()).ok();
        }
    }
}
