//! Single decisions. Whole rings are tested in the simulator.

use coopcache_mesh::PodId;
use coopcache_mesh::membership::Report;
use coopcache_mesh::spec::{CacheSpec, FaultTolerance, Span};
use coopcache_mesh::view::Role;

use super::*;

const TERM: Duration = Duration::from_secs(3);

/// A coordinator whose store never fails, and the clock.
struct Harness {
    state: State,
    now: Moment,
    sequence: u64,
}

fn member(pod: u128) -> MemberId {
    MemberId { pod: PodId(pod), incarnation: 1 }
}

impl Harness {
    fn new(spec: CacheSpec, members: &[u128]) -> Self {
        let (spec, now) = (Arc::new(spec), Moment(1 << 40));
        let state =
            State::new(StoredState::new(7, spec.clone()), Desired { spec, disband: false }, false, now);
        let mut harness = Self { state, now, sequence: 0 };
        harness.run(TERM, members);
        harness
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
    let desired = Desired { spec: harness.state.desired.spec.clone(), disband: false };
    harness.state = State::new(harness.state.stored.clone(), desired, false, harness.now);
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
