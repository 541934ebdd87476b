//! Each condition, with a reason for programs and a message that tells a person what to do.

use std::collections::BTreeSet;

use coopcache_coordinator::Snapshot;
use coopcache_mesh::feature::HUB;
use coopcache_mesh::membership::Report;
use coopcache_mesh::spec::{CacheSpec, FaultTolerance, Keep, Zones};
use coopcache_mesh::{MemberId, PodId};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use super::releases::pods_without;
use super::{NoRing, Observed, Rollout, zones};
use crate::nodes::ZONE_LABEL;
use crate::pods::PodFacts;
use crate::resource::CACHE_LABEL;
use crate::workload::Kind;

pub const KINDS: [&str; 10] = [
    "Ready",
    "OriginReachable",
    "PodsCurrent",
    "WritesDelayed",
    "Preloaded",
    "DedicatedAvailable",
    "FeaturesInForce",
    "DisksHealthy",
    "PinsFit",
    "ZonesSeparate",
];
/// The reasons for a false condition that time alone puts right.
pub const TRANSIENT_REASONS: [&str; 4] = ["Loading", "Starting", "Draining", "MembersChanging"];
const ONLY_CLIENTS: &str = "every member is a client, so nothing is cached: add dedicated members, or take the annotation coopcache.io/role off some pods";
const MAX_NAMES: usize = 5;
/// The most that an Event's note may hold is 1 kB.
const MAX_MESSAGE_BYTES: usize = 1000;
const MAX_PROBLEM_BYTES: usize = 140;
/// How long a running sidecar may take to join before the status names it.
const JOIN_SECONDS: i64 = 30;

#[derive(Clone)]
struct Finding {
    /// `None` when it cannot be known.
    holds: Option<bool>,
    reason: &'static str,
    message: String,
}

fn yes(reason: &'static str, message: impl Into<String>) -> Finding {
    Finding { holds: Some(true), reason, message: message.into() }
}

fn no(reason: &'static str, message: impl Into<String>) -> Finding {
    Finding { holds: Some(false), reason, message: message.into() }
}

fn no_members() -> Finding {
    Finding { holds: None, reason: "NoMembers", message: "no member is running".into() }
}

fn no_homes(ring: &Snapshot) -> Finding {
    if ring.view.members.is_empty() {
        no_members()
    } else {
        Finding { message: ONLY_CLIENTS.into(), ..no_members() }
    }
}

/// The messages of the faults that have one, under the reason of the first.
fn all_of(faults: impl IntoIterator<Item = (&'static str, Option<String>)>) -> Option<Finding> {
    let (reasons, messages): (Vec<_>, Vec<_>) =
        faults.into_iter().filter_map(|(reason, message)| Some((reason, message?))).unzip();
    Some(no(reasons.first()?, messages.join("; ")))
}

pub fn all(seen: &Observed) -> Vec<Condition> {
    let (ring, spec) = (seen.ring.ok(), seen.spec.ok());
    let mut findings = [
        Some(ready(seen)),
        ring.map(|ring| origin(seen, ring)),
        ring.map(|ring| pods(seen, ring)),
        ring.and_then(|ring| writes(seen, ring)),
        ring.zip(spec).and_then(|(ring, spec)| preload(seen, ring, spec)),
        ring.zip(spec).and_then(|(ring, spec)| dedicated(seen, ring, spec)),
        ring.map(|ring| features(seen, ring)),
        ring.and_then(|ring| disks(seen, ring)),
        ring.and_then(|ring| pins(seen, ring)),
        ring.and_then(|ring| separate_zones(seen, ring)),
    ];
    // `kubectl get` shows only this message, and Ready is true through most kinds of trouble.
    let is_false =
        |(_, finding): &(&str, &Option<Finding>)| finding.as_ref().is_some_and(|it| it.holds == Some(false));
    let others = names(KINDS.into_iter().zip(&findings).filter(is_false).map(|(kind, _)| kind.into()));
    if let (Some(ready), Some(others)) = (findings[0].as_mut().filter(|it| it.holds == Some(true)), others) {
        ready.message += &format!("; see {others}");
    }
    let condition = |kind: &str, Finding { holds, reason, mut message }| {
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Condition {
            type_: kind.into(),
            status: holds.map_or("Unknown", |holds| if holds { "True" } else { "False" }).into(),
            reason: reason.into(),
            message,
            observed_generation: seen.generation,
            last_transition_time: Time(seen.now),
        }
    };
    KINDS.into_iter().zip(findings).filter_map(|(kind, finding)| Some(condition(kind, finding?))).collect()
}

/// Such as `a, b, c, d, e and 3 more`, or `None` for nobody.
fn names(names: impl IntoIterator<Item = String>) -> Option<String> {
    let names: BTreeSet<_> = names.into_iter().collect();
    let shown = names.iter().take(MAX_NAMES).map(String::as_str).collect::<Vec<_>>().join(", ");
    match names.len() {
        0 => None,
        1..=MAX_NAMES => Some(shown),
        count => Some(format!("{shown} and {} more", count - MAX_NAMES)),
    }
}

impl Observed<'_> {
    fn describe(&self, member: MemberId) -> String {
        match self.pods.get(&member.pod) {
            Some(pod) => pod.describe(),
            None => format!("the deleted pod {}", member.pod),
        }
    }

    /// The members that report an error, and the first such error.
    fn reported_error(&self, ring: &Snapshot, error: impl Fn(&Report) -> Option<&String>) -> Option<String> {
        let errors = || ring.reports.iter().filter_map(|(member, report)| Some((*member, error(report)?)));
        let (_, first) = errors().next()?;
        Some(format!("{first} (reported by {})", names(errors().map(|(member, _)| self.describe(member)))?))
    }
}

fn is_heard(ring: &Snapshot, pod: PodId) -> bool {
    ring.reports.iter().any(|(member, _)| member.pod == pod && ring.view.member(*member).is_some())
}

fn ready(seen: &Observed) -> Finding {
    let ring = match (seen.spec, seen.ring) {
        (Err(error), Ok(_)) => {
            return no("InvalidSpec", format!("{error}; the last valid spec stays in force"));
        }
        (Err(error), Err(_)) => return no("InvalidSpec", error.to_string()),
        (Ok(_), Err(NoRing::Store(error))) => {
            return no("CoordinatorFailed", format!("the operator cannot start the ring: {error}"));
        }
        (Ok(_), Err(NoRing::Predecessor | NoRing::InvalidSpec)) => {
            let cause = "a deleted cache of this name is still flushing";
            return no(
                "WaitingForPredecessor",
                format!("{cause}: if this lasts, see the logs of its sidecars"),
            );
        }
        (Ok(_), Ok(ring)) => ring,
    };
    if let Some(silent) = names(ring.waiting_on.iter().map(|&member| seen.describe(member))) {
        let fix = "if a node is gone for good, delete the Node or force-delete its pods";
        return no("WaitingOnSilentMember", format!("some writes wait for {silent}: {fix}"));
    }
    match origin(seen, ring) {
        finding if finding.holds == Some(false) => finding,
        _ if ring.view.members.is_empty() => {
            yes("NoMembers", format!("pods join with the label {CACHE_LABEL}"))
        }
        _ if ring.view.homes().next().is_none() => yes("Serving", ONLY_CLIENTS),
        _ => yes("Serving", "the ring is serving"),
    }
}

/// About the hub too, which is an origin of another kind.
fn origin(seen: &Observed, ring: &Snapshot) -> Finding {
    let spec = &ring.view.spec;
    let secret = spec.origin.credentials.secret_name.as_ref();
    // The operator may not read Secrets, so it learns of a missing one only from a member's advice.
    let asks_for_secret =
        |error: &str| secret.is_some_and(|name| error.contains(&format!("create the Secret {name:?}")));
    let is_about_hub = |error: &str| error.starts_with("the hub");
    let reported = |wanted: &dyn Fn(&str) -> bool| {
        seen.reported_error(ring, |report| report.origin_error.as_ref().filter(|error| wanted(error)))
    };
    // The hub comes last, since its trouble puts no write at risk.
    let faults = [
        ("SecretMissing", reported(&|error| asks_for_secret(error) && !is_about_hub(error))),
        ("OriginUnreachable", reported(&|error| !is_about_hub(error))),
        ("FlushRefused", seen.reported_error(ring, |report| report.flush_error.as_ref())),
        ("SecretMissing", reported(&|error| error.starts_with("the hub's token is missing"))),
        ("HubUnreachable", reported(&is_about_hub)),
    ];
    let sources = match &spec.hugging_face {
        None => "the origin",
        Some(_) if spec.origin.is_none() => "the hub",
        Some(_) => "the origin or the hub",
    };
    match faults.into_iter().find_map(|(reason, message)| Some(no(reason, message?))) {
        Some(finding) => finding,
        None if ring.reports.is_empty() => no_members(),
        None => yes("Reachable", format!("no member reports trouble with {sources}")),
    }
}

fn pods(seen: &Observed, ring: &Snapshot) -> Finding {
    let named = |wanted: &dyn Fn(PodId, &PodFacts) -> bool| {
        names(
            seen.pods
                .iter()
                .filter(|(id, pod)| pod.is_active && wanted(**id, pod))
                .map(|(_, pod)| pod.name.clone()),
        )
    };
    // Dedicated members are replaced by their workload.
    let is_stale = |pod: &PodFacts| {
        let wanted = if pod.is_client { &seen.client_digest } else { &seen.digest };
        !pod.is_dedicated && pod.digest.as_ref().zip(wanted.as_ref()).is_some_and(|(has, wants)| has != wants)
    };
    let is_overdue =
        |pod: &PodFacts| pod.running_since.is_some_and(|since| seen.now.as_second() - since > JOIN_SECONDS);
    let faults = [
        (
            "SidecarMissing",
            named(&|_, pod| pod.digest.is_none()),
            "labelled after creation, so replace to get a sidecar",
        ),
        (
            "NotJoined",
            named(&|id, pod| is_overdue(pod) && !is_stale(pod) && !is_heard(ring, id)),
            "out of touch with the operator, so check the sidecar's log and network policies",
        ),
        (
            "RestartNeeded",
            named(&|_, pod| is_stale(pod)),
            "made from an earlier image, spec or cache, so replace with `kubectl rollout restart`",
        ),
    ];
    all_of(faults.map(|(reason, pods, fix)| (reason, pods.map(|pods| format!("{pods}: {fix}")))))
        .unwrap_or_else(|| yes("Current", "every labelled pod has a current sidecar"))
}

fn writes(seen: &Observed, ring: &Snapshot) -> Option<Finding> {
    let view = &ring.view;
    let level = view.spec.fault_tolerance;
    let nodes = view.homes().map(|info| &info.node).collect::<BTreeSet<_>>().len();
    let zones = zones::in_use(view).iter().filter(|zone| zone.homes > 0).count();
    let is_changing = seen.spec.is_ok_and(|spec| *spec != *view.spec);
    let unfit = seen.reported_error(ring, |report| report.written_through.as_ref());
    Some(match (level, nodes) {
        (FaultTolerance::WriteThrough, _) => return None,
        (_, 0) => no_homes(ring),
        _ if !view.delay_writes && is_changing => {
            no("Draining", "dirty data is being flushed before the spec changes")
        }
        _ if !view.delay_writes => {
            no("Starting", "writes go through to the origin until every member has the view")
        }
        _ if unfit.is_some() => no("BucketUnfit", unfit.unwrap_or_default()),
        (FaultTolerance::A, _) => {
            yes("Unprotected", "level A keeps no parity: a crash loses unflushed writes")
        }
        (_, 1) => no(
            "TooFewNodes",
            format!(
                "writes go through to the origin: level {level} needs homes on 2 nodes, or 3 for parity, and all are on 1"
            ),
        ),
        _ if zones == 2 => {
            yes("Mirrored", "homes are in 2 zones, so dirty data is mirrored: a third would allow parity")
        }
        _ if zones > 2 => yes("Parity", format!("dirty data has parity across homes in {zones} zones")),
        (_, 2) => {
            yes("Mirrored", "homes are on 2 nodes, so dirty data is mirrored: a third would allow parity")
        }
        _ => yes("Parity", format!("dirty data has parity across homes on {nodes} nodes")),
    })
}

fn preload(seen: &Observed, ring: &Snapshot, spec: &CacheSpec) -> Option<Finding> {
    if spec.preload.is_empty() {
        return None;
    }
    let has_finished = |home: MemberId| {
        let report = ring.reports.iter().find(|(member, _)| *member == home);
        report.and_then(|(_, report)| report.preload.as_ref()).is_some_and(|share| share.finished)
    };
    Some(
        if let Some(reported_error) =
            seen.reported_error(ring, |report| report.preload.as_ref()?.error.as_ref())
        {
            no("PreloadFailed", reported_error)
        } else if ring.view.homes().next().is_none() {
            no_homes(ring)
        } else if ring.view.held_back.contains(HUB.name)
            && spec.preload.iter().any(|preload| preload.repository.is_some())
        {
            no("Loading", "repositories wait until every member can cache the hub: see FeaturesInForce")
        } else if ring.view.spec.preload == spec.preload
            && ring.view.homes().all(|info| has_finished(info.id))
        {
            yes("Loaded", "every home has loaded its share")
        } else {
            no("Loading", "status.preload shows the progress")
        },
    )
}

fn dedicated(seen: &Observed, ring: &Snapshot, spec: &CacheSpec) -> Option<Finding> {
    let dedicated = spec.dedicated.as_ref()?;
    let kind = Kind::of(dedicated);
    let joined = seen
        .pods
        .iter()
        .filter(|(id, pod)| pod.is_dedicated && pod.is_active && is_heard(ring, **id))
        .count();
    let suspect = match kind {
        Kind::StatefulSet => {
            match dedicated.disk.as_ref().and_then(|disk| disk.storage_class_name.as_ref()) {
                Some(class) => {
                    format!(" and its claims, which stay Pending if there is no StorageClass {class:?}")
                }
                None => " and its claims, which stay Pending if there is no default StorageClass".into(),
            }
        }
        Kind::DaemonSet if dedicated.disk.is_some() => {
            ", whose hostPath needs Pod Security `privileged`".into()
        }
        _ => String::new(),
    };
    Some(match *seen.rollout {
        Rollout::Failed(ref error) => no("DeploymentFailed", error),
        Rollout::Wants(0) if kind == Kind::DaemonSet => {
            no("NoNodes", "no node suits them: check dedicated.nodeSelector and dedicated.tolerations")
        }
        Rollout::Wants(wanted) if joined as u64 >= wanted => {
            yes("Available", "all dedicated members have joined")
        }
        _ => no("Starting", format!("not all have joined: if this lasts, describe their {kind}{suspect}")),
    })
}

fn disks(seen: &Observed, ring: &Snapshot) -> Option<Finding> {
    let spec = &ring.view.spec;
    let is_asked = spec.disk.is_some() || spec.dedicated.as_ref().is_some_and(|it| it.disk.is_some());
    let reported = ring.reports.iter().filter_map(|(member, report)| {
        Some((seen.describe(*member), report.disk.as_ref()?.problem.as_ref()?))
    });
    let active = seen.pods.values().filter(|pod| pod.is_active);
    let refused = active.filter_map(|pod| Some((pod.describe(), pod.disk_refusal.as_ref()?)));
    // One long complaint must leave room for the others.
    let problems = reported.chain(refused).map(|(pod, problem)| {
        format!("{pod} ({})", &problem[..problem.floor_char_boundary(MAX_PROBLEM_BYTES)])
    });
    Some(match names(problems) {
        Some(pods) => no("DiskProblem", format!("reads may miss the disks of {pods}")),
        None if super::disks(ring).next().is_some() => {
            yes("Healthy", "no member reports trouble with its disk")
        }
        None if is_asked => {
            Finding { holds: None, reason: "NoDisks", message: "no disk is in the pool".into() }
        }
        None => return None,
    })
}

fn pins(seen: &Observed, ring: &Snapshot) -> Option<Finding> {
    let spec = &ring.view.spec;
    if spec.rules.iter().all(|rule| rule.keep != Keep::Pinned) {
        return None;
    }
    let too_large = || {
        ring.reports.iter().flat_map(|(member, it)| it.rules_too_large(spec).map(move |rule| (*member, rule)))
    };
    // One long prefix must leave room for the others.
    let rules = names(too_large().map(|(_, rule)| {
        let name = rule.name();
        format!("{:?}", &name[..name.floor_char_boundary(MAX_PROBLEM_BYTES)])
    }));
    Some(match rules.zip(names(too_large().map(|(member, _)| seen.describe(member)))) {
        Some((rules, pods)) => no(
            "PinsTooLarge",
            format!(
                "pins may fill three quarters of the pool, and those of {rules} do not fit: pin less, or add \
                 memory, disks or members (reported by {pods})"
            ),
        ),
        None if ring.reports.is_empty() => no_members(),
        None => yes("Fit", "no member reports that pinned objects do not fit"),
    })
}

fn separate_zones(seen: &Observed, ring: &Snapshot) -> Option<Finding> {
    let view = &ring.view;
    let without_zone = names(zones::members_without(view).map(|member| seen.describe(member.id)));
    let unreadable = seen.nodes_refusal.filter(|_| without_zone.is_some()).map(|refusal| {
        format!("zones are unknown, so let the operator list and watch nodes, as the chart does: {refusal}")
    });
    if view.spec.zones == Zones::Shared {
        // Parity and the metrics use zones in this mode too.
        return unreadable.map(|message| Finding { holds: None, reason: "NodesUnreadable", message });
    }
    let without_home = names(zones::in_use(view).into_iter().filter(|it| it.homes == 0).map(|it| it.name));
    let faults = [
        ("NodesUnreadable", unreadable),
        (
            "NoZone",
            without_zone.filter(|_| seen.nodes_refusal.is_none()).map(|pods| {
                format!("{pods}: in no zone and using the whole ring, so label the nodes with {ZONE_LABEL}")
            }),
        ),
        (
            "NoHome",
            without_home.map(|zones| {
                format!(
                    "{zones}: with no home and using the whole ring, so run a member there that is no client"
                )
            }),
        ),
    ];
    Some(match all_of(faults) {
        Some(finding) => finding,
        None if view.members.is_empty() => no_members(),
        None => yes("Separate", "every member keeps its blocks within its own zone"),
    })
}

fn features(seen: &Observed, ring: &Snapshot) -> Finding {
    let view = &ring.view;
    let Some(features) = names(view.held_back.iter().cloned()) else {
        return yes("InForce", "no feature is held back");
    };
    match names(view.held_back.iter().flat_map(|feature| pods_without(feature, view, seen.pods))) {
        Some(pods) => {
            let fix = "replace them with `kubectl rollout restart`, and check `sidecar.image`";
            no("HeldBack", format!("{features}: held back by the older sidecars of {pods}, so {fix}"))
        }
        None => no("MembersChanging", format!("{features}: held back while a member joins or leaves")),
    }
}
