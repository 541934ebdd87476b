//! What the process asks of the operating system: threads, ports, signals and a place to log.

use std::io::{self, IsTerminal, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;

use anyhow::{Context, Result, anyhow};
use coopcache_mesh::counters::Sample;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// With no CPU limit, a large node would give every sidecar a thread for each of its cores.
const MAX_DEFAULT_THREADS: usize = 16;

/// A runtime with `threads`, or with as many as the cgroup's CPU limit and the affinity allow.
pub fn runtime(threads: Option<NonZeroUsize>) -> Result<Runtime> {
    let allowed = || std::thread::available_parallelism().map_or(1, usize::from).min(MAX_DEFAULT_THREADS);
    let mut builder = match threads.map_or_else(allowed, usize::from) {
        1 => Builder::new_current_thread(),
        threads => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
            builder
        }
    };
    builder.max_blocking_threads(8).enable_all().build().context("cannot start threads")
}

/// Logs to standard error: text for a terminal, and otherwise one JSON object a line.
pub fn start_logging(filter: Targets) {
    let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let layer = if io::stderr().is_terminal() {
        layer.with_target(false).boxed()
    } else {
        layer.json().flatten_event(true).boxed()
    };
    tracing_subscriber::registry().with(layer).with(filter).init();
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone, as `head` does.
pub fn say(line: impl std::fmt::Display) {
    writeln!(io::stdout(), "{line}").ok();
}

/// Keeps glibc's heap close to what is in use. Call before any thread starts.
pub fn tune_allocator() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (setting, value) in [
        // A block freed in one thread's heap is no use to the others: eight nearly double the resident size.
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, coopcache_mesh::buffers::LARGE as i32),
        // Half of what Linux allows a process by default. Further buffers come from the heap.
        (libc::M_MMAP_MAX, 32_768),
        // With the threshold fixed, glibc would shrink the heap for every 128 KiB that is freed.
        (libc::M_TRIM_THRESHOLD, 2 << 20),
    ] {
        #[expect(unsafe_code, reason = "the allocator has no safe interface")]
        // SAFETY: the call takes two numbers, and no other thread is allocating yet.
        unsafe {
            libc::mallopt(setting, value);
        }
    }
}

/// Keeps the heap's free pages to a small part of `budget` while blocks move off it.
pub fn trim_heap_within(budget: u64) {
    coopcache_mesh::buffers::trim_heap_every((budget / 32).max(4 << 20), trim_heap);
}

/// Gives the heap's free pages back to the kernel.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[expect(unsafe_code, reason = "the allocator has no safe interface")]
    // SAFETY: the call takes a number and the allocator's own lock, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has the kernel map a new block's pages in one call, which costs a quarter less than a fault for each.
pub fn prefault_blocks() {
    #[cfg(target_os = "linux")]
    coopcache_mesh::buffers::prefault_with(|buffer| {
        let page = rustix::param::page_size();
        let skipped = buffer.as_ptr().align_offset(page).min(buffer.len());
        let (pages, advice) = (&mut buffer[skipped..], rustix::mm::Advice::LinuxPopulateWrite);
        #[expect(unsafe_code, reason = "other advice to the same call can discard memory")]
        // SAFETY: the pages lie within the buffer, and this advice changes none of their bytes.
        // A kernel before 5.14 refuses it, and the pages then fault as they are written.
        let _ = unsafe { rustix::mm::madvise(pages.as_mut_ptr().cast(), pages.len() / page * page, advice) };
    });
}

pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

pub fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").or_else(|_| std::env::var("HOSTNAME"));
    name.map_or_else(|_| "localhost".into(), |name| name.trim().into())
}

/// Listens on `address`, which the user chose with `flag`. `[::]` covers IPv4 too.
pub fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let without_ipv6 = |error: io::Error| match address.ip() == Ipv6Addr::UNSPECIFIED {
        true => bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        false => Err(error),
    };
    let bound = bind(address).or_else(|error| match error.kind() {
        io::ErrorKind::AddrInUse => Err(error),
        _ => without_ipv6(error),
    });
    bound.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => anyhow!(
            "cannot listen on {address}: the port is already in use. Stop what holds it, or choose another \
             with {flag}"
        ),
        _ => anyhow!("cannot listen on {address}: {error}. Choose another address with {flag}"),
    })
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    TcpListener::from_std(socket.into())
}

/// SIGTERM and SIGINT, caught from the moment that this is made.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn catch() -> Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }

    /// Waits for SIGINT alone: someone at a terminal who will not wait.
    pub async fn interrupt(&mut self) {
        self.0[1].recv().await;
    }
}

/// Resident memory that no file backs, so that the kernel cannot reclaim it.
pub fn anonymous_bytes() -> u64 {
    let [resident, shared] = resident_and_shared();
    resident.saturating_sub(shared)
}

fn resident_and_shared() -> [u64; 2] {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = |field| statm.split(' ').nth(field).and_then(|pages| pages.parse::<u64>().ok());
    [1, 2].map(|field| pages(field).unwrap_or(0) * rustix::param::page_size() as u64)
}

/// Memory and open files read as zero on a system that has no `/proc`.
pub fn samples() -> Vec<Sample> {
    let cpu = clock_gettime(ClockId::ProcessCPUTime);
    let [resident, _] = resident_and_shared();
    let files = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    let runtime = tokio::runtime::Handle::current().metrics();
    vec![
        Sample::gauge(
            "process_cpu_seconds_total",
            "CPU time that the process has used.",
            cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9,
        ),
        Sample::gauge("process_resident_memory_bytes", "The process's resident memory.", resident as f64),
        Sample::gauge("process_open_fds", "Open files and sockets.", files as f64),
        Sample::gauge("process_worker_threads", "Threads that serve requests.", runtime.num_workers() as f64),
        Sample::gauge(
            "process_tasks",
            "Asynchronous tasks that have not ended.",
            runtime.num_alive_tasks() as f64,
        ),
    ]
}
