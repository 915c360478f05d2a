//! The changes since a checkpoint, on disk: a record in a segment for each sync.
//!
//! ```text
//! value  = parity::protect(LZ4 of change...)
//! change = space (1) | 1 for a new value, 0 for a removal (1) | key | value
//! ```
//!
//! A record is written only once the one before it is synced. So only the last can be torn, and a
//! bad record with a good one after it is damage. A segment always ends in zeroes, so one that was
//! cut short can be told too.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strew_protocol::encoding::DecodeError;
use strew_protocol::parity;
use strew_protocol::segment::{self, Position, SegmentId};

use super::block::{find_field, write_field};
use super::memtable::{Change, Memtable, Shared, weight};
use super::volume::buffer_for;
use super::{File, Space, StoreError, StoreResult, Volume};

/// A segment is lengthened this much at a time. The part that is not written yet takes no room.
const STEP_BYTES: u64 = 256 << 10;
const END_BYTES: usize = 32;

/// A stretch of a segment that a start must read.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Span {
    pub start: Position,
    /// `None` while records may still be added.
    pub end: Option<u64>,
}

/// Changes that are not in the journal yet. Only a row's last one counts.
#[derive(Default)]
pub struct Unsynced {
    changes: BTreeMap<(Space, Shared), Change>,
    pub bytes: usize,
}

impl Unsynced {
    pub fn add(&mut self, space: Space, key: Shared, change: Change) {
        self.bytes += weight(key.len(), &change);
        self.changes.insert((space, key), change);
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for ((space, key), change) in &self.changes {
            bytes.extend([space.index() as u8, change.is_some().into()]);
            write_field(&mut bytes, key);
            write_field(&mut bytes, change.as_deref().unwrap_or_default());
        }
        parity::protect(parity::compress(&bytes))
    }
}

/// The segments of one database: for `NAME.redb`, each is `NAME.ID.log`.
pub struct JournalFiles {
    pub volume: Arc<dyn Volume>,
    pub database: &'static str,
}

impl JournalFiles {
    pub fn folder(&self) -> &'static str {
        self.database.rsplit_once('/').map_or("", |(folder, _)| folder)
    }

    fn path(&self, id: SegmentId) -> String {
        format!("{}.{id}.log", self.database.trim_end_matches(".redb"))
    }

    /// Makes an empty segment, durably.
    pub fn create_after(&self, last: SegmentId) -> io::Result<JournalSegment> {
        let id = last.next(rand::random());
        let file = self.volume.create(&self.path(id))?;
        file.resize(STEP_BYTES)?;
        file.sync()?;
        self.volume.sync_folder(self.folder())?;
        Ok(JournalSegment { file, end: id.at(0), size: STEP_BYTES })
    }

    /// Removes every segment that `needed` has no part of.
    pub fn remove_all_but(&self, needed: &[Span]) -> io::Result<()> {
        let unneeded = |&id: &SegmentId| needed.iter().all(|span| span.start.segment != id);
        let mut ids = self.list("")?.into_iter().filter(unneeded);
        ids.try_for_each(|id| self.volume.remove(&self.path(id)))
    }

    /// Gives every segment a suffix, in place of any that had it.
    pub fn set_aside(&self, suffix: &str) -> io::Result<()> {
        let suffix = format!(".{suffix}");
        for earlier in self.list(&suffix)? {
            self.volume.remove(&(self.path(earlier) + &suffix))?;
        }
        let mut paths = self.list("")?.into_iter().map(|id| self.path(id));
        paths.try_for_each(|path| self.volume.rename(&path, &format!("{path}{suffix}")))
    }

    fn list(&self, suffix: &str) -> io::Result<Vec<SegmentId>> {
        let id_of = |name: &String| {
            let name = name.strip_suffix(suffix)?;
            SegmentId::of_file(name).filter(|&id| self.path(id).rsplit('/').next() == Some(name))
        };
        let names = self.volume.list(self.folder())?.collect::<io::Result<Vec<_>>>()?;
        Ok(names.iter().filter_map(id_of).collect())
    }

    /// Applies the records of `spans` to `memtable`, and gives the spans with the ends that they
    /// turned out to have. `on_damage` says whether to go on past what cannot be read.
    pub fn replay(
        &self,
        spans: &[Span],
        is_writable: bool,
        memtable: &mut Memtable,
        on_damage: impl Fn(StoreError) -> StoreResult<()>,
    ) -> StoreResult<Vec<Span>> {
        let mut replayed = Vec::new();
        let mut follows_torn = false;
        for &Span { start, end } in spans {
            let path = self.path(start.segment);
            let damaged = |what| on_damage(StoreError::Damaged(format!("{path} {what}")));
            let bytes = match read_durable(&*self.volume, &path, start.offset, is_writable) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                bytes => bytes?,
            };
            // One flipped bit among the zeroes must not be taken for a cut.
            let last = bytes.last_chunk::<END_BYTES>();
            if last.is_none_or(|last| last.iter().filter(|&&byte| byte != 0).count() > 2) {
                damaged("is missing, or cut short")?;
            }
            let length = end.map_or(bytes.len(), |end| (end - start.offset) as usize);
            let bytes = &bytes[..length.min(bytes.len())];
            let mut at = 0;
            loop {
                if let Some((changes, size)) = read_record(&bytes[at..], start.after(at)) {
                    if std::mem::take(&mut follows_torn) {
                        damaged("follows a damaged record")?;
                    }
                    apply(&changes, memtable)?;
                    at += size;
                    continue;
                }
                let Some(next) = segment::scan(&bytes[at..], start.after(at)).next() else { break };
                damaged("has a damaged record")?;
                at = ((next.position.offset - start.offset) as usize).max(at + 1);
            }
            if end.is_some() && at < length {
                damaged("ends in a damaged record")?;
            }
            let head = bytes[at..].iter().take(segment::HEAD_BYTES);
            follows_torn |= head.filter(|&&byte| byte != 0).count() > 2;
            replayed.extend((at > 0).then_some(Span { start, end: Some(start.after(at).offset) }));
        }
        Ok(replayed)
    }
}

/// A file from `offset` on, as its disk has it. What is read must not vanish in a later power cut.
pub fn read_durable(
    volume: &dyn Volume,
    path: &str,
    offset: u64,
    is_writable: bool,
) -> io::Result<Vec<u8>> {
    let file = volume.open(path)?;
    let count = file.size()?.saturating_sub(offset);
    if is_writable {
        // A process that was killed may have left writes that are only in the cache.
        file.sync()?;
    }
    if count == 0 {
        return Ok(Vec::new());
    }
    // After a failed sync the cache has pages that never reached the disk, and takes them for clean.
    file.start_writeback();
    let mut bytes = buffer_for(count)?;
    file.read_into(offset, &mut bytes)?;
    Ok(bytes)
}

/// The changes in the record that `bytes` begin with, mended if need be, and that record's length.
fn read_record(bytes: &[u8], position: Position) -> Option<(Vec<u8>, usize)> {
    let open = |value: &[u8]| parity::decompress(&parity::recover(value).ok()?).ok();
    if let Some(record) = segment::read(bytes, position) {
        return Some((open(record.value)?, record.size()));
    }
    let mut guesses = segment::guess_values(bytes, position).into_iter();
    guesses.find_map(|value| Some((open(&bytes[value.clone()])?, value.end)))
}

fn apply(changes: &[u8], memtable: &mut Memtable) -> StoreResult<()> {
    let mut at = 0;
    while let Some(&[space, has_value]) = changes[at..].first_chunk() {
        let key = find_field(changes, at + 2)?;
        let value = find_field(changes, key.end)?;
        at = value.end;
        let rows = memtable.0.get_mut(usize::from(space)).ok_or(DecodeError::Damaged)?;
        rows.insert(changes[key].into(), (has_value == 1).then(|| changes[value].into()));
    }
    Ok(())
}

/// A segment that takes records. After any error it must take no more.
pub struct JournalSegment {
    file: Arc<dyn File>,
    pub end: Position,
    size: u64,
}

impl JournalSegment {
    /// Everything that is added from now on.
    pub fn rest(&self) -> Span {
        Span { start: self.end, end: None }
    }

    /// Returns once `changes` are on the disk.
    pub fn append(&mut self, changes: &Unsynced) -> io::Result<()> {
        let mut bytes = Vec::new();
        segment::append(&mut bytes, self.end, &[], &changes.encode());
        let needed = self.end.after(bytes.len() + END_BYTES).offset;
        if needed > self.size {
            // The length is synced first, or a power cut could leave a file that looks cut short.
            self.size = needed.next_multiple_of(STEP_BYTES);
            self.file.resize(self.size)?;
            self.file.sync()?;
        }
        self.file.write(self.end.offset, &bytes)?;
        self.file.sync()?;
        self.end = self.end.after(bytes.len());
        Ok(())
    }
}
