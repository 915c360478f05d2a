//! The leader keeps each part's heat, from the reads that holders report.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use strew_placement::{COLD_READS, History};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{Fate, Reading, ReportReads};
use strew_protocol::limits::MAX_READINGS;
use strew_protocol::{Epoch, GroupId, GroupState, ObjectName, PeerId, Strategy, Version};

use crate::catalog::{RaftSupervisor, state};
use crate::net::Router;
use crate::storage::StoreResult;

const MAX_PARTS: usize = 4096;
const MAX_READERS: usize = 16;
/// More than the extra replicas that there can be, so that none looks cold for want of counting.
const MAX_SERVED: usize = 8 * MAX_PARTS;

/// The heat of the parts that are being read.
#[derive(Default)]
pub struct HeatTracker(Mutex<Tracked>);

/// The reads that have been reported, within fixed bounds.
#[derive(Default)]
struct Tracked {
    parts: HashMap<(Version, u32), TrackedPart>,
    /// The reads that each extra replica has served in this window.
    served: HashMap<GroupId, f64>,
}

/// Who reads one part, and how much.
struct TrackedPart {
    name: ObjectName,
    strategy: Strategy,
    /// Each reader's reads in this window, and before.
    readers: BTreeMap<PeerId, (f64, History)>,
}

/// One part's heat as a window closes, in reads a window.
pub struct PartHeat {
    pub name: ObjectName,
    pub version: Version,
    pub index: u32,
    pub strategy: Strategy,
    pub readers: Vec<(PeerId, f64)>,
}

impl PartHeat {
    pub fn total(&self) -> f64 {
        self.readers.iter().map(|&(_, heat)| heat).sum()
    }
}

impl HeatTracker {
    pub fn serve(self: &Arc<Self>, router: &Router, supervisor: Arc<RaftSupervisor>) {
        router.on(&(self.clone(), supervisor), Self::take_report);
    }

    /// Gives every part's heat, the hottest first, and what each extra replica served.
    pub fn close_window(&self) -> (Vec<PartHeat>, HashMap<GroupId, f64>) {
        let tracked = &mut *self.0.lock();
        let mut part_heats = Vec::new();
        tracked.parts.retain(|&(version, index), part| {
            part.readers
                .values_mut()
                .for_each(|(reads, history)| history.record(std::mem::take(reads)));
            part.readers.retain(|_, (_, history)| !history.is_cold());
            let readers = part
                .readers
                .iter()
                .map(|(&reader, (_, history))| (reader, history.heat()))
                .collect();
            part_heats.push(PartHeat {
                name: part.name.clone(),
                version,
                index,
                strategy: part.strategy,
                readers,
            });
            !part.readers.is_empty()
        });
        part_heats.sort_by(|a, b| b.total().total_cmp(&a.total()));
        // The cooler half makes way, so that a scan of cold objects cannot hide the next hot one.
        for part_heat in part_heats
            .iter()
            .skip(MAX_PARTS / 2)
            .filter(|part_heat| part_heat.total() < 4.0 * COLD_READS)
        {
            tracked.parts.remove(&(part_heat.version, part_heat.index));
        }
        (part_heats, std::mem::take(&mut tracked.served))
    }

    async fn take_report(
        (heat_tracker, supervisor): (Arc<Self>, Arc<RaftSupervisor>),
        holder: PeerId,
        mut report: ReportReads,
    ) -> Result<(), Fault> {
        report.readings.truncate(MAX_READINGS);
        let manager = supervisor.leader()?;
        let noting = manager.read(move |rows| {
            for reading in report.readings {
                heat_tracker
                    .note(state::fate(rows, holder, reading.group, Epoch::default())?, reading);
            }
            StoreResult::Ok(())
        });
        Ok(noting.await?)
    }

    fn note(&self, fate: Fate, Reading { group, reader, bytes }: Reading) {
        let Fate::Live(row) = fate else { return };
        let (tracked, reads) =
            (&mut *self.0.lock(), bytes as f64 / row.part.shape.size().max(1) as f64);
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
                readers: BTreeMap::new(),
            });
            if part.readers.len() < MAX_READERS || part.readers.contains_key(&reader) {
                part.readers.entry(reader).or_default().0 += reads;
            }
        }
    }
}
