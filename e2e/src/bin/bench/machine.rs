//! What Linux says about this machine and its processes.

use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Result, bail, ensure};

/// One core for the servers, and another for the load.
#[derive(Clone, Copy)]
pub struct Cores {
    pub servers: usize,
    pub load: usize,
}

impl Cores {
    pub fn choose() -> Result<Self> {
        // Neighbouring numbers are often two threads of one core, and so are the two halves.
        match affinity::get()[..] {
            [servers, .., load] => Ok(Self { servers, load }),
            _ => bail!("the benchmarks need Linux and two cores"),
        }
    }
}

/// Confines this thread to one core until it is dropped. What the thread starts stays there.
pub struct Pinned(Vec<usize>);

impl Pinned {
    pub fn to(core: usize) -> Self {
        let before = affinity::get();
        affinity::set(&[core]);
        Self(before)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        affinity::set(&self.0);
    }
}

#[cfg(target_os = "linux")]
mod affinity {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    pub fn get() -> Vec<usize> {
        let allowed = sched_getaffinity(None).expect("this thread's cores");
        (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
    }

    pub fn set(cores: &[usize]) {
        let mut allowed = CpuSet::new();
        cores.iter().for_each(|&core| allowed.set(core));
        sched_setaffinity(None, &allowed).expect("cores that this thread may use");
    }
}

/// Lets the workspace build elsewhere. With no cores to choose from, the command stops at once.
#[cfg(not(target_os = "linux"))]
mod affinity {
    pub fn get() -> Vec<usize> {
        Vec::new()
    }

    pub fn set(_: &[usize]) {}
}

/// A cgroup that limits memory as a container's does, the page cache included.
pub struct MemoryLimit {
    folder: tempfile::TempDir,
    bytes: u64,
}

impl MemoryLimit {
    pub fn new(bytes: u64) -> Self {
        let is_v1 = Path::new("/sys/fs/cgroup/memory").is_dir();
        let (parent, file) = if is_v1 {
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")
        } else {
            ("/sys/fs/cgroup", "memory.max")
        };
        let folder =
            tempfile::Builder::new().prefix("coopcache-bench-").disable_cleanup(true).tempdir_in(parent);
        let folder = folder.expect("a cgroup, which takes root");
        fs::write(folder.path().join(file), bytes.to_string()).expect("a memory limit");
        Self { folder, bytes }
    }

    /// Moves a process and its children in.
    pub fn confine(&self, parent: u32) {
        for pid in family(&[parent]) {
            fs::write(self.folder.path().join("cgroup.procs"), pid.to_string())
                .expect("a process that moves");
        }
    }

    pub fn peak_share(&self) -> f64 {
        let peak = |file| fs::read_to_string(self.folder.path().join(file)).ok()?.trim().parse::<f64>().ok();
        peak("memory.peak").or_else(|| peak("memory.max_usage_in_bytes")).expect("a peak") / self.bytes as f64
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        fs::remove_dir(self.folder.path()).ok();
    }
}

pub fn require(tool: &str) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_found = env::split_paths(&path).any(|folder| folder.join(tool).is_file());
    ensure!(is_found, "{tool} is not on PATH: install it, or name scenarios that do without it");
    Ok(())
}

pub fn describe() -> String {
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let (cores, kernel) = (affinity::get().len(), read("/proc/sys/kernel/osrelease"));
    let congestion = read("/proc/sys/net/ipv4/tcp_congestion_control");
    format!("{cores} cores of {}, Linux {kernel}, TCP {congestion}", model.unwrap_or(env::consts::ARCH))
}

pub fn load_average() -> String {
    read("/proc/loadavg").split(' ').next().unwrap_or_default().into()
}

/// These processes and their children.
fn family(parents: &[u32]) -> impl Iterator<Item = u32> {
    numbered("/proc").filter(|pid| {
        let stat = read(&format!("/proc/{pid}/stat"));
        let parent = stat.rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(1)?.parse().ok());
        parents.contains(pid) || parent.is_some_and(|parent| parents.contains(&parent))
    })
}

/// The bytes that a process has had written to storage.
pub fn bytes_written(pid: u32) -> f64 {
    let io = read(&format!("/proc/{pid}/io"));
    io.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok()).expect("a count of bytes")
}

/// The most bytes that a process has had resident.
pub fn peak_resident(pid: u32) -> u64 {
    let status = read(&format!("/proc/{pid}/status"));
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    peak.and_then(|kib| kib.trim().parse::<u64>().ok()).expect("a peak") << 10
}

/// The user and system time of these processes and their children, to the nanosecond.
pub fn cpu_time(parents: &[u32]) -> Duration {
    let threads = family(parents).flat_map(|pid| {
        numbered(&format!("/proc/{pid}/task"))
            .map(move |id| read(&format!("/proc/{pid}/task/{id}/schedstat")))
    });
    Duration::from_nanos(threads.filter_map(|stat| stat.split(' ').next()?.parse::<u64>().ok()).sum())
}

fn numbered(folder: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// Empty if the file is not there, as when its process has just ended.
fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}
