//! The leader keeps each part's heat, from the reads that holders report.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use strew_placement::{COLD_READS, Demand};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{Fate, Reading, ReportReads};
use strew_protocol::limits::MAX_READINGS;
use strew_protocol::{
    BucketName, Epoch, GroupId, GroupState, ObjectName, PeerId, Strategy, Version,
};

use crate::catalog::{Audiences, RaftSupervisor, state};
use crate::cluster::ClusterView;
use crate::net::Router;
use crate::storage::StoreResult;

const MAX_PARTS: usize = 4096;
/// The most that one reading counts for, so that a wild one is soon forgotten.
const MAX_READS: f64 = 100_000.0;
/// More than the extra replicas that there can be, so that none looks cold for want of counting.
const MAX_SERVED: usize = 8 * MAX_PARTS;

/// The heat of the parts that are being read.
#[derive(Default)]
pub struct HeatTracker {
    tracked: Mutex<Tracked>,
    pub audiences: Arc<Audiences>,
}

/// The reads that have been reported, within fixed bounds.
#[derive(Default)]
struct Tracked {
    parts: HashMap<(Version, u32), TrackedPart>,
    /// The reads that each extra replica has served in this window.
    served: HashMap<GroupId, f64>,
}

struct TrackedPart {
    name: ObjectName,
    strategy: Strategy,
    demand: Demand,
}

/// One part's heat as a window closes.
pub struct PartHeat {
    pub name: ObjectName,
    pub version: Version,
    pub index: u32,
    pub strategy: Strategy,
    /// In reads a window.
    pub heat: f64,
    /// The reads in all the windows that are remembered.
    pub remembered: f64,
}

impl HeatTracker {
    pub fn serve(
        self: &Arc<Self>,
        router: &Router,
        supervisor: Arc<RaftSupervisor>,
        cluster: Arc<ClusterView>,
    ) {
        router.on(&(self.clone(), supervisor, cluster), Self::take_report);
    }

    /// Forgets what an earlier spell as leader left.
    pub fn clear(&self) {
        *self.tracked.lock() = Tracked::default();
        self.audiences.clear();
    }

    /// Gives every part's heat, the hottest first, and what each extra replica served.
    pub fn close_window(&self) -> (Vec<PartHeat>, HashMap<GroupId, f64>) {
        self.audiences.close_window();
        let tracked = &mut *self.tracked.lock();
        let mut part_heats = Vec::new();
        tracked.parts.retain(|&(version, index), TrackedPart { name, strategy, demand }| {
            demand.close_window();
            part_heats.push(PartHeat {
                name: name.clone(),
                version,
                index,
                strategy: *strategy,
                heat: demand.heat(),
                remembered: demand.remembered(),
            });
            !demand.is_cold()
        });
        part_heats.sort_by(|a, b| b.heat.total_cmp(&a.heat));
        // The cooler half makes way, so that a scan of cold objects cannot hide the next hot one.
        let cooler = part_heats.iter().skip(MAX_PARTS / 2);
        for part_heat in cooler.filter(|part_heat| part_heat.heat < 4.0 * COLD_READS) {
            tracked.parts.remove(&(part_heat.version, part_heat.index));
        }
        (part_heats, std::mem::take(&mut tracked.served))
    }

    /// Who has been reading one part.
    pub fn demand(&self, version: Version, index: u32) -> Option<Demand> {
        Some(self.tracked.lock().parts.get(&(version, index))?.demand.clone())
    }

    /// A peer that copies a part reads it, and its holders report that. Left in, such reads would call
    /// for further copies.
    pub fn note_copy(&self, bucket: &BucketName, part: (Version, u32), copier: PeerId) {
        self.audiences.count(bucket, copier, -1.0);
        if let Some(tracked) = self.tracked.lock().parts.get_mut(&part) {
            tracked.demand.count(copier, -1.0);
        }
    }

    async fn take_report(
        (heat_tracker, supervisor, cluster): (Arc<Self>, Arc<RaftSupervisor>, Arc<ClusterView>),
        holder: PeerId,
        mut report: ReportReads,
    ) -> Result<(), Fault> {
        report.readings.truncate(MAX_READINGS);
        let manager = supervisor.leader()?;
        let is_trusted = cluster.is_trusted(holder);
        let noting = manager.read(move |rows| {
            for reading in report.readings {
                let fate = state::fate(rows, holder, reading.group, Epoch::default())?;
                heat_tracker.note(fate, reading, is_trusted);
            }
            StoreResult::Ok(())
        });
        Ok(noting.await?)
    }

    fn note(&self, fate: Fate, Reading { group, reader, bytes }: Reading, is_trusted: bool) {
        let Fate::Live(row) = fate else { return };
        let reads = (bytes as f64 / row.part.shape.size().max(1) as f64).min(MAX_READS);
        // A limited holder's word must not decide where a bucket's new objects go.
        if is_trusted {
            self.audiences.count(&row.name.bucket, reader, reads);
        }
        let tracked = &mut *self.tracked.lock();
        if row.part.group(group).is_some_and(|group| group.state == GroupState::Extra)
            && (tracked.served.len() < MAX_SERVED || tracked.served.contains_key(&group))
        {
            *tracked.served.entry(group).or_default() += reads;
        }
        let key = (row.header.version, row.index);
        if tracked.parts.len() < MAX_PARTS || tracked.parts.contains_key(&key) {
            let part = tracked.parts.entry(key).or_insert_with(|| TrackedPart {
                name: row.name,
                strategy: row.header.strategy,
                demand: Demand::default(),
            });
            part.demand.count(reader, reads);
        }
    }
}

#[cfg(test)]
mod tests {
    use strew_protocol::calls::leader::Row;
    use strew_protocol::{Header, Part, Shape};

    use super::*;

    #[test]
    fn a_part_that_is_read_only_to_be_copied_has_no_heat() {
        let (tracker, copier) = (HeatTracker::default(), PeerId(7));
        let name: ObjectName = "data/x".parse().unwrap();
        for _ in 0..5 {
            let part = Part { shape: Shape::new(100, 1), groups: Vec::new() };
            let reading = Reading {
                group: GroupId(Default::default(), 0),
                reader: copier,
                bytes: part.shape.size(),
            };
            let row = Row { name: name.clone(), header: Header::default(), index: 0, part };
            tracker.note(Fate::Live(Box::new(row)), reading, true);
            tracker.note_copy(&name.bucket, (Version::default(), 0), copier);
            let (heats, _) = tracker.close_window();
            assert_eq!(heats.iter().map(|part| part.remembered).collect::<Vec<_>>(), [0.0]);
        }
    }
}
