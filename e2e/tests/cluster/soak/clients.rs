//! One client beside each app's sidecar, which goes round all the jobs for as long as that lives.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle, sleep};
use std::time::Duration;

use coopcache_e2e::content;
use coopcache_e2e::history::{Entry, Step, Value};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use super::batch::Batch;
use super::journal::Journal;
use super::objects::{self, DATASET, MODEL, MODEL_SEED, MODEL_SIZE, PINNED};
use super::processes::Process;
use super::tools::Tool::{self, Boto3, Curl, Pyarrow, Rclone, S5cmd};
use super::tools::Tools;

const SHARED_KEYS: usize = 4;
const MULTIPART_SIZE: u64 = 6 << 20;
const PAUSE: Duration = Duration::from_millis(150);
const MAX_BACKOFF: Duration = Duration::from_millis(500);
/// With no job newly done for this long, a client has stalled. A slow one may take longer over all.
const STALL: Duration = Duration::from_secs(240);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Job {
    /// Of a few keys that all clients overwrite and delete.
    ReadShared(Tool),
    WriteShared(Tool),
    /// Of keys that are written once.
    ReadNew(Tool),
    WriteNew(Tool),
    ReadFixed(Tool),
    List,
    ReadModel,
}

const JOBS: [Job; 19] = [
    Job::WriteShared(Boto3),
    Job::ReadShared(Curl),
    Job::WriteNew(S5cmd),
    Job::ReadFixed(Pyarrow),
    Job::ReadShared(Boto3),
    Job::WriteShared(Curl),
    Job::ReadFixed(S5cmd),
    Job::ReadShared(Boto3),
    Job::WriteNew(Rclone),
    Job::ReadNew(Pyarrow),
    Job::WriteShared(Boto3),
    Job::ReadFixed(Rclone),
    Job::ReadShared(Boto3),
    Job::WriteNew(Boto3),
    Job::List,
    Job::ReadNew(Curl),
    Job::ReadShared(Boto3),
    Job::ReadFixed(Boto3),
    Job::ReadModel,
];

struct Shared {
    journal: Arc<Journal>,
    batch: Mutex<Arc<Batch>>,
    serial: AtomicU64,
    is_over: AtomicBool,
}

/// When each job's last success began.
type Progress = Arc<Mutex<BTreeMap<Job, Duration>>>;

pub struct Clients {
    shared: Arc<Shared>,
    prefix: String,
    seed: u64,
    started: usize,
    running: Vec<(Process, Progress, JoinHandle<()>)>,
}

impl Clients {
    pub fn new(journal: Arc<Journal>, prefix: &str, seed: u64) -> Self {
        let serial = (DATASET + PINNED).into();
        let shared = Arc::new(Shared { journal, batch: Mutex::default(), serial, is_over: false.into() });
        Self { shared, prefix: prefix.into(), seed, started: 0, running: Vec::new() }
    }

    /// Leaves one client beside each of these sidecars. Those of any others must have lost theirs.
    pub fn attach(&mut self, sidecars: Vec<Process>) {
        let is_gone = |(old, ..): &mut (Process, _, _)| sidecars.iter().all(|it| it.pid != old.pid);
        self.running.extract_if(.., is_gone).for_each(|(.., thread)| thread.join().unwrap());
        for sidecar in sidecars {
            if self.running.iter().any(|(old, ..)| old.pid == sidecar.pid) {
                continue;
            }
            self.started += 1;
            let client = Client {
                shared: self.shared.clone(),
                index: self.started,
                tools: Tools::beside(sidecar.pid, &self.prefix),
                random: Pcg64::seed_from_u64(self.seed.wrapping_add(self.started as u64)),
                sidecar: sidecar.clone(),
                progress: Progress::default(),
            };
            let line = format!("member {} is {} on {}", self.started, sidecar.pod, sidecar.node);
            self.shared.journal.append("logs/histories.txt", &line);
            self.running.push((sidecar, client.progress.clone(), thread::spawn(|| client.work())));
        }
    }

    /// Waits until every client has done every job from now on, but for those on the node `without`.
    pub fn advance(&self, without: Option<&str>) {
        let journal = &self.shared.journal;
        let since = journal.now();
        for (sidecar, progress, _) in self.running.iter().filter(|(it, ..)| Some(&*it.node) != without) {
            for job in JOBS {
                let deadline = journal.now() + STALL;
                while progress.lock().get(&job).is_none_or(|began| *began < since) {
                    if journal.now() > deadline {
                        journal.finding(&format!("{} has stalled at {job:?}", sidecar.pod));
                        panic!("a client has stalled");
                    }
                    sleep(PAUSE);
                }
            }
        }
    }

    /// Moves on to new keys. Operations on the old ones are over after the next [`Self::advance`].
    pub fn rotate(&self) -> Arc<Batch> {
        let mut batch = self.shared.batch.lock();
        let next = Arc::new(Batch { round: batch.round + 1, ..Batch::default() });
        std::mem::replace(&mut batch, next)
    }

    /// Returns the last batch.
    pub fn stop(mut self) -> Arc<Batch> {
        self.shared.is_over.store(true, SeqCst);
        self.attach(Vec::new());
        self.rotate()
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}

struct Client {
    shared: Arc<Shared>,
    index: usize,
    tools: Tools,
    random: Pcg64,
    sidecar: Process,
    progress: Progress,
}

impl Client {
    fn work(mut self) {
        let journal = self.shared.journal.clone();
        let process = format!("/proc/{}", self.sidecar.pid);
        for job in JOBS.into_iter().cycle() {
            if self.shared.is_over.load(SeqCst) || !Path::new(&process).exists() {
                return;
            }
            let (phase, began) = (journal.phase(), journal.now());
            match self.perform(job) {
                Ok(false) => continue,
                Ok(true) => drop(self.progress.lock().insert(job, began)),
                Err(error) => journal.failure(phase, &format!("{job:?} in {}: {error}", self.sidecar.pod)),
            }
            journal.counts.lock().operations += 1;
            // Slow answers slow the clients, so that they never starve a ring on a busy machine.
            sleep(PAUSE + MAX_BACKOFF.min(2 * (journal.now() - began)));
        }
    }

    /// Returns whether there was anything to do.
    fn perform(&mut self, job: Job) -> Result<bool, String> {
        let batch = self.shared.batch.lock().clone();
        let shared_key = format!("shared/{}/{}", batch.round, self.random.random_range(0..SHARED_KEYS));
        match job {
            Job::ReadShared(tool) => self.read(&batch, tool, &shared_key)?,
            Job::WriteShared(tool) => {
                let value = (!self.random.random_ratio(1, 10)).then(|| self.new_object(false));
                self.write(&batch, tool, &shared_key, value)?;
            }
            Job::ReadNew(tool) => {
                let Some(key) = batch.written.lock().choose(&mut self.random).cloned() else {
                    return Ok(false);
                };
                self.read(&batch, tool, &key)?;
            }
            Job::WriteNew(tool) => {
                let number = self.new_object(tool == Boto3);
                let key = format!("new/{}/{number}", batch.round);
                self.write(&batch, tool, &key, Some(number))?;
                batch.written.lock().push(key);
            }
            Job::ReadFixed(tool) => {
                let (key, number) = objects::fixed(self.random.random_range(0..DATASET + PINNED));
                let body = self.tools.get(tool, &key)?.unwrap_or_default();
                self.expect(&format!("{key} by {tool:?}"), &body, body == objects::bytes(number));
            }
            Job::List => {
                let line = |index| format!("{index:03} {}\n", objects::len(objects::fixed(index).1));
                let listing = self.tools.list("data/")?;
                self.expect(
                    "a listing",
                    &listing,
                    listing == (0..DATASET).map(line).collect::<String>().as_bytes(),
                );
            }
            Job::ReadModel => {
                let body = self.tools.get_from_hub(&format!("{MODEL}/resolve/main/model.safetensors"))?;
                self.expect(MODEL, &body, body == content(MODEL_SEED, MODEL_SIZE));
            }
        }
        Ok(true)
    }

    fn new_object(&mut self, may_have_parts: bool) -> u64 {
        let len = match self.random.random_range(0..30) {
            0 if may_have_parts => MULTIPART_SIZE,
            0..3 => self.random.random_range(300_000..700_000),
            _ => self.random.random_range(8..20_000),
        };
        objects::number(self.shared.serial.fetch_add(1, SeqCst), len)
    }

    fn read(&mut self, batch: &Batch, tool: Tool, key: &str) -> Result<(), String> {
        let called = self.shared.journal.now();
        let body = self.tools.get(tool, key)?;
        let value = body.as_deref().and_then(objects::identify);
        if body.is_some() == value.is_some() {
            self.record(batch, key, Step::Read(value), called, true);
        }
        body.inspect(|body| self.expect(&format!("{key} by {tool:?}"), body, value.is_some()));
        Ok(())
    }

    fn write(&mut self, batch: &Batch, tool: Tool, key: &str, value: Value) -> Result<(), String> {
        let (body, called) = (value.map(objects::bytes), self.shared.journal.now());
        let outcome = self.tools.set(tool, key, body.as_deref());
        self.record(batch, key, Step::Write(value), called, outcome.is_ok());
        outcome
            .map(|()| self.shared.journal.counts.lock().bytes_written += value.map_or(0, objects::len) as u64)
    }

    fn record(&self, batch: &Batch, key: &str, step: Step, called: Duration, is_answered: bool) {
        let returned = is_answered.then(|| self.shared.journal.now());
        let entry = Entry { member: self.index, key: 0, step, called, returned, is_hit: false };
        batch.histories.lock().entry(key.into()).or_default().push(entry);
    }

    /// No fault excuses wrong bytes.
    fn expect(&self, what: &str, body: &[u8], is_right: bool) {
        let journal = &self.shared.journal;
        journal.counts.lock().bytes_read += body.len() as u64;
        if !is_right {
            let kept = format!("logs/wrong-{}", journal.now().as_micros());
            std::fs::write(journal.folder.join(&kept), body).unwrap();
            journal.finding(&format!("{} read wrong bytes for {what}; see {kept}", self.sidecar.pod));
        }
    }
}
