//! A manager's map of its zone, kept current from the round trips that peers report.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Delays, Map};
use strew_protocol::{Location, Member, Name, PeerId, Registry};
use tokio::time::Instant;

use super::ClusterView;
use crate::host;

/// A peer reports on fewer. Beyond this, the rest of its row is forgotten.
const ROW: usize = 32;
/// A table of all pairs grows with the square. A larger zone is mapped by its locations alone.
const MAX_MEASURED_PEERS: usize = 1000;
const REDRAW_EVERY: Duration = Duration::from_millis(500);
/// A large zone always has some news, and costs more to draw.
const REDRAW_PER_PEER: Duration = Duration::from_millis(50);

/// Coordinates for the zone's peers and for the zones, in which distance stands for delay.
#[derive(Default)]
pub struct LatencyMap {
    /// The zone's own map, and the whole cluster's.
    maps: Mutex<[Arc<Map>; 2]>,
    measured: Mutex<Measured>,
}

/// The round trips from which the maps are drawn.
#[derive(Default)]
struct Measured {
    ms: BTreeMap<PeerId, BTreeMap<PeerId, f32>>,
    zones: BTreeMap<Name, f32>,
    changed: bool,
}

impl LatencyMap {
    pub fn map(&self) -> Arc<Map> {
        self.maps.lock()[0].clone()
    }

    pub fn wide_map(&self) -> Arc<Map> {
        self.maps.lock()[1].clone()
    }

    pub fn note_zone(&self, zone: &Name, round_trip: Duration) {
        let (mut measured, ms) = (self.measured.lock(), round_trip.as_secs_f32() * 1000.0);
        if is_news(measured.zones.get(zone), ms) {
            measured.zones.insert(zone.clone(), ms);
            measured.changed = true;
        }
    }

    pub fn note(&self, from: PeerId, round_trips: &[(PeerId, u32)]) {
        let Measured { ms: table, changed, .. } = &mut *self.measured.lock();
        let row = table.entry(from).or_default();
        for &(to, micros) in round_trips.iter().take(ROW) {
            let ms = micros as f32 / 1000.0;
            if is_news(row.get(&to), ms) {
                if row.len() >= ROW {
                    row.clear();
                }
                row.insert(to, ms);
                *changed = true;
            }
        }
    }

    /// Draws the maps again whenever peers come, go or move.
    pub async fn keep_current(&self, cluster: &ClusterView) {
        let mut drawn = Vec::new();
        loop {
            let (registry, began) = (cluster.registry(), Instant::now());
            let site = |(id, member): (PeerId, &Member)| (id, member.profile.location);
            let everyone: Vec<Site> = registry.current().map(site).collect();
            if std::mem::take(&mut self.measured.lock().changed) || everyone != drawn {
                let own: Vec<Site> = registry.in_zone(cluster.zone()).map(site).collect();
                let (all, links, [own_before, all_before]) =
                    (everyone.clone(), self.links(&registry, cluster), self.maps.lock().clone());
                let drawing = host::spawn_blocking(move || {
                    let home = draw(&own, &links, &own_before);
                    [
                        home.clone(),
                        if all.len() == own.len() { home } else { draw(&all, &links, &all_before) },
                    ]
                });
                if let Ok(maps) = drawing.await {
                    (*self.maps.lock(), drawn) = (maps, everyone);
                }
            }
            let least = REDRAW_EVERY.max(REDRAW_PER_PEER * drawn.len().min(200) as u32);
            tokio::time::sleep(least.max(began.elapsed() * 20)).await;
        }
    }

    /// Another zone is taken for one local network, as far away as its leader.
    fn links(&self, registry: &Registry, cluster: &ClusterView) -> Vec<(PeerId, PeerId, f32)> {
        let mut measured = self.measured.lock();
        measured.ms.retain(|&peer, _| {
            registry.zone_of(peer) == Some(cluster.zone()) && !cluster.is_removed(peer)
        });
        let pairs = measured
            .ms
            .iter()
            .flat_map(|(&from, row)| row.iter().map(move |(&to, &ms)| (from, to, ms)));
        let mut links: Vec<_> = pairs.collect();
        for (zone, &ms) in &measured.zones {
            let mut members = registry.in_zone(zone).map(|(id, _)| id);
            if let Some(gate) = members.next() {
                links.extend(members.map(|peer| (gate, peer, 1.0)).chain([(
                    cluster.me(),
                    gate,
                    ms,
                )]));
            }
        }
        links
    }
}

type Site = (PeerId, Option<Location>);

/// Jitter is no news, and must not have the map drawn again.
fn is_news(old: Option<&f32>, ms: f32) -> bool {
    old.is_none_or(|old| (ms - old).abs() > 2.0 + 0.2 * old)
}

/// `sites` are in order of id.
fn draw(sites: &[Site], links: &[(PeerId, PeerId, f32)], earlier: &Map) -> Arc<Map> {
    let (ids, locations): (Vec<_>, Vec<_>) = sites.iter().copied().unzip();
    let entry = |(from, to, ms): &(PeerId, PeerId, f32)| {
        Some((ids.binary_search(from).ok()?, ids.binary_search(to).ok()?, *ms))
    };
    let entries: Vec<_> = links.iter().filter_map(entry).collect();
    let delays = match entries.is_empty() || ids.len() > MAX_MEASURED_PEERS {
        true => Delays::from_locations(locations),
        false => Delays::from_measurements(locations, entries),
    };
    Arc::new(Map::new(ids, delays, Some(earlier)))
}
