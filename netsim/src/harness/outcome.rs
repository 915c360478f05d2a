//! What a run found. As JSON, this is `report.json`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use strew_node::Status;

use super::continuity::{Continuity, longest_write_pause_ms};
use super::scenario::{Faster, Percentile, Side};
use super::schedule::Fault;
use super::{Action, Answer, Operation, Rule, Scenario, Violation};

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub title: String,
    pub summary: String,
    pub seed: u64,
    pub duration_s: f64,
    pub passed: bool,
    pub violations: Vec<Violation>,
    pub workloads: Vec<WorkloadFigures>,
    pub comparisons: Vec<Comparison>,
    pub faults: Vec<Fault>,
    /// The object bytes that repair moved.
    pub moved_bytes: u64,
    pub peers: Vec<PeerFigures>,
    pub samples: Vec<Sample>,
}

#[derive(Debug, Serialize)]
pub struct WorkloadFigures {
    pub name: String,
    pub reads: Figures,
    pub writes: Figures,
    /// `None` for a stream, and for a workload that only reads.
    pub longest_write_pause_ms: Option<f64>,
}

/// What a `faster` assertion found.
#[derive(Debug, Serialize)]
pub struct Comparison {
    pub what: String,
    pub times: f64,
    pub goal: f64,
}

/// Counts, and the times of the operations that were answered.
#[derive(Debug, Serialize)]
pub struct Figures {
    pub answered: usize,
    pub failed: usize,
    pub unknown: usize,
    pub mean_ms: Option<f64>,
    pub median_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct PeerFigures {
    pub name: String,
    /// The bytes that it sent to each other peer.
    pub sent_bytes: BTreeMap<String, u64>,
    /// Since its last start, and before the calm phase.
    pub peak_memory_bytes: Option<u64>,
}

/// The cluster's status at one moment.
#[derive(Debug, Serialize)]
pub struct Sample {
    pub at_s: f64,
    pub objects: u64,
    pub under_target: u64,
    pub moved_bytes: u64,
    pub used_bytes: BTreeMap<String, u64>,
}

/// What the harness saw, besides the history.
pub struct Observed {
    /// The scenario's duration, and the time for which it stood still.
    pub duration: Duration,
    pub faults: Vec<Fault>,
    pub elections: usize,
    pub queued_at_upgrade: usize,
    pub samples: Vec<Sample>,
    pub traffic: BTreeMap<(String, String), u64>,
    pub peak_memory: BTreeMap<String, u64>,
    pub streams: Vec<WorkloadFigures>,
}

impl Sample {
    pub fn of(status: &Status, at: Duration) -> Self {
        let used_bytes =
            status.peers.iter().map(|peer| (peer.name.clone(), peer.used_bytes)).collect();
        Self {
            at_s: at.as_secs_f64(),
            objects: status.objects,
            under_target: status.under_target,
            moved_bytes: status.moved_bytes,
            used_bytes,
        }
    }
}

impl Figures {
    /// From each operation's answer and its milliseconds.
    pub(super) fn of<'a>(operations: impl Iterator<Item = (&'a Answer, f64)>) -> Self {
        let (rest, answered): (Vec<_>, Vec<_>) = operations
            .partition(|(answer, _)| matches!(answer, Answer::Failed(_) | Answer::Unknown(_)));
        let mut times: Vec<f64> = answered.iter().map(|&(_, ms)| ms).collect();
        times.sort_by(f64::total_cmp);
        let unknown =
            rest.iter().filter(|(answer, _)| matches!(answer, Answer::Unknown(_))).count();
        let percentile = |percent: usize| times.get(times.len() * percent / 100).copied();
        Self {
            answered: times.len(),
            failed: rest.len() - unknown,
            unknown,
            mean_ms: (!times.is_empty()).then(|| times.iter().sum::<f64>() / times.len() as f64),
            median_ms: percentile(50),
            p99_ms: percentile(99),
        }
    }
}

impl Outcome {
    pub(super) fn new(
        scenario: &Scenario,
        seed: u64,
        history: &[Operation],
        observed: Observed,
        violations: Vec<Violation>,
    ) -> Self {
        let figures = |(index, workload): (usize, &super::scenario::Workload)| {
            let own = |reads: bool| {
                history
                    .iter()
                    .filter(move |operation| {
                        operation.workload == Some(index)
                            && (operation.action == Action::Get) == reads
                    })
                    .map(|operation| (&operation.answer, operation.millis()))
            };
            WorkloadFigures {
                name: workload.name.clone(),
                reads: Figures::of(own(true)),
                writes: Figures::of(own(false)),
                longest_write_pause_ms: longest_write_pause_ms(
                    index,
                    workload,
                    observed.duration,
                    history,
                ),
            }
        };
        let mut sent: BTreeMap<String, BTreeMap<String, u64>> =
            observed.peak_memory.keys().map(|name| (name.clone(), BTreeMap::new())).collect();
        for ((from, to), bytes) in observed.traffic.into_iter().filter(|&(_, bytes)| bytes > 0) {
            sent.entry(from).or_default().insert(to, bytes);
        }
        // A new leader counts from zero.
        let counts: Vec<u64> = observed.samples.iter().map(|sample| sample.moved_bytes).collect();
        let mut outcome = Self {
            title: scenario.title.clone(),
            summary: scenario.summary(),
            seed,
            duration_s: observed.duration.as_secs_f64(),
            passed: false,
            comparisons: Vec::new(),
            violations,
            workloads: scenario
                .workload
                .iter()
                .enumerate()
                .map(figures)
                .chain(observed.streams)
                .collect(),
            faults: observed.faults,
            moved_bytes: counts.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).sum(),
            peers: sent
                .into_iter()
                .map(|(name, sent_bytes)| PeerFigures {
                    peak_memory_bytes: observed.peak_memory.get(&name).copied(),
                    name,
                    sent_bytes,
                })
                .collect(),
            samples: observed.samples,
        };
        outcome.comparisons =
            scenario.assertions.faster.iter().map(|faster| outcome.compare(faster)).collect();
        outcome.violations.extend(outcome.failed_assertions(scenario));
        let continuity = Continuity {
            elections: observed.elections,
            queued_at_upgrade: observed.queued_at_upgrade,
            longest_write_pause_ms: outcome.longest_write_pause_ms().unwrap_or(0.0),
        };
        outcome.violations.extend(continuity.failed_assertions(&scenario.assertions));
        outcome.passed = outcome.violations.is_empty();
        outcome
    }

    pub fn headline(&self) -> String {
        let verdict = if self.passed {
            "passed".into()
        } else {
            format!("FAILED with {} violations", self.violations.len())
        };
        let (answered, failed, unknown) = (
            self.total(|all| all.answered),
            self.total(|all| all.failed),
            self.total(|all| all.unknown),
        );
        format!(
            "{verdict}; {} faults; {answered} operations answered, {failed} failed, {unknown} of unknown outcome",
            self.faults.len()
        )
    }

    /// The longest time in which some workload that writes had no write answered.
    pub fn longest_write_pause_ms(&self) -> Option<f64> {
        let pauses = self.workloads.iter().filter_map(|workload| workload.longest_write_pause_ms);
        pauses.max_by(f64::total_cmp)
    }

    /// A workload that was never answered is not fast.
    fn compare(&self, faster: &Faster) -> Comparison {
        let time = |name: &str| {
            let workload = self.workloads.iter().find(|workload| workload.name == name)?;
            let figures =
                if matches!(faster.of, Side::Reads) { &workload.reads } else { &workload.writes };
            if matches!(faster.at, Percentile::Median) { figures.median_ms } else { figures.p99_ms }
        };
        let (quick, slow) = time(&faster.workload).zip(time(&faster.than)).unwrap_or((1.0, 0.0));
        let what = format!("{:?} of {:?}", faster.at, faster.of).to_lowercase();
        let what = format!(
            "{what}: {} {quick:.1} ms, {} {slow:.1} ms, {:.1} times as fast",
            faster.workload,
            faster.than,
            slow / quick
        );
        Comparison { what, times: slow / quick, goal: faster.by }
    }

    fn total(&self, count: fn(&Figures) -> usize) -> usize {
        self.workloads.iter().map(|workload| count(&workload.reads) + count(&workload.writes)).sum()
    }

    fn failed_assertions(&self, scenario: &Scenario) -> Vec<Violation> {
        let wanted = &scenario.assertions;
        let unanswered = |side: fn(&WorkloadFigures) -> &Figures| {
            self.workloads.iter().map(side).map(|all| (all.failed + all.unknown) as u64).sum()
        };
        let at_end = self.samples.iter().rfind(|sample| sample.at_s <= self.duration_s);
        let ceilings = [
            (
                "max_used_at_end",
                at_end.map_or(u64::MAX, |sample| sample.used_bytes.values().sum()),
                wanted.max_used_at_end.map(|most| most.0),
            ),
            (
                "max_failed_reads",
                unanswered(|workload| &workload.reads),
                wanted.max_failed_reads.map(|most| most as u64),
            ),
            (
                "max_failed_writes",
                unanswered(|workload| &workload.writes),
                wanted.max_failed_writes.map(|most| most as u64),
            ),
            ("max_moved", self.moved_bytes, wanted.max_moved.map(|most| most.0)),
            (
                "max_memory",
                self.peers.iter().filter_map(|peer| peer.peak_memory_bytes).max().unwrap_or(0),
                wanted.max_memory.map(|most| most.0),
            ),
        ];
        let passed_ceiling = ceilings
            .into_iter()
            .filter_map(|(name, seen, most)| Some((name, seen, most.filter(|&most| seen > most)?)));
        // A run in which nothing was answered has shown nothing.
        let (answered, least) =
            (self.total(|all| all.answered), wanted.min_operations.unwrap_or(1));
        let too_few =
            (answered < least).then_some(("min_operations", answered as u64, least as u64));
        let too_slow =
            self.comparisons.iter().filter(|found| found.times < found.goal).map(|found| {
                Rule::Assertion.broken(format!("{}, and not {}", found.what, found.goal))
            });
        passed_ceiling
            .chain(too_few)
            .map(|(name, seen, limit)| {
                Rule::Assertion.broken(format!("{name} is {limit}, and the run had {seen}"))
            })
            .chain(too_slow)
            .collect()
    }
}
