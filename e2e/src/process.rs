//! Child processes, which end with the test that started them.

use std::fs::{self, OpenOptions};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{env, thread};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use crate::eventually;

const LOG_LINES_SHOWN: usize = 25;

/// The `coopcache` command, with nothing of this process's environment but its log filter.
pub fn coopcache() -> Command {
    isolated(&program_under_test())
}

/// Where this tree's `coopcache` is.
pub fn program_under_test() -> PathBuf {
    let beside_this_program = || {
        let this = env::current_exe().expect("the program's own path");
        let candidates = this
            .ancestors()
            .skip(1)
            .take(2)
            .flat_map(|folder| ["coopcache-under-test", "coopcache"].map(|name| folder.join(name)));
        candidates.into_iter().find(|path| path.is_file()).expect("no coopcache found: set COOPCACHE_BIN")
    };
    let named = ["COOPCACHE_BIN", "CARGO_BIN_EXE_coopcache-under-test"].into_iter().find_map(env::var_os);
    named.map_or_else(beside_this_program, PathBuf::from)
}

pub(crate) fn isolated(program: &Path) -> Command {
    let mut command = Command::new(program);
    let kept = ["COOPCACHE_LOG", "RUST_BACKTRACE", "TMPDIR", "LLVM_PROFILE_FILE"];
    command.env_clear().envs(kept.into_iter().filter_map(|name| Some((name, env::var_os(name)?))));
    command.env("AWS_EC2_METADATA_DISABLED", "true").stdin(Stdio::null());
    command
}

/// Free ports on a loopback address that nothing else uses, so that they stay free while their
/// owner is down. A system with only 127.0.0.1 gets that.
pub fn free_addresses<const N: usize>() -> [SocketAddr; N] {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let number = (std::process::id() << 10).wrapping_add(TAKEN.fetch_add(1, Relaxed));
    let own = Ipv4Addr::from_bits(0x7f40_0000 | number & 0x003f_ffff);
    let bind = |_| TcpListener::bind((own, 0)).or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let held: [_; N] = std::array::from_fn(|index| bind(index).expect("a free port"));
    held.each_ref().map(|listener| listener.local_addr().expect("a bound port"))
}

/// A program whose output goes to a file. Dropping it kills it.
pub struct Process {
    command: Command,
    child: Child,
    log: PathBuf,
}

fn log_to(command: &mut Command, log: &Path) {
    let file = OpenOptions::new().create(true).append(true).open(log).expect("a log file");
    command.stdout(file.try_clone().expect("a log file")).stderr(file);
}

impl Process {
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        log_to(&mut command, log);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { command, child, log: log.into() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("a running process");
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// `kill -9`. Its ports are closed by the time this returns.
    pub fn kill(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).expect("a process that can be killed");
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually("a process exits", async || !self.is_running()).await;
        self.child.wait().expect("an exit status")
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        let status = self.exited().await;
        assert!(status.success(), "{} ended with {status}", self.log.display());
    }

    /// Runs the same command again, after killing the last run if it is still going.
    pub fn respawn(&mut self) {
        self.kill();
        self.child = self.command.spawn().expect("a command that ran before");
    }

    /// Has [`Self::respawn`] run another build, with the same arguments, variables and folder.
    pub fn set_program(&mut self, program: &Path) {
        let mut command = isolated(program);
        command.args(self.command.get_args());
        command.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        if let Some(folder) = self.command.get_current_dir() {
            command.current_dir(folder);
        }
        log_to(&mut command, &self.log);
        self.command = command;
    }

    /// All that it has written, over all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub async fn logs(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), async || self.log().contains(text)).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        if thread::panicking() {
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("--- {}\n{}", self.log.display(), tail.join("\n"));
        } else if let Some(at) = log.find("panicked at") {
            // A task can panic without ending its process, or failing any request of the test's.
            panic!("{} shows a panic: {:.2000}", self.log.display(), &log[at..]);
        }
    }
}
