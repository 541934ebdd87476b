//! Memory, descriptors and tasks of each process, round by round, and whether they stay flat.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use coopcache_e2e::Metrics;

use super::journal::Journal;
use super::processes::{Process, status_field};
use crate::support::attempt;

/// A process is judged if it was measured in this many rounds.
const ENOUGH_ROUNDS: usize = 8;
/// Each measure, with the growth that is taken for noise: an amount, plus a share of the earlier level.
const MEASURES: [(&str, f64, f64); 3] = [("MiB", 4.0, 0.1), ("descriptors", 6.0, 0.1), ("tasks", 10.0, 0.1)];

#[derive(Default)]
pub struct Levels(BTreeMap<(String, u32), Vec<[f64; 3]>>);

pub fn scrape(process: &Process, port: u16) -> Result<Metrics, String> {
    let url = format!("http://{}:{port}/metrics", process.address);
    attempt(Command::new("curl").args(["-sSf", "-m", "120", "--noproxy", "*", &url]), "").map(Metrics)
}

fn measure(process: &Process, port: u16) -> Result<[f64; 3], String> {
    // Pages of the program's file come and go with the machine's page cache, so they are left out.
    let memory = status_field(process.pid, "RssAnon:");
    let kib: f64 = memory.and_then(|it| it.split_whitespace().next()?.parse().ok()).ok_or("it has gone")?;
    let descriptors = fs::read_dir(format!("/proc/{}/fd", process.pid)).map_err(|it| it.to_string())?.count();
    let metrics = scrape(process, port)?;
    let tasks = metrics.0.lines().find_map(|line| line.split_once("_tasks ")?.1.parse().ok());
    Ok([kib / 1024.0, descriptors as f64, tasks.ok_or("it has no gauge of tasks")?])
}

impl Levels {
    pub fn measure(&mut self, processes: &[Process], port: u16, journal: &Journal) {
        for process in processes {
            match measure(process, port) {
                Ok(level) => {
                    journal.append("levels.txt", &format!("{} {}", process.pod, describe(level)));
                    self.0.entry((process.pod.clone(), process.pid)).or_default().push(level);
                }
                Err(error) => journal.finding(&format!("{} cannot be measured: {error}", process.pod)),
            }
        }
    }

    /// The highest of the latest levels of these processes.
    pub fn highest(&self, processes: &[Process]) -> String {
        let latest = processes.iter().filter_map(|it| self.0.get(&(it.pod.clone(), it.pid))?.last());
        describe(latest.fold([0.0; 3], |most, level| std::array::from_fn(|at| level[at].max(most[at]))))
    }

    /// Reports on the longest lives, and returns the pods that had enough rounds to be judged.
    pub fn judge(&self, journal: &Journal) -> Vec<&str> {
        let longest = self.0.values().map(Vec::len).max().unwrap_or_default();
        let mut judged = Vec::new();
        for ((pod, _), levels) in self.0.iter().filter(|(_, it)| it.len() >= ENOUGH_ROUNDS.min(longest / 2)) {
            let (rounds, first, last) =
                (levels.len(), describe(levels[0]), describe(levels[levels.len() - 1]));
            journal.say(&format!("{pod}, {rounds} rounds: first {first}; last {last}"));
            if rounds >= ENOUGH_ROUNDS {
                judged.push(pod.as_str());
                growth(levels).for_each(|growth| journal.finding(&format!("{pod} grew {growth}")));
            }
        }
        judged
    }
}

fn describe([memory, descriptors, tasks]: [f64; 3]) -> String {
    format!("{memory:.1} MiB, {descriptors} descriptors, {tasks} tasks")
}

/// Compares the medians of the second quarter and the last. In the first, caches and pools fill.
fn growth(levels: &[[f64; 3]]) -> impl Iterator<Item = String> {
    let quarter = levels.len() / 4;
    MEASURES.into_iter().enumerate().filter_map(move |(at, (unit, amount, share))| {
        // Where there are two in the middle, a single spike is not to count as growth.
        let [early, late] =
            [(quarter, quarter / 2), (levels.len() - quarter, (quarter - 1) / 2)].map(|(start, middle)| {
                let mut values: Vec<_> = levels[start..][..quarter].iter().map(|level| level[at]).collect();
                values.sort_by(f64::total_cmp);
                values[middle]
            });
        (late > early + amount + early * share).then(|| format!("from {early:.0} to {late:.0} {unit}"))
    })
}

#[test]
fn a_slow_leak_is_told_from_warming_up_and_from_a_spike() {
    let grown = |level: fn(f64) -> [f64; 3]| {
        growth(&(0..40).map(|round| level(round.into())).collect::<Vec<_>>()).collect::<Vec<_>>()
    };
    assert!(grown(|round| [10.0 + 4.0 * round.min(9.0), 30.0, 60.0]).is_empty());
    assert!(grown(|round| if round == 39.0 { [90.0; 3] } else { [30.0; 3] }).is_empty());
    assert_eq!(grown(|round| [30.0 + 0.6 * round, 30.0, 60.0]), ["from 39 to 50 MiB"]);
    assert_eq!(grown(|round| [30.0, 30.0 + round, 60.0]), ["from 45 to 64 descriptors"]);
    assert_eq!(grown(|round| [30.0, 30.0, 60.0 + round]), ["from 75 to 94 tasks"]);
}
