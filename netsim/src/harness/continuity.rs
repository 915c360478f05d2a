//! How the service carried on through the faults: elections, pauses in writes, and queued entries.

use std::time::Duration;

use super::scenario::{Assertions, Workload};
use super::{Action, Operation, Rule, Violation};

pub struct Continuity {
    pub elections: usize,
    pub queued_at_upgrade: usize,
    pub longest_write_pause_ms: f64,
}

impl Continuity {
    pub fn failed_assertions(&self, wanted: &Assertions) -> Vec<Violation> {
        let below = |name, least: Option<usize>, seen: usize| {
            let least = least.filter(|&least| seen < least)?;
            Some(format!("{name} is {least}, and the run had {seen}"))
        };
        let unsteady = wanted.max_elections.filter(|&most| self.elections > most);
        let pause = Duration::from_millis(self.longest_write_pause_ms.ceil() as u64);
        let paused = wanted.max_write_pause.filter(|most| pause > most.0);
        let failures = [
            below("min_elections", wanted.min_elections, self.elections),
            below("min_queued_at_upgrade", wanted.min_queued_at_upgrade, self.queued_at_upgrade),
            unsteady
                .map(|most| format!("max_elections is {most}, and the run had {}", self.elections)),
            paused
                .map(|most| format!("max_write_pause is {:?}, and the run had {pause:?}", most.0)),
        ];
        failures.into_iter().flatten().map(|detail| Rule::Assertion.broken(detail)).collect()
    }
}

/// The longest time in which a workload that writes had no write answered. The waits for its first
/// and after its last count too, so writes that never resume make a long pause.
pub fn longest_write_pause_ms(
    index: usize,
    workload: &Workload,
    duration: Duration,
    history: &[Operation],
) -> Option<f64> {
    let from_us = workload.from.0.as_micros() as i64;
    let until_us =
        workload.until.map_or(duration, |until| duration.min(until.0)).as_micros() as i64;
    let is_own_write = |operation: &&Operation| {
        operation.workload == Some(index) && operation.action != Action::Get
    };
    let answered = history.iter().filter(is_own_write).filter(|write| write.is_answered());
    let mut moments: Vec<_> = answered.map(|write| write.returned_us.min(until_us)).collect();
    moments.extend([from_us.min(until_us), until_us]);
    moments.sort_unstable();
    let longest_us = moments.windows(2).map(|pair| pair[1] - pair[0]).max()?;
    workload.mix.writes().then_some(longest_us as f64 / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::harness::Answer;

    /// The pause in ten seconds with these operations, each given with the second of its answer.
    fn pause_ms(operations: &[(i64, Action, Answer)]) -> f64 {
        let operation = |(second, action, answer): &(i64, Action, Answer)| Operation {
            workload: Some(0),
            peer: "p".into(),
            key: 0,
            action: *action,
            answer: answer.clone(),
            called_us: 0,
            returned_us: second * 1_000_000,
        };
        let history: Vec<_> = operations.iter().map(operation).collect();
        longest_write_pause_ms(0, &Workload::default(), Duration::from_secs(10), &history).unwrap()
    }

    #[test]
    fn each_assertion_fails_just_past_its_limit() {
        let limits = "min_elections = 1
            max_elections = 1
            max_write_pause = '3s'
            min_queued_at_upgrade = 5";
        let wanted = toml::from_str(limits).unwrap();
        let met = Continuity { elections: 1, queued_at_upgrade: 5, longest_write_pause_ms: 3000.0 };
        assert_eq!(met.failed_assertions(&wanted), []);
        for (missed, name) in [
            (Continuity { elections: 0, ..met }, "min_elections"),
            (Continuity { elections: 2, ..met }, "max_elections"),
            (Continuity { queued_at_upgrade: 4, ..met }, "min_queued_at_upgrade"),
            (Continuity { longest_write_pause_ms: 3000.5, ..met }, "max_write_pause"),
        ] {
            let failed = missed.failed_assertions(&wanted);
            assert!(matches!(&failed[..], [only] if only.detail.starts_with(name)), "{failed:?}");
        }
    }

    #[test]
    fn neither_a_read_nor_a_failed_write_ends_a_pause() {
        let history = [
            (2, Action::Put(1), Answer::Done),
            (4, Action::Get, Answer::Read(1)),
            (5, Action::Put(2), Answer::Failed(String::new())),
            (8, Action::Put(3), Answer::Done),
        ];
        assert_eq!(pause_ms(&history), 6000.0);
    }

    #[test]
    fn writes_that_never_resume_pause_until_the_end() {
        assert_eq!(pause_ms(&[(1, Action::Put(1), Answer::Done)]), 9000.0);
    }
}
