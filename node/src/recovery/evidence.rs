//! Pieces manifests together from what holders keep beside their groups.

use std::collections::{BTreeMap, BTreeSet};

use strew_protocol::calls::holder::Held;
use strew_protocol::limits::MAX_PART_BYTES;
use strew_protocol::{
    Group, GroupId, GroupState, Header, Manifest, Part, PeerId, Shape, Version, WriteId,
};

/// What is known of one write.
#[derive(Debug, Clone)]
pub struct Trace {
    header: Header,
    /// Each part's rows, as labels or a catalog last had them.
    rows: BTreeMap<u32, Vec<Part>>,
    /// The groups that holders have, and that are not on their way out.
    pub held: BTreeSet<(PeerId, GroupId)>,
}

/// The traces of one object's writes.
#[derive(Default)]
pub struct Evidence(pub BTreeMap<WriteId, Trace>);

impl Evidence {
    pub fn add_group(&mut self, holder: PeerId, Held { id, label, retired }: Held) {
        if !retired && label.part.group(id).is_some_and(|group| group.holder == holder) {
            let trace = self.add_header(label.header);
            trace.rows.entry(label.index).or_default().push(label.part);
            trace.held.insert((holder, id));
        }
    }

    pub fn add_manifest(&mut self, Manifest { header, parts }: Manifest) {
        let trace = self.add_header(header);
        parts
            .into_iter()
            .zip(0..)
            .for_each(|(part, index)| trace.rows.entry(index).or_default().push(part));
    }

    /// The latest committed write that no tombstone has superseded.
    pub fn newest(&self, tombstone: Version) -> Option<&Trace> {
        let standing =
            self.0.values().filter(|trace| trace.is_committed() && trace.version() >= tombstone);
        standing.max_by_key(|trace| trace.version())
    }

    fn add_header(&mut self, header: Header) -> &mut Trace {
        let trace = self.0.entry(header.write).or_insert_with(|| Trace {
            header: header.clone(),
            rows: BTreeMap::new(),
            held: BTreeSet::new(),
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

    pub fn is_committed(&self) -> bool {
        self.header.version != Version::default()
    }

    /// The manifest, unless the write was never finished.
    ///
    /// A holder that `answered` counts for what it has. One that did not is taken at the rows' word,
    /// so that its groups are found again when it returns.
    pub fn manifest(&self, answered: &BTreeSet<PeerId>) -> Option<Manifest> {
        let header = self.header.clone();
        let is_plausible = header.parts > 0
            && u64::from(header.parts) <= header.size + 1
            && header.parts <= 1 << 16;
        let part = |index: u32| {
            let rows = self.rows.get(&index).map_or(&[][..], Vec::as_slice);
            let candidates = rows.iter().map(|row| self.row_of_shape(row.shape, rows, answered));
            let is_readable_now = |part: &Part| {
                let groups = part
                    .groups
                    .iter()
                    .filter(|group| answered.contains(&group.holder))
                    .cloned()
                    .collect();
                Part { groups, ..*part }.layout().is_readable()
            };
            let size = header.size.saturating_sub(u64::from(index) * MAX_PART_BYTES);
            let best = candidates.max_by_key(|part| {
                (is_readable_now(part), part.layout().is_readable(), part.groups.len())
            });
            best.unwrap_or(Part { shape: Shape::new(size, 1), groups: Vec::new() })
        };
        let parts: Vec<Part> = (0..header.parts).take_while(|_| is_plausible).map(part).collect();
        (is_plausible && parts.iter().map(|part| part.shape.size()).sum::<u64>() == header.size)
            .then_some(Manifest { header, parts })
    }

    fn row_of_shape(&self, shape: Shape, rows: &[Part], answered: &BTreeSet<PeerId>) -> Part {
        let named = rows.iter().filter(|row| row.shape == shape).flat_map(|row| &row.groups);
        let stands = |group: &&Group| {
            !answered.contains(&group.holder) || self.held.contains(&(group.holder, group.id))
        };
        let groups: BTreeMap<_, _> = named
            .filter(stands)
            .map(|group| (group.id, Group { state: GroupState::Whole, ..group.clone() }))
            .collect();
        Part { shape, groups: groups.into_values().collect() }
    }
}
