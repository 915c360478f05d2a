//! The catalog's bounded memory of each peer's writes. It makes a retry the same write, and it
//! fences a write once it is over.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strew_protocol::command::{Outcome, Rejection, Stamp};
use strew_protocol::limits::MAX_OPEN_WRITES;
use strew_protocol::{Run, WriteId};

const MAX_OUTCOMES: usize = 2 * MAX_OPEN_WRITES;

/// Which of one peer's writes may still commit, and what became of those that did.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Writer {
    run: Run,
    floor: u64,
    stragglers: Vec<u64>,
    outcomes: BTreeMap<u64, Outcome>,
}

impl Writer {
    /// Takes in a stamp. Gives the write's outcome if it must not run now.
    pub fn admit(&mut self, stamp: &Stamp) -> Option<Outcome> {
        if self.follow(stamp.write.run) {
            self.raise_floor(stamp.floor, &stamp.stragglers);
        }
        self.is_over(stamp.write).then(|| {
            let remembered =
                self.outcomes.get(&stamp.write.sequence).filter(|_| stamp.write.run == self.run);
            remembered.cloned().unwrap_or(Err(Rejection::OldRun(self.run)))
        })
    }

    /// Records how a write ended, unless it has ended already.
    pub fn close(&mut self, write: WriteId, outcome: Outcome) {
        if self.follow(write.run) && !self.is_over(write) {
            self.outcomes.insert(write.sequence, outcome);
        }
        if self.outcomes.len() > MAX_OUTCOMES
            && let Some(&oldest) = self.outcomes.keys().next()
        {
            self.raise_floor(oldest.saturating_add(1), &[]);
        }
    }

    /// With too many outcomes the floor rises by itself, and ends the oldest open writes too.
    pub fn has_room(&self) -> bool {
        self.outcomes.len() < MAX_OUTCOMES / 2
    }

    /// Whether a write can never commit from now on. Once true, it stays true.
    pub fn is_over(&self, write: WriteId) -> bool {
        write.run < self.run
            || write.run == self.run
                && (self.outcomes.contains_key(&write.sequence)
                    || !self.is_expected(write.sequence))
    }

    /// Moves on to a later run, which ends all earlier ones. Says whether `run` is now the current one.
    fn follow(&mut self, run: Run) -> bool {
        if run > self.run {
            *self = Self { run, ..Self::default() };
        }
        run == self.run
    }

    /// Stamps arrive in any order, so a write stays expected only if every stamp expects it.
    fn raise_floor(&mut self, floor: u64, stragglers: &[u64]) {
        let highest = self.floor.max(floor);
        let mut kept: Vec<u64> = self
            .stragglers
            .iter()
            .chain(stragglers.iter().take(MAX_OPEN_WRITES))
            .copied()
            .collect();
        kept.sort_unstable();
        kept.dedup();
        kept.retain(|sequence| {
            *sequence < highest
                && self.is_expected(*sequence)
                && (*sequence >= floor || stragglers.contains(sequence))
        });
        kept.truncate(MAX_OPEN_WRITES);
        self.outcomes.retain(|sequence, _| *sequence >= highest || kept.contains(sequence));
        (self.floor, self.stragglers) = (highest, kept);
    }

    fn is_expected(&self, sequence: u64) -> bool {
        sequence >= self.floor || self.stragglers.contains(&sequence)
    }
}
