//! Single decisions. Whole rings are tested in the simulator.

use coopcache_mesh::feature::{Feature, Release};
use coopcache_mesh::membership::Report;
use coopcache_mesh::spec::{CacheSpec, FaultTolerance, Span};
use coopcache_mesh::view::Role;

use super::*;

const TERM: Duration = Duration::from_secs(3);
const FEATURES: Catalogue = Catalogue(&[Feature { name: "always", is_asked: |_| true, remove: |_| {} }]);

/// A coordinator whose store never fails, and the clock.
struct Harness {
    state: State,
    now: Moment,
    sequence: u64,
    /// What the pods report. The rest report nothing.
    releases: BTreeMap<u128, Release>,
    zones: BTreeMap<u128, String>,
}

fn member(pod: u128) -> MemberId {
    MemberId { pod: PodId(pod), incarnation: 1 }
}

impl Harness {
    fn new(spec: CacheSpec, members: &[u128]) -> Self {
        let mut harness = Self::empty(spec, Catalogue(&[]));
        harness.run(TERM, members);
        harness
    }

    /// A ring of pods 1 to 3, which have [`FEATURES`] and one that the coordinator does not know.
    fn with_features() -> Self {
        let mut harness = Self::empty(CacheSpec::default(), FEATURES);
        let release =
            Release { version: "9.0.0".into(), features: ["always".into(), "unknown".into()].into() };
        harness.releases = [1, 2, 3].map(|pod| (pod, release.clone())).into();
        harness.run(TERM, &[1, 2, 3]);
        harness
    }

    /// Hands over to a coordinator that has `catalogue` and finds `json` in the store.
    fn restart(&mut self, json: &str, catalogue: Catalogue) {
        let desired = Desired { spec: self.state.desired.spec.clone(), disband: false };
        self.state = State::new(StoredState::decode(json).unwrap(), desired, catalogue, false, self.now);
    }

    fn empty(spec: CacheSpec, catalogue: Catalogue) -> Self {
        let (spec, now) = (Arc::new(spec), Moment(1 << 40));
        let state = State::new(
            StoredState::new(7, spec.clone(), catalogue),
            Desired { spec, disband: false },
            catalogue,
            false,
            now,
        );
        Self { state, now, sequence: 0, releases: BTreeMap::new(), zones: BTreeMap::new() }
    }

    /// The heartbeat of a home that has taken the newest view.
    fn heartbeat(&mut self) -> Heartbeat {
        self.sequence += 1;
        let position = self.state.position();
        Heartbeat {
            sequence: self.sequence,
            position,
            role: Some(Role::Home),
            address: "10.0.0.1:17401".into(),
            node: "node".into(),
            memory: 1 << 20,
            report: serde_json::to_string(&Report { quiet: position.epoch, ..Report::default() }).unwrap(),
            refused: Vec::new(),
            unreachable: Vec::new(),
        }
    }

    fn handle_heartbeat(
        &mut self,
        from: MemberId,
        edit: impl FnOnce(&mut Heartbeat),
    ) -> Result<bool, CoordinatorAnswer> {
        let mut heartbeat = self.heartbeat();
        let release = self.releases.get(&from.pod.0).cloned();
        let zone = self.zones.get(&from.pod.0).cloned();
        let report = Report { release, zone, ..serde_json::from_str(&heartbeat.report).unwrap() };
        heartbeat.report = serde_json::to_string(&report).unwrap();
        edit(&mut heartbeat);
        self.state.handle_heartbeat(from, heartbeat, self.now)
    }

    /// Lets `span` pass, with heartbeats from `members` alone.
    fn run(&mut self, span: Duration, members: &[u128]) {
        let end = self.now + span;
        while self.now < end {
            self.now = self.now + TERM / 6;
            for &pod in members {
                self.handle_heartbeat(member(pod), |_| {}).unwrap();
            }
            if let Some(stored) = self.state.propose(self.now) {
                self.state.commit(StoredState::decode(&stored.encode().unwrap()).unwrap(), self.now);
            }
        }
    }

    fn members(&self) -> Vec<u128> {
        self.state.stored.view.members.iter().map(|info| info.id.pod.0).collect()
    }

    fn zones<const N: usize>(&self, pods: [u128; N]) -> [Option<&str>; N] {
        pods.map(|pod| self.state.stored.view.zone_of(PodId(pod)))
    }

    fn is_settled(&self) -> bool {
        self.state.position().settled == self.state.position().epoch
    }
}

#[test]
fn nobody_is_removed_while_most_are_silent() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2, 3]);
    harness.run(TERM * 10, &[1]);
    assert_eq!(harness.members(), [1, 2, 3]);
    assert_eq!(harness.state.snapshot(harness.now).waiting_on, [member(2), member(3)]);
}

#[test]
fn a_member_that_cannot_hear_the_coordinator_counts_as_silent() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2, 3]);
    let stuck = harness.state.position();
    for _ in 0..20 {
        harness.handle_heartbeat(member(3), |heartbeat| heartbeat.position = stuck).unwrap();
        harness.run(TERM / 3, &[1, 2, 4]);
    }
    assert_eq!(harness.members(), [1, 2, 4]);
}

#[test]
fn a_new_leader_waits_a_whole_term_of_its_own() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2, 3]);
    harness.run(TERM * 5 / 2, &[1, 2]);
    assert!(harness.members() == [1, 2] && !harness.is_settled());
    harness.restart(&harness.state.stored.encode().unwrap(), Catalogue(&[]));
    harness.run(TERM, &[1, 2]);
    assert!(!harness.is_settled());
    harness.run(TERM / 2, &[1, 2]);
    assert!(harness.is_settled());
}

#[test]
fn a_shorter_term_gives_members_time_to_follow() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2, 3]);
    harness.run(TERM / 3, &[1, 2]);
    let mut spec = CacheSpec::default();
    spec.tuning.lease_term = Some(Span(TERM / 3));
    harness.state.desired.spec = Arc::new(spec);
    harness.run(TERM / 2, &[1, 2]);
    assert_eq!(harness.members(), [1, 2, 3]);
}

#[test]
fn a_late_heartbeat_brings_nobody_back() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2, 3]);
    let late = harness.heartbeat();
    harness.handle_heartbeat(member(2), |heartbeat| heartbeat.role = None).unwrap();
    harness.handle_heartbeat(MemberId { incarnation: 2, ..member(3) }, |_| {}).unwrap();
    assert!(matches!(harness.state.handle_heartbeat(member(2), late.clone(), harness.now), Ok(false)));
    assert!(matches!(
        harness.state.handle_heartbeat(member(3), late, harness.now),
        Err(CoordinatorAnswer::Refused(_))
    ));
    harness.run(TERM / 6, &[1]);
    assert_eq!(harness.state.known_members(), [member(1), MemberId { incarnation: 2, ..member(3) }]);
}

#[test]
fn a_refusing_port_proves_nothing_in_a_cluster() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2]);
    harness.handle_heartbeat(member(1), |heartbeat| heartbeat.refused = vec![member(2)]).unwrap();
    harness.run(TERM, &[1]);
    assert_eq!(harness.members(), [1, 2]);
}

#[test]
fn new_credentials_reach_the_dirty_data_that_is_waiting_for_them() {
    let spec = CacheSpec { fault_tolerance: FaultTolerance::C, ..CacheSpec::default() };
    let mut harness = Harness::new(spec.clone(), &[1, 2]);
    let mut wanted = CacheSpec { fault_tolerance: FaultTolerance::A, ..spec };
    wanted.origin.credentials.secret_name = Some("new-keys".into());
    harness.state.desired.spec = Arc::new(wanted.clone());
    harness.run(TERM * 10, &[1, 2]);
    let view = &harness.state.stored.view;
    assert!(view.is_draining() && view.reset_at == 1);
    assert_eq!((view.spec.fault_tolerance, &view.spec.origin), (FaultTolerance::C, &wanted.origin));
}

#[test]
fn what_is_over_a_limit_is_refused() {
    let full: Vec<_> = (0..MAX_MEMBERS as u128).collect();
    let mut harness = Harness::new(CacheSpec::default(), &full);
    let refused = |answer| matches!(answer, Err(CoordinatorAnswer::Refused(_)));
    assert!(refused(harness.handle_heartbeat(member(u128::MAX), |_| {})));
    assert!(refused(
        harness.handle_heartbeat(member(1), |heartbeat| heartbeat.node = "n".repeat(MAX_NAME + 1))
    ));
    assert!(
        harness.handle_heartbeat(MemberId { incarnation: 2, ..member(1) }, |_| {}).is_ok(),
        "a restart takes no more room"
    );
}

#[test]
fn a_state_that_cannot_be_read_is_refused_with_the_fix() {
    let error = |json| StoredState::decode(json).unwrap_err().to_string();
    assert!(error(r#"{"format":2}"#).contains("upgrade"));
    assert!(error(r#"{"format":1}"#).contains("delete them"));
    assert!(error("").contains("damaged"));
}

#[test]
fn an_old_member_is_shown_no_view_until_the_feature_is_withdrawn() {
    let mut harness = Harness::with_features();
    assert_eq!(harness.state.stored.view.features, FEATURES.names());
    harness.handle_heartbeat(member(4), |heartbeat| heartbeat.position = Position::default()).unwrap();
    let answer = harness.state.renew(member(4), Position::default());
    assert!(matches!(answer, CoordinatorAnswer::Refused(reason) if reason.contains("always")));

    harness.run(TERM / 6, &[1, 2, 3]);
    assert!(harness.members() == [1, 2, 3] && harness.state.stored.view.features.is_empty());
    // Pod 3 may still be using the feature, and a new leader must know that too.
    harness.restart(&harness.state.stored.encode().unwrap(), FEATURES);
    harness.run(TERM / 2, &[4, 1, 2]);
    assert_eq!(harness.members(), [1, 2, 3]);
    harness.run(TERM / 2, &[1, 2, 3, 4]);
    assert_eq!(harness.members(), [1, 2, 3, 4]);
    assert_eq!(harness.state.stored.view.held_back, FEATURES.names());
}

#[test]
fn a_coordinator_that_is_rolled_back_writes_a_new_view_that_voids_records() {
    // The first release reads only the fields that it knows, and later ones keep a feature's name.
    for unknown in [&["features", "releases", "resetOnlyOnRollback"][..], &[]] {
        let mut harness = Harness::with_features();
        let mut json: serde_json::Value =
            serde_json::from_str(&harness.state.stored.encode().unwrap()).unwrap();
        for &field in unknown {
            let in_view = json["view"].as_object_mut().unwrap().remove(field);
            in_view.or(json.as_object_mut().unwrap().remove(field)).unwrap();
        }
        let epoch = harness.state.position().epoch;
        harness.restart(&json.to_string(), Catalogue(&[]));
        harness.run(TERM, &[1, 2, 3]);
        let view = &harness.state.stored.view;
        assert!(view.features.is_empty() && view.reset_at == epoch + 1, "{view:?}");
    }
}

#[test]
fn an_upgraded_coordinator_waits_to_hear_that_every_member_has_a_feature() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2, 3]);
    harness.state.stored.view.releases.clear();
    harness.releases = Harness::with_features().releases;
    harness.restart(&harness.state.stored.encode().unwrap(), FEATURES);
    harness.run(TERM / 2, &[1, 2]);
    let view = &harness.state.stored.view;
    assert!(view.features.is_empty() && view.release_of(member(3)).is_none());
    harness.run(TERM / 2, &[1, 2, 3]);
    assert_eq!(harness.state.stored.view.features, FEATURES.names());
}

#[test]
fn a_view_names_its_members_even_after_their_pods_are_deleted() {
    let mut harness = Harness::new(CacheSpec::default(), &[1, 2]);
    harness.state.pod_names = [(PodId(1), "app-a".into()), (PodId(9), "app-z".into())].into();
    harness.run(TERM, &[1, 2]);
    harness.state.pod_names.clear();
    harness.run(TERM, &[1, 2]);
    assert_eq!(harness.state.stored.view.pod_names, [(PodId(1), "app-a".into())].into());
}

#[test]
fn members_have_their_zones_from_their_first_view_and_under_a_new_leader() {
    let mut harness = Harness::new(CacheSpec::default(), &[]);
    harness.zones = [(1, "a".into()), (2, "a".into()), (4, "no\nname".into())].into();
    harness.state.pod_zones = [(PodId(2), Some("b".into())), (PodId(9), Some("c".into()))].into();
    harness.run(TERM, &[1, 2, 3, 4]);
    assert_eq!(harness.zones([1, 2, 3, 4, 9]), [Some("a"), Some("b"), None, None, None]);

    harness.restart(&harness.state.stored.encode().unwrap(), Catalogue(&[]));
    harness.run(TERM / 2, &[2, 3, 4]);
    harness.run(TERM, &[1, 2, 3, 4]);
    assert_eq!(harness.state.position().epoch, 2);
}

#[test]
fn a_zone_follows_a_nodes_label_and_a_restarted_members_word() {
    let mut harness = Harness::new(CacheSpec::default(), &[]);
    harness.zones = [1, 2].map(|pod| (pod, "a".into())).into();
    harness.run(TERM, &[1, 2, 3]);
    for label in [Some("b"), Some("c"), None] {
        harness.state.pod_zones = [(PodId(3), label.map(String::from))].into();
        harness.run(TERM / 2, &[1, 2, 3]);
        assert_eq!(harness.zones([3]), [label]);
    }
    harness.zones = [(1, "b".into())].into();
    for pod in [1, 2] {
        harness.handle_heartbeat(MemberId { incarnation: 2, ..member(pod) }, |_| {}).unwrap();
    }
    harness.run(TERM / 6, &[3]);
    assert_eq!(harness.zones([1, 2]), [Some("b"), None]);
}

#[test]
fn zones_do_not_enlarge_the_stored_state_of_a_full_ring() {
    let (mut harness, full) =
        (Harness::new(CacheSpec::default(), &[]), Vec::from_iter(0..MAX_MEMBERS as u128));
    harness.state.pod_names = full.iter().map(|&pod| (PodId(pod), "n".repeat(48))).collect();
    let mut size_with = |zones: u128| {
        let zone = |pod: u128| Some(format!("{:063}", pod.checked_rem(zones)?));
        harness.state.pod_zones = full.iter().map(|&pod| (PodId(pod), zone(pod))).collect();
        harness.run(TERM / 6, &full);
        (harness.state.stored.encode().unwrap().len(), harness.state.stored.view.zones.len())
    };
    let [(without, _), (with, 3), (_, zones::MAX_ZONES)] = [0, 3, 1000].map(&mut size_with) else {
        panic!("a view has the wrong number of zones")
    };
    assert!(with <= without, "{with} bytes against {without}");
}
