use std::collections::HashMap;

use parking_lot::Mutex;
use strew_protocol::calls::leader::Reading;
use strew_protocol::limits::MAX_READINGS;
use strew_protocol::{GroupId, PeerId};

/// Who has read how much of which group since the last report, in bounded memory.
#[derive(Default)]
pub struct ReadCounters(Mutex<HashMap<(GroupId, PeerId), (u32, u64)>>);

impl ReadCounters {
    pub fn count(&self, group: GroupId, reader: PeerId, bytes: u64) {
        let mut readings = self.0.lock();
        // When it is full, the entries with the fewest calls make way, as in Misra and Gries's summary.
        while readings.len() >= MAX_READINGS && !readings.contains_key(&(group, reader)) {
            readings.retain(|_, (calls, _)| {
                *calls /= 2;
                *calls > 0
            });
        }
        let (calls, total) = readings.entry((group, reader)).or_default();
        (*calls, *total) = (calls.saturating_add(1), total.saturating_add(bytes));
    }

    pub fn take(&self) -> Vec<Reading> {
        // Its table goes too, so that a peer which has fallen quiet does not keep it.
        std::mem::take(&mut *self.0.lock())
            .into_iter()
            .map(|((group, reader), (_, bytes))| Reading { group, reader, bytes })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use strew_protocol::{Run, WriteId};

    use super::*;

    #[test]
    fn a_hot_group_is_not_lost_in_a_scan_of_cold_ones() {
        let (readings, group) = (ReadCounters::default(), |sequence| {
            GroupId(WriteId { peer: PeerId(1), run: Run(1), sequence }, 0)
        });
        for sequence in 1..=50_000 {
            readings.count(group(if sequence % 100 == 0 { 0 } else { sequence }), PeerId(2), 1);
        }
        let taken = readings.take();
        assert!(
            taken.len() <= MAX_READINGS
                && taken.iter().any(|reading| reading.group == group(0) && reading.bytes == 500)
        );
    }
}
