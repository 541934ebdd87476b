//! One writer that counts upwards over a few keys, and readers that must never fall behind it.
//!
//! The loops run inside the pods, so a pod that is cut off goes on reading, and reports afterwards.

use std::time::{Duration, Instant};

use super::pod::Shell;
use super::{Pod, wait_until};

/// Enough that every member is almost surely home to one.
const KEYS: u64 = 16;
/// The resolution of `/proc/uptime`.
const TICK: Duration = Duration::from_millis(10);
const NOW: &str = "read -r now _ </proc/uptime";
const CURL: &str = "curl -sf -m 60 -w '/%{http_code} '";

#[derive(Clone, Copy, Debug)]
struct Operation {
    key: u64,
    /// `None` if it failed.
    value: Option<u64>,
    /// A read began no sooner than this, and a write ended no later.
    at: Instant,
}

/// A loop in one pod. It prints lines of its uptime, then `value/status` for each request.
struct Worker {
    pod: String,
    shell: Shell,
    /// The pod's clock read `uptime` between these two.
    between: [Instant; 2],
    uptime: f64,
    done: Vec<Operation>,
    is_writer: bool,
}

impl Worker {
    fn start(pod: &Pod, is_writer: bool, round: &str) -> Self {
        let mut shell = Shell::open(pod);
        shell.run("true");
        let asked = Instant::now();
        let uptime = shell.run(&format!("{NOW}; echo $now")).parse().unwrap();
        let between = [asked - TICK, Instant::now() + TICK];
        // The loop ends with the shell's input, and so with the test.
        shell.start(&format!("n=0; while kill -0 $$; do {round}; done & read -r _; exit"));
        Self { pod: pod.name.clone(), shell, between, uptime, done: Vec::new(), is_writer }
    }

    fn collect(&mut self) {
        for line in self.shell.lines.try_iter() {
            let mut words = line.split_whitespace();
            let Some(uptime) = words.next().and_then(|word| word.parse::<f64>().ok()) else { continue };
            let at =
                self.between[usize::from(self.is_writer)] + Duration::from_secs_f64(uptime - self.uptime);
            for (index, word) in words.enumerate() {
                let key = if self.is_writer { self.done.len() } else { index } as u64 % KEYS;
                let value = word.strip_suffix("/200").map(|value| value.parse().expect("a whole value"));
                self.done.push(Operation { key, value, at });
            }
        }
    }

    /// Whether its last turn over all the keys succeeded, and came after `moment`.
    fn is_well_since(&self, moment: Instant) -> bool {
        let turn = self.done.rchunks_exact(KEYS as usize).next();
        turn.is_some_and(|turn| {
            turn.iter().all(|operation| operation.value.is_some() && operation.at > moment)
        })
    }
}

pub struct Load {
    /// The writer comes first.
    workers: Vec<Worker>,
}

impl Load {
    /// Writes in the first pod, and reads in all.
    pub fn start(pods: &[Pod]) -> Self {
        let url = pods[0].url(&format!("load/$((n % {KEYS}))"));
        let write = format!(
            "said=$({CURL} -X PUT -d $n \"{url}\"); {NOW}; echo $now $n$said; n=$((n + 1)); sleep 0.1"
        );
        let mut load = Self { workers: vec![Worker::start(&pods[0], true, &write)] };
        load.advance();
        pods.iter().for_each(|pod| load.read_in(pod));
        load.advance();
        load
    }

    pub fn read_in(&mut self, pod: &Pod) {
        let url = pod.url(&format!("load/[0-{}]", KEYS - 1));
        self.workers.push(Worker::start(
            pod,
            false,
            &format!("{NOW}; echo $now $({CURL} \"{url}\"); sleep 0.4"),
        ));
    }

    /// Waits until every key has been written and read everywhere, from now on.
    #[track_caller]
    pub fn advance(&mut self) {
        self.advance_without(&[]);
    }

    /// The same, leaving out the readers in pods that are gone or out of reach.
    #[track_caller]
    pub fn advance_without(&mut self, pods: &[&str]) {
        for worker in self.workers.iter_mut().filter(|worker| !pods.contains(&worker.pod.as_str())) {
            // Readers wait for what the writer has just done.
            let now = Instant::now();
            wait_until(&format!("progress in {}", worker.pod), || {
                worker.collect();
                worker.is_well_since(now)
            });
        }
    }

    /// Panics at a stale read. Returns the pods with a failed read, and the number of failed writes.
    #[track_caller]
    pub fn finish(mut self) -> (Vec<String>, usize) {
        self.workers.iter_mut().for_each(Worker::collect);
        let (writer, readers) = self.workers.split_first().unwrap();
        // A write that failed may still take effect, at any time.
        let has_failed =
            |value: u64| writer.done.get(value as usize).is_some_and(|write| write.value.is_none());
        for reader in readers {
            for read in &reader.done {
                let Some(value) = read.value else { continue };
                let earlier = writer.done.iter().filter(|write| write.key == read.key && write.at < read.at);
                let newest = earlier.filter_map(|write| write.value).max();
                assert_eq!(value % KEYS, read.key, "{} read another key's value", reader.pod);
                assert!(
                    Some(value) >= newest || has_failed(value),
                    "{} read {value} after {newest:?} was written",
                    reader.pod
                );
            }
        }
        let failures =
            |worker: &Worker| worker.done.iter().filter(|operation| operation.value.is_none()).count();
        let reads: usize = readers.iter().map(|reader| reader.done.len()).sum();
        println!("{reads} reads and {} writes, {} of which failed", writer.done.len(), failures(writer));
        (readers.iter().filter(|it| failures(it) > 0).map(|it| it.pod.clone()).collect(), failures(writer))
    }

    #[track_caller]
    pub fn finish_with_no_failure(self) {
        assert_eq!(
            self.finish(),
            (Vec::new(), 0),
            "the pods with failed reads, and the number of failed writes"
        );
    }
}
