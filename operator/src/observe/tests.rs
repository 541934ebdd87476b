use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::feature::Release;
use coopcache_mesh::membership::PreloadProgress;
use coopcache_mesh::view::{MemberInfo, ReleaseInUse, Role, View};
use coopcache_mesh::{MemberId, PodId};

use super::*;
use crate::pods::PodFacts;

/// A healthy ring with one pod, `pod-N`, on each of the nodes given.
struct Scene {
    ring: Snapshot,
    pods: Pods,
    rollout: Rollout,
    nodes_refusal: Option<&'static str>,
}

fn member(index: usize) -> MemberId {
    MemberId { pod: PodId(index as u128), incarnation: 1 }
}

impl Scene {
    fn new(spec: &str, nodes: &[&str]) -> Self {
        let spec = CacheSpec::from_json(&serde_yaml::from_str(&format!("{{{spec}}}")).unwrap()).unwrap();
        let (mut members, mut pods) = (Vec::new(), Pods::new());
        for (index, &node) in nodes.iter().enumerate() {
            let (id, node) = (member(index), node.to_owned());
            let (name, digest) = (format!("pod-{index}"), Some("now".into()));
            let facts = PodFacts {
                name,
                node: node.clone(),
                digest,
                is_active: true,
                running_since: Some(0),
                ..Default::default()
            };
            pods.insert(id.pod, Arc::new(facts));
            members.push(MemberInfo {
                joined: 1,
                id,
                address: String::new(),
                node,
                memory: 512 << 20,
                role: Role::Home,
                since: 1,
            });
        }
        let reports = members.iter().map(|info| (info.id, Report::default())).collect();
        let view = View { delay_writes: true, ..View::first(Arc::new(spec), members) };
        Self {
            ring: Snapshot { view, settled: 1, reports, waiting_on: Vec::new(), disbanded: false },
            pods,
            rollout: Rollout::Starting,
            nodes_refusal: None,
        }
    }

    fn pod(&mut self, index: usize) -> &mut PodFacts {
        Arc::make_mut(self.pods.get_mut(&member(index).pod).unwrap())
    }

    fn report(&mut self, index: usize) -> &mut Report {
        &mut self.ring.reports[index].1
    }

    fn put_in_zone(&mut self, index: usize, zone: &str) {
        self.ring.view.zones.entry(zone.into()).or_default().insert(member(index).pod);
    }

    fn status(&self) -> CacheStatus {
        let observed = Observed {
            generation: Some(4),
            spec: Ok(&self.ring.view.spec),
            digest: Some("now".into()),
            client_digest: Some("now, with no disk".into()),
            ring: Ok(&self.ring),
            pods: &self.pods,
            nodes_refusal: self.nodes_refusal,
            rollout: &self.rollout,
            now: Timestamp::now(),
        };
        observed.status()
    }

    #[track_caller]
    fn expect(&self, kind: &str, expected: &str) {
        let status = self.status();
        let condition = status.condition(kind).unwrap();
        assert_eq!(condition.observed_generation, Some(4));
        let said = format!("{} {} {}", condition.status, condition.reason, condition.message);
        assert!(expected.split('…').all(|part| said.contains(part)), "{said}");
    }
}

#[test]
fn figures_add_up_over_members() {
    let mut scene = Scene::new("origin: {}, repartition: Fixed", &["a", "b", "c"]);
    (scene.report(0).hits, scene.report(1).misses) = (3, 1);
    scene.ring.reports.pop();
    let status = scene.status();
    assert_eq!((status.members, status.ready_members), (3, 2));
    assert_eq!((status.pooled_memory.unwrap(), status.hit_ratio.unwrap()), ("1.5Gi".into(), "75%".into()));
    assert_eq!(status.levels.unwrap().to_string(), "Invalidate, PgLru (Fixed), WriteThrough");
}

#[test]
fn trouble_with_the_ring_or_the_origin_is_named() {
    Scene::new("origin: {}", &[]).expect("Ready", "True NoMembers");
    let mut scene = Scene::new("origin: {credentials: {secretName: keys}}", &["a", "b"]);
    scene.expect("Ready", "True Serving");
    scene.report(0).origin_error = Some("connection refused".into());
    scene.expect("Ready", "False OriginUnreachable connection refused…pod-0 on a");
    scene.report(1).origin_error = Some(format!("create the Secret \"keys\" {}", "é".repeat(900)));
    scene.expect("OriginReachable", "False SecretMissing");
    scene.ring.waiting_on.push(member(1));
    scene.expect("Ready", "False WaitingOnSilentMember…pod-1 on b");
}

#[test]
fn a_ring_that_serves_but_cannot_cache_says_why() {
    let mut scene = Scene::new("origin: {}, preload: [{bucket: b}]", &["a"]);
    scene.ring.view.members[0].role = Role::Client;
    scene.expect("Ready", "True Serving every member is a client…add dedicated");
    scene.expect("Preloaded", "Unknown NoMembers every member is a client");

    let scene = Scene::new("origin: {}, dedicated: {disk: {size: 1Gi, storageClassName: fast}}", &["a"]);
    scene.expect("Ready", "True Serving the ring is serving; see DedicatedAvailable");
    scene.expect("DedicatedAvailable", "False Starting…no StorageClass \"fast\"");
}

#[test]
fn pods_that_need_attention_are_named() {
    let mut scene = Scene::new("origin: {}", &["a"; 9]);
    (scene.pod(0).is_client, scene.pod(0).digest) = (true, Some("now, with no disk".into()));
    scene.expect("PodsCurrent", "True");
    (1..8).for_each(|index| scene.pod(index).digest = Some("earlier".into()));
    scene.pod(1).is_active = false;
    scene.expect("PodsCurrent", "False RestartNeeded pod-2, pod-3, pod-4, pod-5, pod-6 and 1 more: ");
    scene.ring.reports.pop();
    scene.expect("PodsCurrent", "False NotJoined pod-8: …pod-2");
    scene.pod(0).digest = None;
    scene.expect("PodsCurrent", "False SidecarMissing pod-0: ");
}

#[test]
fn write_back_says_what_the_nodes_allow() {
    let cases = [
        (&["a", "a"][..], "False TooFewNodes"),
        (&["a", "b", "b"], "True Mirrored"),
        (&["a", "b", "c"], "True Parity"),
    ];
    for (nodes, expected) in cases {
        Scene::new("origin: {}, faultTolerance: C", nodes).expect("WritesDelayed", expected);
    }
    let mut scene = Scene::new("origin: {}, faultTolerance: C", &["a", "b", "c"]);
    for (index, expected) in ["Parity…3 nodes", "Mirrored…2 zones", "Parity…3 zones"].into_iter().enumerate()
    {
        scene.put_in_zone(index, &index.to_string());
        scene.expect("WritesDelayed", expected);
    }
    scene.report(1).written_through = Some("it is versioned".into());
    scene.expect("WritesDelayed", "False BucketUnfit …it is versioned");
    assert!(Scene::new("origin: {}", &["a"]).status().condition("WritesDelayed").is_none());
}

#[test]
fn preload_is_done_when_every_home_is() {
    let mut scene = Scene::new("origin: {}, preload: [{bucket: b}]", &["a", "b"]);
    let share = PreloadProgress {
        listed: 3,
        objects: 2,
        objects_done: 2,
        bytes_done: 10,
        finished: true,
        error: None,
    };
    scene.report(0).preload = Some(share.clone());
    scene.expect("Preloaded", "False Loading");
    scene.report(1).preload = Some(share);
    scene.expect("Preloaded", "True Loaded");
    assert_eq!(scene.status().preload, Some(PreloadStatus { objects: 3, objects_done: 3, bytes_done: 20 }));
}

#[test]
fn disks_add_up_and_each_problem_is_named_with_its_pod() {
    assert!(Scene::new("origin: {}", &["a"]).status().condition("DisksHealthy").is_none());
    let mut scene = Scene::new("origin: {}, disk: {size: 1Gi}", &["a", "b", "c"]);
    for index in 0..2 {
        scene.report(index).disk =
            Some(DiskReport { id: index as u64, size: 1 << 30, used: 100 << 20, problem: None });
    }
    scene.expect("DisksHealthy", "Unknown NoDisks");
    assert_eq!(scene.status().pooled_disk, None, "the view has no disks yet");

    let disk = |id| serde_json::from_value(serde_json::json!({"id": id, "size": 1 << 30})).unwrap();
    scene.ring.view.disks = (0..2).map(|index| (member(index).pod, disk(index))).collect();
    scene.expect("DisksHealthy", "True Healthy");
    let before = scene.status();
    assert_eq!((before.pooled_disk.as_deref(), before.used_disk.as_deref()), (Some("2Gi"), Some("200Mi")));
    let filling = CacheStatus { used_disk: Some("1Gi".into()), ..before.clone() };
    assert!(!filling.is_due(&before, Duration::from_secs(2)), "use is a figure, and not news");

    scene.report(0).disk.as_mut().unwrap().problem = Some(format!("full {}", "é".repeat(900)));
    scene.report(1).disk.as_mut().unwrap().problem = Some("read-only".into());
    scene.expect("DisksHealthy", "False DiskProblem…pod-0 on a (full…pod-1 on b (read-only)");
    scene.pod(2).disk_refusal = Some("cannot use --disk".into());
    scene.expect("DisksHealthy", "False DiskProblem…pod-2 on c (cannot use --disk)");
    scene.expect("Ready", "True");
}

#[test]
fn members_on_each_node_are_available_once_every_node_has_one() {
    let mut scene = Scene::new("origin: {}, dedicated: {perNode: true}", &["a", "b"]);
    (0..2).for_each(|index| scene.pod(index).is_dedicated = true);
    let cases = [
        (Rollout::Starting, "False Starting"),
        (Rollout::Wants(0), "False NoNodes"),
        (Rollout::Wants(3), "False Starting…DaemonSet"),
        (Rollout::Wants(2), "True Available"),
    ];
    for (rollout, expected) in cases {
        scene.rollout = rollout;
        scene.expect("DedicatedAvailable", expected);
    }
}

#[test]
fn an_idle_ring_is_never_written_and_figures_wait_longer_than_news() {
    let mut scene = Scene::new("origin: {}", &["a"]);
    let stored: CacheStatus = serde_json::from_value(serde_json::json!(scene.status())).unwrap();
    let is_due = |scene: &Scene, seconds| {
        let mut status = scene.status();
        status.keep_times_of(&stored);
        status.is_due(&stored, Duration::from_secs(seconds))
    };
    assert!(!is_due(&scene, 86_400));
    scene.report(0).hits = 1;
    assert!(!is_due(&scene, 2) && is_due(&scene, 10));
    assert!(scene.status().events_since(&stored).is_empty());

    scene.report(0).origin_error = Some("connection refused".into());
    assert!(is_due(&scene, 2));
    let reasons: Vec<_> =
        scene.status().events_since(&stored).into_iter().map(|event| event.reason).collect();
    assert_eq!(reasons, ["OriginUnreachable"]);
}

#[test]
fn releases_are_listed_and_a_feature_that_is_held_back_names_its_pods() {
    let mut scene = Scene::new("origin: {}", &["a"; 13]);
    scene.expect("FeaturesInForce", "True InForce");
    scene.ring.view.held_back.insert("disk".into());
    scene.expect("FeaturesInForce", "False MembersChanging disk: ");

    let newer = Release { version: "0.3.0".into(), features: ["disk".into()].into() };
    scene.ring.view.releases = vec![
        ReleaseInUse { release: Release::first(), pods: [PodId(0), PodId(1)].into() },
        ReleaseInUse { release: newer, pods: (2..13).map(PodId).collect() },
    ];
    scene.pods.remove(&PodId(1));
    scene.ring.view.pod_names.insert(PodId(1), "deleted".into());
    scene.expect("FeaturesInForce", "False HeldBack disk: …of deleted, pod-0, so");
    scene.expect("Ready", "True");
    let CacheStatus { releases, held_back, .. } = scene.status();
    let releases: Vec<_> = releases.iter().map(|it| (&*it.version, it.members, it.pods.len())).collect();
    assert_eq!(releases, [("0.1.0", 2, 2), ("0.3.0", 11, 10)]);
    let expected = serde_json::json!([{"feature": "disk", "members": 2, "pods": ["deleted", "pod-0"]}]);
    assert_eq!(serde_json::json!(held_back), expected);
}

#[test]
fn pins_that_do_not_fit_are_named() {
    assert!(Scene::new("origin: {}, rules: [{bucket: b}]", &["a"]).status().condition("PinsFit").is_none());
    let rules = r#"[{bucket: b, prefix: tmp/}, {bucket: b, prefix: "prod/\e", keep: Pinned}]"#;
    let mut scene = Scene::new(&format!("origin: {{}}, rules: {rules}"), &["a", "b"]);
    scene.report(0).pins_too_large = vec![0, 200];
    scene.expect("PinsFit", "True Fit");
    scene.report(1).pins_too_large = vec![1];
    scene.expect("PinsFit", r#"False PinsTooLarge…of "b/prod/\u{1b}" do not fit: pin less…by pod-1 on b)"#);
    scene.expect("Ready", "True");
}

#[test]
fn zones_are_listed_and_whoever_uses_the_whole_ring_is_named() {
    let mut scene = Scene::new("origin: {}, zones: Separate", &["a", "b", "c"]);
    scene.ring.view.members[1].role = Role::Client;
    (0..2).for_each(|index| scene.put_in_zone(index, ["east", "west"][index]));
    scene
        .expect("ZonesSeparate", "False NoZone pod-2 on c: …topology.kubernetes.io/zone; west: with no home");
    scene.nodes_refusal = Some("nodes is forbidden");
    scene.expect("ZonesSeparate", "False NodesUnreadable…nodes is forbidden");
    scene.put_in_zone(2, "west");
    scene.expect("ZonesSeparate", "True Separate");
    let zone = |name, members| serde_json::json!({"name": name, "members": members, "homes": 1, "pooledMemory": "512Mi"});
    assert_eq!(
        serde_json::json!(scene.status().zones),
        serde_json::json!([zone("east", 1), zone("west", 2)])
    );

    let mut shared = Scene::new("origin: {}", &["a"]);
    assert!(shared.status().condition("ZonesSeparate").is_none());
    shared.nodes_refusal = Some("nodes is forbidden");
    shared.expect("ZonesSeparate", "Unknown NodesUnreadable");
}

#[test]
fn trouble_with_the_hub_has_its_own_reason_and_hides_none_with_the_origin() {
    let mut alone = Scene::new("huggingFace: {tokenSecretName: token}", &["a", "b"]);
    alone.expect("OriginReachable", "True Reachable no member reports trouble with the hub");
    alone.report(0).origin_error = Some("the hub answered 429".into());
    alone.expect("Ready", "False HubUnreachable the hub answered 429 (reported by pod-0 on a)");
    alone.report(1).origin_error = Some("the hub's token is missing: create the Secret token".into());
    alone.expect("OriginReachable", "False SecretMissing…pod-1 on b");

    let mut both = Scene::new("origin: {}, huggingFace: {}", &["a", "b"]);
    both.expect("OriginReachable", "True Reachable…the origin or the hub");
    both.report(0).origin_error = Some("the hub answered 429".into());
    both.report(1).flush_error = Some("AccessDenied".into());
    both.expect("Ready", "False FlushRefused");
    both.report(1).origin_error = Some("connection refused".into());
    both.expect("Ready", "False OriginUnreachable connection refused (reported by pod-1 on b)");
}

#[test]
fn a_repository_is_not_called_loaded_while_the_hub_is_held_back() {
    let mut scene = Scene::new("huggingFace: {}, preload: [{repository: acme/bert}]", &["a"]);
    scene.report(0).preload = Some(PreloadProgress { finished: true, ..Default::default() });
    scene.expect("Preloaded", "True Loaded");
    scene.ring.view.held_back.insert("huggingFace".into());
    scene.expect("Preloaded", "False Loading…see FeaturesInForce");
}
