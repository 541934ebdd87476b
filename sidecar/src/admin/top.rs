//! `/top`: what every member has done so far. It names prefixes, so members are asked over the peers'
//! link, and only a caller on loopback is told.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_mesh::view::MemberInfo;
use coopcache_mesh::{Activity, MemberId};
use http::{Request, StatusCode};
use hyper::body::Incoming;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::commands::json_body;
use super::explain::name;
use super::unflushed::json;
use super::{Answer, State, text};
use crate::hot::Window;
use crate::parts::Parts;
use crate::s3::Served;

const PATIENCE: Duration = Duration::from_secs(2);
const MAX_READING: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub struct Survey {
    pub cache: String,
    /// Of the member that asked.
    pub state: State,
    pub members: Vec<Surveyed>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Surveyed {
    pub id: MemberId,
    pub name: String,
    pub reading: Result<Reading, Absence>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Absence {
    OtherRelease,
    Silent,
}

/// One member's words. They are JSON with defaults, so that a release can add to them.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Reading {
    /// By the member's own clock, so that a slow answer does not skew a rate.
    pub uptime_seconds: f64,
    pub traffic: Traffic,
    pub memory: Space,
    pub disk: Space,
    pub hot: Window,
}

/// Counts since the member started, of the store and the hub together.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Traffic {
    pub local: f64,
    pub remote: f64,
    pub miss: f64,
    pub bypass: f64,
    pub sent_bytes: f64,
    pub origin_requests: f64,
    pub origin_bytes: f64,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Space {
    pub used: f64,
    pub size: f64,
}

/// Has the member answer those who survey the ring.
pub fn answer_peers(parts: &Arc<Parts>) {
    let (weak, started) = (Arc::downgrade(parts), Instant::now());
    parts.member.describe_activity_with(move || {
        let words = weak.upgrade().and_then(|parts| serde_json::to_vec(&read(&parts, started)).ok());
        words.unwrap_or_default().into()
    });
}

fn read(parts: &Parts, started: Instant) -> Reading {
    let samples = [parts.member.samples(), parts.origin.samples(), parts.stores.hub.samples()].concat();
    let sum = |names: &[&str]| samples.iter().filter(|it| names.contains(&it.name)).map(|it| it.value).sum();
    let reads = |served| parts.front_door.reads(served) as f64;
    Reading {
        uptime_seconds: started.elapsed().as_secs_f64(),
        traffic: Traffic {
            local: reads(Served::Local),
            remote: reads(Served::Remote),
            miss: reads(Served::Miss),
            bypass: reads(Served::Bypass),
            sent_bytes: parts.front_door.sent_bytes() as f64,
            origin_requests: sum(&["origin_requests_total", "hub_upstream_requests_total"]),
            origin_bytes: sum(&["origin_bytes_total", "hub_fetched_bytes_total"]),
        },
        memory: Space {
            used: sum(&["block_bytes", "memory_used_bytes"]),
            size: sum(&["memory_budget_bytes"]),
        },
        disk: Space { used: sum(&["disk_used_bytes"]), size: sum(&["disk_size_bytes"]) },
        hot: parts.front_door.hot.look(Instant::now()),
    }
}

pub(super) async fn run(parts: &Parts, request: Request<Incoming>) -> Answer {
    if let Err((status, why)) = json_body::<IgnoredAny>(request, "send {}").await {
        return text(status, &why);
    }
    let Some(state) = parts.member.membership().ring_state() else {
        return text(StatusCode::SERVICE_UNAVAILABLE, "this member has not joined");
    };
    let view = &state.ring.view;
    let surveyed = |(member, activity): (&MemberInfo, Activity)| Surveyed {
        id: member.id,
        name: name(view, member),
        reading: match activity {
            Activity::Silent => Err(Absence::Silent),
            Activity::Told(words) if words.is_empty() => Err(Absence::Silent),
            Activity::Told(words) if words.len() <= MAX_READING => {
                serde_json::from_slice(&words).map_err(|_| Absence::OtherRelease)
            }
            Activity::Told(_) | Activity::NotUnderstood => Err(Absence::OtherRelease),
        },
    };
    let members =
        view.members.iter().zip(parts.member.activities(view, PATIENCE).await).map(surveyed).collect();
    json(&Survey { cache: parts.cache.clone(), state: State::of(parts), members })
}
