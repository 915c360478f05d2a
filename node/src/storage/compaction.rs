//! Gives the room of erased records back, by moving what is left of a segment and removing it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use strew_protocol::segment::{SegmentId, encode_key};

use super::segment_files::Entry;
use super::segment_store::{Pending, SEGMENTS, USAGE, Usage};
use super::{Ballast, Durability, Schema, SegmentStore, StoreResult};

/// The segment that takes records is left alone until it is this long, so that a trickle of short-lived
/// records does not make and remove a file for each.
const LEAST_HEAD_BYTES: u64 = 256 << 10;
/// How many segments one call looks into, so that its caller's other work is not held up.
const SEGMENTS_PER_CALL: usize = 8;
/// Left free for the journal, which must record the move.
const SPARE_BYTES: u64 = 256 << 10;

/// What compaction remembers between its calls.
#[derive(Default)]
pub(super) struct Looks {
    has_garbage: AtomicBool,
    /// The segments that could not be removed, and their live bytes then.
    fruitless: Mutex<BTreeMap<SegmentId, u64>>,
}

impl Looks {
    pub fn note_garbage(&self) {
        self.has_garbage.store(true, Ordering::Relaxed);
    }

    pub fn start_afresh(&self) {
        self.fruitless.lock().clear();
        self.note_garbage();
    }
}

impl<S: Schema> SegmentStore<S> {
    /// Whether [`Self::compact`] may have something to do. It never waits.
    pub fn has_garbage(&self) -> bool {
        self.looks.has_garbage.load(Ordering::Relaxed)
    }

    /// Compacts a few of the segments that are half dead, or an eighth on a disk that is short of
    /// room. After an error the store must be opened again.
    pub fn compact(&self, ballast: &Ballast) -> StoreResult<()> {
        if !self.looks.has_garbage.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        let free = || self.files.volume.free_bytes();
        let is_short = free()? < 2 * Ballast::HEADROOM_BYTES;
        let is_worth_it = |kept: u64, size: u64| 8 * kept <= size * if is_short { 7 } else { 4 };
        let mut victims = self.usages()?;
        victims.retain(|(segment, usage)| {
            is_worth_it(usage.live, usage.size)
                && self.looks.fruitless.lock().get(segment) != Some(&usage.live)
        });
        // The emptiest need the least room, and make it for the others.
        victims.sort_by_key(|(segment, usage)| (usage.live, *segment));
        for &(segment, usage) in victims.iter().take(SEGMENTS_PER_CALL) {
            self.looks.note_garbage();
            let lacks_room =
                || free().map(|free| usage.live > 0 && usage.live + SPARE_BYTES > free);
            if lacks_room()? {
                ballast.release_if_full();
                if lacks_room()? {
                    break;
                }
            }
            let left = self.empty(segment, |kept| is_worth_it(kept, usage.size))?;
            let mut fruitless = self.looks.fruitless.lock();
            match left {
                Some(live) => drop(fruitless.insert(segment, live)),
                // Segments that only say what is dead in this one may now go too.
                None => fruitless.retain(|_, live| *live > 0),
            }
        }
        Ok(())
    }

    /// Every segment that may be compacted. One that the index has no record in is all dead.
    fn usages(&self) -> StoreResult<Vec<(SegmentId, Usage)>> {
        let head = self.head.lock();
        if !head.is_replayed {
            return Ok(Vec::new());
        }
        let rows = self.database.snapshot(SEGMENTS)?;
        let young = head.appender.as_ref().map(|appender| appender.end);
        let young = young.filter(|end| end.offset < LEAST_HEAD_BYTES).map(|end| end.segment);
        let listed = self.files.list()?;
        drop(head);
        let mut usages: BTreeMap<_, _> =
            listed.into_iter().map(|id| (id, Usage::default())).collect();
        for row in rows.scan(USAGE.all(), None)? {
            usages.extend([row?]);
        }
        Ok(usages.into_iter().filter(|&(segment, _)| Some(segment) != young).collect())
    }

    /// Removes a segment, if moving what must be kept of it `is_worth_it`. Otherwise gives its live bytes.
    fn empty(
        &self,
        victim: SegmentId,
        is_worth_it: impl Fn(u64) -> bool,
    ) -> StoreResult<Option<u64>> {
        self.head.lock().appender.take_if(|appender| appender.end.segment == victim);
        let records = self.files.scan::<S::Id, S::Meta>(victim.at(0), false)?;
        let mut head = self.head.lock();
        let rows = self.database.snapshot(SEGMENTS)?;
        let mut moved = Vec::<Pending<S>>::new();
        let mut moved_bytes = 0;
        let mut dead = Vec::new();
        for (entry, location, value) in records {
            match entry {
                Entry::Stored(id, meta, replaced) => {
                    dead.extend(replaced.map(|segment| (segment, id)));
                    if rows.get(&Self::LOCATIONS, &id)? == Some(location) {
                        moved_bytes += location.size();
                        moved.push((Entry::Stored(id, meta, Some(victim)), value));
                    }
                }
                Entry::Erased(erased) => dead.extend(erased),
            }
        }
        // What this segment says is dead in others must be said again, for as long as those exist.
        let mut still_dead = Vec::new();
        for (segment, id) in dead {
            let is_there =
                rows.get(&Self::LOCATIONS, &id)?.is_some_and(|at| at.segment() == segment);
            if segment != victim && !is_there && rows.has(&USAGE, &segment)? {
                still_dead.push((segment, id));
            }
        }
        let live = rows.get(&USAGE, &victim)?.unwrap_or_default().live;
        let dead_bytes = if still_dead.is_empty() { 0 } else { encode_key(&still_dead).len() };
        if !head.is_replayed || !is_worth_it(moved_bytes + dead_bytes as u64) {
            return Ok(Some(live));
        }
        // Its live bytes that were not found are damaged records, which only their owner may erase.
        let left = live.saturating_sub(moved_bytes);
        if left == 0 && !still_dead.is_empty() {
            moved.push((Entry::Erased(still_dead), Bytes::new()));
        }
        // A snapshot pins pages that a checkpoint on a full disk needs to reuse.
        drop(rows);
        self.write(&mut head, moved)?;
        drop(head);
        if left > 0 {
            return Ok(Some(left));
        }
        // A start must not find an index that points into it, or that needs it for a replay.
        self.database.sync()?;
        self.files.remove(victim)?;
        self.database.write_blocking(Durability::Later, |transaction| {
            transaction.rows(SEGMENTS)?.remove(&USAGE, &victim).map(|_| None)
        })
    }
}
