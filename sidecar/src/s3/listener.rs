//! Accepts connections, closes idle ones, and drains them at shutdown.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use coopcache_mesh::Member;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::activity::Activity;
use super::connection;
use super::exchange::FrontDoor;
use super::metrics::Metrics;
use super::refusal::Refusal;
use super::response::ResponseMode;
use super::staging::Uploads;
use crate::hub::Hub;
use crate::origin::OriginClient;

const MAX_CONNECTIONS: usize = 2048;
/// A connection that two sweeps in a row find waiting for the same request is closed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(150);
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

type Connections = HashMap<Id, (Arc<Activity>, AbortHandle)>;

fn sweep(connections: &Connections) {
    connections.values().filter(|(activity, _)| activity.sweep()).for_each(|(_, task)| task.abort());
}

/// Closes the connection that has been idle longest. Returns false if all are busy.
fn make_way(connections: &mut Connections) -> bool {
    loop {
        let idle = connections.iter().filter_map(|(id, (activity, _))| Some((activity.idle_since()?, *id)));
        let Some((_, id)) = idle.min_by_key(|&(since, _)| since) else { return false };
        if let Some((_, task)) = connections.get(&id).filter(|(activity, _)| activity.close_if_idle()) {
            task.abort();
            connections.remove(&id);
            return true;
        }
    }
}

/// Tells a client that is over the limit, if that takes no waiting.
fn reject_over_limit(door: &FrontDoor, socket: &TcpStream) {
    let refusal = Refusal::slow_down(format!("The sidecar serves at most {MAX_CONNECTIONS} connections."));
    door.metrics.refused(refusal.code);
    let mut answer = Vec::new();
    refusal.render(&mut answer, ResponseMode::default());
    _ = SockRef::from(socket).send(&answer);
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
    serve_with_hub(listener, member, origin, None, metrics, shutdown).await;
}

/// As [`serve`], with the hub's API under `/_hf`.
pub(crate) async fn serve_with_hub(
    listener: TcpListener,
    member: Member,
    origin: Arc<OriginClient>,
    hub: Option<Arc<Hub>>,
    metrics: Arc<Metrics>,
    shutdown: CancellationToken,
) {
    // Loopback has no congestion to control, and a node's default of BBR would pace every answer.
    #[cfg(target_os = "linux")]
    if let Err(error) = SockRef::from(&listener).set_tcp_congestion(b"reno") {
        tracing::debug!(%error, "cannot choose the S3 port's congestion control");
    }
    let uploads = Uploads::default();
    tokio::spawn(uploads.expire());
    origin.count_by_rule(metrics.by_rule.clone());
    let (by_rule, followed) = (metrics.by_rule.clone(), member.clone());
    let _following = AbortOnDropHandle::new(tokio::spawn(async move { by_rule.follow(&followed).await }));
    let door = Arc::new(FrontDoor {
        member,
        origin,
        hub,
        metrics,
        uploads,
        access: Default::default(),
        parts: Default::default(),
        draining: AtomicBool::new(false),
    });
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
                Ok((socket, _)) if connections.len() >= MAX_CONNECTIONS && !make_way(&mut connections) => {
                    reject_over_limit(&door, &socket);
                }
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
