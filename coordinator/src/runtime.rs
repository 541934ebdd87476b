//! The real clock, and tokio's tasks.

use std::time::Duration;

use coopcache_mesh::Moment;
use coopcache_mesh::host::Runtime;
use futures::future::BoxFuture;
use rustix::time::{ClockId, clock_gettime};

/// Leases must run out while a machine is suspended, which Linux's monotonic clock does not count.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

/// Keeps readings well above zero on a machine that has just booted.
const HEAD_START: Duration = Duration::from_secs(365 * 24 * 3600);

/// Spawns on the tokio runtime that it is called from.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokioRuntime;

impl Runtime for TokioRuntime {
    fn now(&self) -> Moment {
        let reading = clock_gettime(CLOCK);
        Moment(reading.tv_sec as u64 * 1_000_000_000 + reading.tv_nsec as u64) + HEAD_START
    }

    fn sleep_until(&self, moment: Moment) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(moment.since(self.now())))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }
}
