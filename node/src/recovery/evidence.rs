//! Pieces manifests together from what holders keep beside their groups.

use std::collections::{BTreeMap, BTreeSet};

use strew_protocol::calls::holder::Held;
use strew_protocol::limits::MAX_PART_BYTES;
use strew_protocol::{
    Epoch, Group, GroupId, GroupState, Header, Manifest, Part, PeerId, Shape, Version, WriteId,
};

/// What is known of one write.
#[derive(Debug, Clone)]
pub struct Trace {
    header: Header,
    /// Whether a catalog or the writer said that it was committed. A repair that never finished
    /// leaves a label with a version, which proves nothing about the object today.
    is_committed: bool,
    /// The earliest epoch in which one of its groups was placed.
    pub epoch: Epoch,
    /// Each part's rows, as labels or a catalog last had them.
    rows: BTreeMap<u32, Vec<Part>>,
    /// Those of them that date from after the commit. The others are on their writer's word alone.
    committed_rows: BTreeMap<u32, Vec<Part>>,
    /// The groups that holders have, and that are not on their way out.
    pub held: BTreeSet<(PeerId, GroupId)>,
    /// The groups of its rows that holders still have under an earlier name. Only their own labels can let them go.
    borrowed: BTreeSet<(PeerId, GroupId)>,
}

/// The traces of one object's writes.
#[derive(Default)]
pub struct Evidence(pub BTreeMap<WriteId, Trace>);

impl Evidence {
    pub fn add_group(&mut self, holder: PeerId, held: Held) {
        let vouches = vouches(&held);
        let Held { id, label, retired, .. } = held;
        if !retired && label.part.group(id).is_some_and(|group| group.holder == holder) {
            let committed_row = label.is_committed().then(|| label.part.clone());
            let trace = self.add_header(label.header);
            trace.committed_rows.entry(label.index).or_default().extend(committed_row);
            (trace.is_committed, trace.epoch) =
                (trace.is_committed || vouches, trace.epoch.min(label.epoch));
            trace.rows.entry(label.index).or_default().push(label.part);
            trace.held.insert((holder, id));
        }
    }

    pub fn add_manifest(&mut self, Manifest { header, parts }: Manifest) {
        let trace = self.add_header(header);
        trace.is_committed = true;
        for (part, index) in parts.into_iter().zip(0..) {
            trace.committed_rows.entry(index).or_default().push(part.clone());
            trace.rows.entry(index).or_default().push(part);
        }
    }

    /// The committed writes that no tombstone has superseded, the latest first.
    pub fn standing(&self, tombstone: Version) -> Vec<&Trace> {
        let mut standing: Vec<_> = self
            .0
            .values()
            .filter(|trace| trace.is_committed && trace.version() >= tombstone)
            .collect();
        standing.sort_by_key(|trace| std::cmp::Reverse(trace.version()));
        standing
    }

    fn add_header(&mut self, header: Header) -> &mut Trace {
        let trace = self.0.entry(header.write).or_insert_with(|| Trace {
            header: header.clone(),
            is_committed: false,
            epoch: Epoch(u16::MAX),
            rows: BTreeMap::new(),
            committed_rows: BTreeMap::new(),
            held: BTreeSet::new(),
            borrowed: BTreeSet::new(),
        });
        if (header.meta_version, header.parts) > (trace.header.meta_version, trace.header.parts) {
            trace.header = header;
        }
        trace
    }
}

impl Trace {
    pub fn version(&self) -> Version {
        self.header.version
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn is_committed(&self) -> bool {
        self.is_committed
    }

    /// Counts the groups that an upload or a recovery handed to it, though their holders have not heard.
    pub fn borrow<E>(
        &mut self,
        is_present: impl Fn(&(PeerId, GroupId)) -> Result<bool, E>,
    ) -> Result<(), E> {
        for group in self.rows.values().flatten().flat_map(|row| &row.groups) {
            let held = (group.holder, group.id);
            if is_present(&held)? {
                self.borrowed.insert(held);
            }
        }
        Ok(())
    }

    /// For a write that is kept aside. If it came from an outbox and never committed, its entry has
    /// not arrived, and must not be taken for forwarded.
    pub fn let_outbox_resend(&self, manifest: &mut Manifest) {
        if self.version() == Version::default() {
            manifest.header.ticket = None;
        }
    }

    /// Forgets groups, even where a row still names them.
    pub fn disregard(&mut self, mut is_gone: impl FnMut(&Group) -> bool) {
        let rows = self.rows.values_mut().chain(self.committed_rows.values_mut()).flatten();
        rows.for_each(|row| row.groups.retain(|group| !is_gone(group)));
    }

    /// The manifest, unless the write was never finished.
    ///
    /// A holder that `answered` counts for what it has. One that did not is taken at the rows' word,
    /// so that its groups are found again when it returns.
    pub fn manifest(&self, answered: &BTreeSet<PeerId>) -> Option<Manifest> {
        let header = self.header.clone();
        let is_plausible = header.parts > 0
            && u64::from(header.parts - 1) <= header.size
            && header.parts <= 1 << 16;
        let part = |index: u32| {
            let committed = self.best_row(self.committed_rows.get(&index), answered);
            let size = header.size.saturating_sub(u64::from(index) * MAX_PART_BYTES);
            committed
                .filter(|part| is_readable_from(part, answered))
                .or_else(|| self.best_row(self.rows.get(&index), answered))
                .unwrap_or(Part { shape: Shape::new(size, 1), groups: Vec::new() })
        };
        let parts: Vec<Part> = (0..header.parts).take_while(|_| is_plausible).map(part).collect();
        (is_plausible && parts.iter().map(|part| part.shape.size()).sum::<u64>() == header.size)
            .then_some(Manifest { header, parts })
    }

    fn best_row(&self, rows: Option<&Vec<Part>>, answered: &BTreeSet<PeerId>) -> Option<Part> {
        let rows = rows?;
        rows.iter().map(|row| self.row_of_shape(row.shape, rows, answered)).max_by_key(|part| {
            (is_readable_from(part, answered), part.layout().is_readable(), part.groups.len())
        })
    }

    fn row_of_shape(&self, shape: Shape, rows: &[Part], answered: &BTreeSet<PeerId>) -> Part {
        let named = rows.iter().filter(|row| row.shape == shape).flat_map(|row| &row.groups);
        let stands = |group: &&Group| {
            let held = (group.holder, group.id);
            !answered.contains(&group.holder)
                || self.held.contains(&held)
                || self.borrowed.contains(&held)
        };
        let groups: BTreeMap<_, _> = named
            .filter(stands)
            .map(|group| {
                (
                    group.id,
                    Group {
                        state: if group.state == GroupState::Damaged {
                            GroupState::Whole
                        } else {
                            group.state
                        },
                        ..group.clone()
                    },
                )
            })
            .collect();
        Part { shape, groups: groups.into_values().collect() }
    }
}

/// Whether a group shows that its write was committed.
pub fn vouches(Held { id, label, settled, .. }: &Held) -> bool {
    label.is_committed() && (*settled || id.write() == label.header.write)
}

/// Whether the holders that answered can rebuild a part between them.
pub fn is_readable_from(part: &Part, answered: &BTreeSet<PeerId>) -> bool {
    let mut layout = part.layout();
    layout.shares.retain(|share| answered.contains(&share.holder));
    layout.is_readable()
}
