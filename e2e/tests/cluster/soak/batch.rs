//! The keys that one round writes. Each round has new ones, so histories stay short enough to check.

use std::collections::BTreeMap;
use std::fs;
use std::thread::sleep;
use std::time::Duration;

use coopcache_e2e::history::{Entry, Step, Value, judge};
use parking_lot::Mutex;
use porcupine_rs::CheckResult;

use super::journal::Journal;
use super::objects;
use crate::support::Scene;

/// For the ring to flush a batch by itself.
const PATIENCE: Duration = Duration::from_secs(180);

#[derive(Default)]
pub struct Batch {
    pub round: usize,
    pub histories: Mutex<BTreeMap<String, Vec<Entry>>>,
    /// Keys that are written once, and have been acknowledged.
    pub written: Mutex<Vec<String>>,
}

impl Batch {
    /// Checks each history, and that the origin comes to hold what a last read could return.
    /// Returns the number of keys.
    pub fn check(&self, scene: &Scene, journal: &Journal) -> usize {
        let (histories, deadline) = (self.histories.lock(), journal.now() + PATIENCE);
        for (key, history) in histories.iter() {
            let problem = match judge(history) {
                CheckResult::Ok => loop {
                    let outcome =
                        at_origin(scene, key).and_then(|value| check_last(history, value, journal.now()));
                    if outcome.is_ok() || journal.now() > deadline {
                        break outcome.err();
                    }
                    sleep(Duration::from_secs(1));
                },
                verdict => Some(format!("its history is {verdict:?}")),
            };
            if let Some(problem) = problem {
                journal.finding(&format!("{key}: {problem}; see logs/histories.txt"));
                let lines: String = history.iter().map(|entry| format!("\n{entry:?}")).collect();
                journal.append("logs/histories.txt", &format!("{key}{lines}"));
            }
        }
        histories.len()
    }
}

fn check_last(history: &[Entry], value: Value, now: Duration) -> Result<(), String> {
    let last = Entry { step: Step::Read(value), called: now, returned: Some(now), ..history[0].clone() };
    match judge(&[history, &[last]].concat()) {
        CheckResult::Ok => Ok(()),
        _ => Err(format!("the origin has {value:?}, which is not the last write")),
    }
}

fn at_origin(scene: &Scene, key: &str) -> Result<Value, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    match scene.ask_origin(key, &["-o", file.path().to_str().unwrap()]) {
        Ok(_) => {
            objects::identify(&fs::read(&file).unwrap()).map(Some).ok_or("the origin has wrong bytes".into())
        }
        Err(error) if error.contains("returned error: 404") => Ok(None),
        Err(error) => Err(error),
    }
}

#[test]
fn the_origin_must_have_the_last_acknowledged_write_or_one_of_unknown_outcome() {
    let write = |at, is_acknowledged: bool| {
        let called = Duration::from_secs(2 * at);
        let returned = is_acknowledged.then(|| called + Duration::from_secs(1));
        Entry { member: 0, key: 0, step: Step::Write(Some(at)), called, returned, is_hit: false }
    };
    let history = [write(1, true), write(2, true), write(3, false)];
    let may_have = |value| check_last(&history, value, Duration::from_secs(9)).is_ok();
    assert_eq!([None, Some(1), Some(2), Some(3)].map(may_have), [false, false, true, true]);
}
