//! Accepts connections, closes idle ones, and drains them at shutdown.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;

use coopcache_mesh::Member;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::{Door, Metrics, connection};
use crate::origin::OriginClient;

pub const MAX_CONNECTIONS: usize = 2048;
/// A connection that two sweeps in a row find waiting for the same request is closed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(150);
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

const WAITING: u8 = 0;
const SWEPT_ONCE: u8 = 1;
const BUSY: u8 = 2;
const CLOSED: u8 = 3;

/// Whether a connection is between requests. The listener looks at it from outside, so that a
/// request need not set a timer or listen for shutdown.
#[derive(Default)]
pub struct Activity(AtomicU8);

impl Activity {
    /// Returns false if the listener has closed the connection.
    pub fn begin(&self) -> bool {
        self.0.swap(BUSY, SeqCst) != CLOSED
    }

    pub fn end(&self) {
        self.0.store(WAITING, SeqCst);
    }

    /// Ages a waiting connection, and returns whether it is to be closed.
    fn sweep(&self) -> bool {
        let older = |state| match state {
            WAITING => Some(SWEPT_ONCE),
            SWEPT_ONCE => Some(CLOSED),
            _ => None,
        };
        self.0.fetch_update(SeqCst, SeqCst, older) == Ok(SWEPT_ONCE)
    }
}

type Connections = HashMap<Id, (Arc<Activity>, AbortHandle)>;

fn sweep(connections: &Connections) {
    connections.values().filter(|(activity, _)| activity.sweep()).for_each(|(_, task)| task.abort());
}

/// Serves S3 until `shutdown`, then returns once the requests in flight have been answered.
/// Dropping the future breaks them off, which is how the caller sets a deadline.
pub async fn serve(
    listener: TcpListener,
    member: Member,
    origin: Arc<OriginClient>,
    metrics: Arc<Metrics>,
    shutdown: CancellationToken,
) {
    // Loopback has no congestion to control, and a node's default of BBR would pace every answer.
    #[cfg(target_os = "linux")]
    if let Err(error) = socket2::SockRef::from(&listener).set_tcp_congestion(b"reno") {
        tracing::debug!(%error, "cannot choose the S3 port's congestion control");
    }
    let door = Arc::new(Door { member, origin, metrics, draining: AtomicBool::new(false) });
    let mut tasks = JoinSet::new();
    let mut connections = Connections::new();
    let mut sweeps = tokio::time::interval(SWEEP_INTERVAL);
    sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            () = shutdown.cancelled() => break,
            Some(ended) = tasks.join_next_with_id() => {
                connections.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            _ = sweeps.tick() => sweep(&connections),
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) if connections.len() >= MAX_CONNECTIONS => connection::turn_away(&door, &socket),
                Ok((socket, _)) => {
                    let activity = Arc::new(Activity::default());
                    let task = tasks.spawn(connection::serve(door.clone(), socket, activity.clone()));
                    connections.insert(task.id(), (activity, task));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection on the S3 port");
                    tokio::time::sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
                }
            },
        }
        door.metrics.set_connections(connections.len());
    }
    drop(listener);
    // A connection that is busy during both sweeps sees the flag once it has finished.
    door.draining.store(true, SeqCst);
    sweep(&connections);
    sweep(&connections);
    while tasks.join_next().await.is_some() {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_connection_that_waits_through_two_sweeps_is_closed() {
        let activity = Activity::default();
        assert!(!activity.sweep());
        assert!(activity.begin());
        assert!(!activity.sweep() && !activity.sweep() && !activity.sweep());
        activity.end();
        assert!(!activity.sweep());
        assert!(activity.sweep());
        assert!(!activity.begin());
    }
}
