//! Runs every process's tasks on one thread, in virtual time and in an order that a seed decides.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use coopcache_mesh::Moment;
use coopcache_mesh::host::Runtime;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::Dice;

/// This many polls with no time passing is a livelock.
const MAX_POLLS_AT_ONCE: u64 = 2_000_000;
const MILLION: u128 = 1_000_000;

/// Numbers the processes of a world.
pub type Pid = usize;

/// The process that stands for all that is outside the ring. It never fails, and its clock is true.
pub const OUTSIDE: Pid = 0;

thread_local! {
    static RUNNING: Cell<(Duration, Pid)> = const { Cell::new((Duration::ZERO, OUTSIDE)) };
}

/// The true time and the process of the task that this thread is running, for a log.
pub fn running() -> (Duration, Pid) {
    RUNNING.get()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Running,
    Paused,
    Dead,
}

pub struct Executor {
    inner: Mutex<Inner>,
    dice: Dice,
}

#[derive(Default)]
struct Inner {
    now: Duration,
    /// The life of each process, and its tasks that were woken while it was paused.
    processes: Vec<(Life, Vec<u64>)>,
    tasks: BTreeMap<u64, Task>,
    ready: Vec<u64>,
    timers: BTreeMap<(Duration, u64), Waker>,
    /// Numbers tasks and timers. Zero is the main task.
    serial: u64,
    digest: u64,
}

struct Task {
    pid: Pid,
    /// Taken out while it is polled.
    work: Option<(BoxFuture<'static, ()>, Waker)>,
}

struct TaskWaker(Weak<Executor>, u64);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(executor) = self.0.upgrade() {
            executor.inner.lock().ready.push(self.1);
        }
    }
}

impl Executor {
    pub fn new(dice: Dice) -> Arc<Self> {
        let inner = Inner { processes: vec![(Life::Running, Vec::new())], ..Inner::default() };
        Arc::new(Self { inner: Mutex::new(inner), dice })
    }

    /// The true time since the start.
    pub fn now(&self) -> Duration {
        self.inner.lock().now
    }

    /// A digest of which task ran when. Two runs with the same one took the same course.
    pub fn digest(&self) -> u64 {
        self.inner.lock().digest
    }

    /// A new process, whose clock ticks `rate` times in a million true ticks.
    pub fn start_process(self: &Arc<Self>, rate: u32) -> Arc<Process> {
        let zero = 1_000_000_000_000 + self.dice.below(1_000_000_000) as u64 * 1000;
        let mut inner = self.inner.lock();
        inner.processes.push((Life::Running, Vec::new()));
        Arc::new(Process { executor: self.clone(), pid: inner.processes.len() - 1, zero, rate: rate.into() })
    }

    pub fn life(&self, pid: Pid) -> Life {
        self.inner.lock().processes[pid].0
    }

    /// Pauses, resumes or kills a process. The dead stay dead.
    pub fn set_life(&self, pid: Pid, life: Life) {
        let inner = &mut *self.inner.lock();
        let (state, parked) = &mut inner.processes[pid];
        if *state != Life::Dead {
            *state = life;
            inner.ready.append(parked);
        }
        if life == Life::Dead {
            inner.ready.extend(inner.tasks.iter().filter(|(_, task)| task.pid == pid).map(|(&id, _)| id));
        }
    }

    /// A process can be stopped in the middle of a poll. This keeps it from acting until it resumes.
    pub async fn running(&self, pid: Pid) {
        std::future::poll_fn(|context| match self.life(pid) {
            Life::Running => Poll::Ready(()),
            _ => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
        })
        .await;
    }

    pub fn spawn(self: &Arc<Self>, pid: Pid, future: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(pid, Box::pin(future));
    }

    fn spawn_boxed(self: &Arc<Self>, pid: Pid, future: BoxFuture<'static, ()>) {
        let mut inner = self.inner.lock();
        inner.serial += 1;
        let id = inner.serial;
        let waker = Arc::new(TaskWaker(Arc::downgrade(self), id)).into();
        inner.tasks.insert(id, Task { pid, work: Some((future, waker)) });
        inner.ready.push(id);
    }

    pub fn sleep(self: &Arc<Self>, duration: Duration) -> Sleep {
        self.sleep_until(self.now().saturating_add(duration))
    }

    pub fn sleep_until(self: &Arc<Self>, until: Duration) -> Sleep {
        Sleep { executor: self.clone(), until, timer: None }
    }

    /// Runs all processes until `main` ends.
    ///
    /// # Panics
    /// On a deadlock or a livelock.
    pub fn block_on<T>(self: &Arc<Self>, main: impl Future<Output = T>) -> T {
        let mut main = pin!(main);
        let waker = Waker::from(Arc::new(TaskWaker(Arc::downgrade(self), 0)));
        waker.wake_by_ref();
        let mut polls = 0;
        loop {
            polls += 1;
            assert!(polls < MAX_POLLS_AT_ONCE, "livelock: tasks run on while no time passes");
            match self.next_ready() {
                Some(0) => {
                    RUNNING.set((self.now(), OUTSIDE));
                    if let Poll::Ready(output) = main.as_mut().poll(&mut Context::from_waker(&waker)) {
                        return output;
                    }
                }
                Some(id) => self.poll(id),
                None if self.fire_timer() => polls = 0,
                None => {}
            }
        }
    }

    fn next_ready(&self) -> Option<u64> {
        let mut inner = self.inner.lock();
        let id = match inner.ready.len() {
            0 | 1 => inner.ready.pop()?,
            ready => inner.ready.swap_remove(self.dice.below(ready)),
        };
        inner.digest =
            (inner.digest ^ id ^ inner.now.as_nanos() as u64).wrapping_mul(0x100_0000_01b3).rotate_left(9);
        Some(id)
    }

    /// True if that took time.
    fn fire_timer(&self) -> bool {
        let mut inner = self.inner.lock();
        let ((time, _), waker) = inner.timers.pop_first().expect("deadlock: no task can ever run again");
        let before = std::mem::replace(&mut inner.now, time);
        drop(inner);
        waker.wake();
        time > before
    }

    // Futures are polled and dropped outside the lock, since both may wake and spawn.
    fn poll(&self, id: u64) {
        let (life, work) = {
            let inner = &mut *self.inner.lock();
            let Some(task) = inner.tasks.get_mut(&id) else { return };
            let (life, parked) = &mut inner.processes[task.pid];
            if *life == Life::Paused {
                return parked.push(id);
            }
            RUNNING.set((inner.now, task.pid));
            (*life, task.work.take())
        };
        let Some((mut future, waker)) = work else { return };
        let waits =
            life == Life::Running && future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending();
        let mut inner = self.inner.lock();
        match inner.tasks.get_mut(&id).filter(|_| waits) {
            Some(task) => task.work = Some((future, waker)),
            None => drop(inner.tasks.remove(&id)),
        }
    }

    /// Drops all tasks, which hold the world that holds them.
    pub fn shut_down(&self) {
        loop {
            let tasks = std::mem::take(&mut self.inner.lock().tasks);
            if tasks.is_empty() {
                return;
            }
        }
    }
}

/// Ends at a true time.
pub struct Sleep {
    executor: Arc<Executor>,
    until: Duration,
    timer: Option<u64>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Self { executor, until, timer } = self.get_mut();
        let mut inner = executor.inner.lock();
        if inner.now >= *until {
            return Poll::Ready(());
        }
        inner.serial += u64::from(timer.is_none());
        let key = (*until, *timer.get_or_insert(inner.serial));
        let replaced = inner.timers.insert(key, context.waker().clone());
        drop(inner);
        drop(replaced);
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        let waker =
            self.timer.and_then(|timer| self.executor.inner.lock().timers.remove(&(self.until, timer)));
        drop(waker);
    }
}

/// One process's clock and tasks.
pub struct Process {
    executor: Arc<Executor>,
    pub pid: Pid,
    zero: u64,
    rate: u128,
}

impl Process {
    pub fn life(&self) -> Life {
        self.executor.life(self.pid)
    }
}

impl Runtime for Process {
    fn now(&self) -> Moment {
        Moment(self.zero + (self.executor.now().as_nanos() * self.rate / MILLION) as u64)
    }

    fn sleep_until(&self, moment: Moment) -> BoxFuture<'static, ()> {
        let nanos = (u128::from(moment.0.saturating_sub(self.zero)) * MILLION).div_ceil(self.rate);
        Box::pin(self.executor.sleep_until(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.executor.spawn_boxed(self.pid, task);
    }
}
