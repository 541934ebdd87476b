//! What clients saw of a key, and whether one register could have shown them that.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use crate::PATIENCE;

/// An object's number, or `None` for no object.
pub type Value = Option<u64>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Read(Value),
    Write(Value),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub member: usize,
    pub key: usize,
    pub step: Step,
    pub called: Duration,
    /// `None` for a write that was not acknowledged, and may take effect at any later time.
    pub returned: Option<Duration>,
    pub is_hit: bool,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Value;
    type Op = Step;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(state: &Value, step: &Step) -> (bool, Value) {
        match *step {
            Step::Read(value) => (value == *state, *state),
            Step::Write(value) => (true, value),
        }
    }
}

/// Whether the entries of one key, which starts with no object, are linearizable.
pub fn judge(entries: &[Entry]) -> CheckResult {
    // An unacknowledged write that nobody read can be taken never to have happened.
    let matters = |entry: &&Entry| match entry.step {
        Step::Write(value) if entry.returned.is_none() => {
            entries.iter().any(|read| read.step == Step::Read(value))
        }
        _ => true,
    };
    let operation = |entry: &Entry| Operation::<Register> {
        client_id: None,
        call_time: entry.called.as_nanos() as i64,
        return_time: entry.returned.map_or(i64::MAX, |returned| returned.as_nanos() as i64),
        op: entry.step,
        metadata: None,
    };
    check_operations_timeout(&entries.iter().filter(matters).map(operation).collect::<Vec<_>>(), PATIENCE)
}

#[test]
fn the_check_tells_a_stale_read_from_a_late_write() {
    let verdict = |second_is_acknowledged: bool, reads: [u64; 2]| {
        let steps = [
            Step::Write(Some(1)),
            Step::Write(Some(2)),
            Step::Read(Some(reads[0])),
            Step::Read(Some(reads[1])),
        ];
        let entry = |(at, step): (u64, Step)| {
            let called = Duration::from_secs(2 * at);
            let returned =
                Some(called + Duration::from_secs(1)).filter(|_| at != 1 || second_is_acknowledged);
            Entry { member: 0, key: 0, step, called, returned, is_hit: false }
        };
        judge(&(0..).zip(steps).map(entry).collect::<Vec<_>>())
    };
    assert_eq!(verdict(true, [2, 2]), CheckResult::Ok);
    assert_eq!(verdict(true, [1, 2]), CheckResult::Illegal);
    assert_eq!(verdict(false, [1, 2]), CheckResult::Ok);
    assert_eq!(verdict(false, [2, 1]), CheckResult::Illegal);
}
