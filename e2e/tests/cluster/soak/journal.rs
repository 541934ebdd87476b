//! The run's clock, counts and findings.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub operations: u64,
    /// Operations that failed during a fault.
    pub excused: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub findings: u64,
}

pub struct Journal {
    pub folder: PathBuf,
    pub counts: Mutex<Counts>,
    started: Instant,
    /// Goes up as a fault begins and as it ends, so it is odd during one.
    phase: AtomicU64,
}

impl Journal {
    pub fn new(folder: &Path) -> Self {
        fs::create_dir_all(folder.join("logs")).unwrap();
        Self { folder: folder.into(), counts: Mutex::default(), started: Instant::now(), phase: 0.into() }
    }

    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn phase(&self) -> u64 {
        self.phase.load(SeqCst)
    }

    pub fn during_fault(&self, fault: impl FnOnce()) {
        self.phase.fetch_add(1, SeqCst);
        fault();
        self.phase.fetch_add(1, SeqCst);
    }

    /// Notes the failure of an operation that began in `phase`.
    pub fn failure(&self, phase: u64, what: &str) {
        if phase % 2 == 1 || phase != self.phase() {
            self.counts.lock().excused += 1;
            self.append("logs/excused.txt", what);
        } else {
            self.finding(&format!("an error with no fault: {what}"));
        }
    }

    /// Fails the run, which goes on to find more.
    pub fn finding(&self, what: &str) {
        self.counts.lock().findings += 1;
        self.append("findings.txt", what);
        self.say(&format!("FINDING: {what}"));
    }

    pub fn say(&self, line: &str) {
        print!("{}", self.append("report.txt", line));
    }

    pub fn open(&self, name: &str) -> File {
        File::options().create(true).append(true).open(self.folder.join(name)).unwrap()
    }

    /// Returns the line as it was written, with its time.
    pub fn append(&self, name: &str, line: &str) -> String {
        let seconds = self.now().as_secs();
        let line = format!("{:02}:{:02} {}\n", seconds / 60, seconds % 60, line.trim_end());
        self.open(name).write_all(line.as_bytes()).unwrap();
        line
    }
}

#[test]
fn only_a_failure_that_overlaps_a_fault_is_excused() {
    let folder = tempfile::tempdir().unwrap();
    let journal = Journal::new(folder.path());
    let before = journal.phase();
    journal.during_fault(|| journal.failure(journal.phase(), "within"));
    journal.failure(before, "across");
    journal.failure(journal.phase(), "after");
    let counts = *journal.counts.lock();
    assert_eq!((counts.excused, counts.findings), (2, 1));
}
