//! A manager's map of its zone, kept current from the round trips that peers report.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Delays, Map};
use strew_protocol::{Location, PeerId};
use tokio::time::Instant;

use super::Roster;

/// A peer reports on fewer. Beyond this, the rest of its row is forgotten.
const ROW: usize = 32;
/// A table of all pairs grows with the square. A larger zone is mapped by its locations alone.
const MAX_MEASURED_PEERS: usize = 1000;
const REDRAW_EVERY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Atlas {
    map: Mutex<Arc<Map>>,
    measured: Mutex<Measured>,
}

#[derive(Default)]
struct Measured {
    ms: BTreeMap<PeerId, BTreeMap<PeerId, f32>>,
    changed: bool,
}

impl Atlas {
    pub fn map(&self) -> Arc<Map> {
        self.map.lock().clone()
    }

    pub fn note(&self, from: PeerId, round_trips: &[(PeerId, u32)]) {
        let Measured { ms: table, changed } = &mut *self.measured.lock();
        let row = table.entry(from).or_default();
        for &(to, micros) in round_trips.iter().take(ROW) {
            let ms = micros as f32 / 1000.0;
            // Jitter is no news, and must not have the map drawn again.
            if row.get(&to).is_none_or(|old| (ms - old).abs() > 2.0 + 0.2 * old) {
                if row.len() >= ROW {
                    row.clear();
                }
                row.insert(to, ms);
                *changed = true;
            }
        }
    }

    /// Draws the map again whenever peers come, go or move.
    pub async fn keep_current(&self, roster: &Roster) {
        let mut drawn = Vec::new();
        loop {
            let (registry, began) = (roster.registry(), Instant::now());
            let members: Vec<(PeerId, Option<Location>)> = registry
                .in_zone(roster.zone())
                .map(|(id, member)| (id, member.profile.location))
                .collect();
            if std::mem::take(&mut self.measured.lock().changed) || members != drawn {
                let (ids, locations): (Vec<_>, Vec<_>) = members.iter().copied().unzip();
                let (entries, earlier) = (self.entries(&ids), self.map());
                let drawing = tokio::task::spawn_blocking(move || {
                    let delays = if entries.is_empty() {
                        Delays::from_locations(locations)
                    } else {
                        Delays::from_measurements(locations, entries)
                    };
                    Map::new(ids, delays, Some(&earlier))
                });
                if let Ok(map) = drawing.await {
                    (*self.map.lock(), drawn) = (Arc::new(map), members);
                }
            }
            tokio::time::sleep(REDRAW_EVERY.max(began.elapsed() * 20)).await;
        }
    }

    /// The measurements among `ids`, which are in order, by position.
    fn entries(&self, ids: &[PeerId]) -> Vec<(usize, usize, f32)> {
        let mut measured = self.measured.lock();
        measured.ms.retain(|peer, _| ids.binary_search(peer).is_ok());
        let pairs = measured
            .ms
            .iter()
            .flat_map(|(from, row)| row.iter().map(move |(to, &ms)| (from, to, ms)));
        let placed = pairs.filter_map(|(from, to, ms)| {
            Some((ids.binary_search(from).ok()?, ids.binary_search(to).ok()?, ms))
        });
        placed.filter(|_| ids.len() <= MAX_MEASURED_PEERS).collect()
    }
}
