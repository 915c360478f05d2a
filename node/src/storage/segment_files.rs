//! A folder of segments, and what their records say.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strew_protocol::segment::{self, Position, SegmentId};

use super::journal::read_durable;
use super::volume::buffer_for;
use super::{File, StoreResult, Volume};

/// A segment takes no more records once it is this long. Compaction needs room for half of one.
pub const SEGMENT_BYTES: u64 = 2 << 20;
const OPEN_FILES: usize = 16;

/// A record's key.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry<Id, Meta> {
    /// The record's value belongs to this id. It takes the place of any earlier record of that id,
    /// and names the segment that such a one was in.
    Stored(Id, Meta, Option<SegmentId>),
    /// These segments' records of these ids are dead, which a rebuild must know while they exist.
    Erased(Vec<(SegmentId, Id)>),
}

/// Where a record is: its segment, its offset, its length, and the length of its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location(pub SegmentId, pub u64, pub u32, pub u32);

impl Location {
    pub fn segment(self) -> SegmentId {
        self.0
    }

    pub fn start(self) -> Position {
        self.0.at(self.1)
    }

    pub fn end(self) -> Position {
        self.start().after(self.2 as usize)
    }

    pub fn size(self) -> u64 {
        self.2.into()
    }

    /// Where some of the value begins in the file, if it has that much.
    pub fn part_of_value(self, offset: u64, count: usize) -> Option<u64> {
        let value_bytes = u64::from(self.3);
        let is_within = offset.checked_add(count as u64)? <= value_bytes;
        is_within.then(|| self.end().offset - value_bytes + offset)
    }
}

/// A whole record, where it is, and its value.
pub type Found<Id, Meta> = (Entry<Id, Meta>, Location, Bytes);

/// The segments in one folder, each named `ID.log`.
pub struct SegmentFiles {
    pub(super) volume: Arc<dyn Volume>,
    pub(super) folder: &'static str,
    /// The files that were read last.
    open: Mutex<VecDeque<(SegmentId, Arc<dyn File>)>>,
}

impl SegmentFiles {
    pub fn new(volume: Arc<dyn Volume>, folder: &'static str) -> Self {
        Self { volume, folder, open: Mutex::default() }
    }

    pub fn path(&self, id: SegmentId) -> String {
        format!("{}/{id}.log", self.folder)
    }

    /// The segments, oldest first.
    pub fn list(&self) -> io::Result<Vec<SegmentId>> {
        let names = match self.volume.list(self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            names => names?.collect::<io::Result<Vec<_>>>()?,
        };
        let id_of =
            |name: &String| SegmentId::of_file(name).filter(|id| *name == format!("{id}.log"));
        let mut ids: Vec<_> = names.iter().filter_map(id_of).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// The whole records from `start` to the end of its segment. Damaged ones are passed over.
    /// With `is_writable`, what it gives has been synced.
    pub fn scan<Id: DeserializeOwned, Meta: DeserializeOwned>(
        &self,
        start: Position,
        is_writable: bool,
    ) -> StoreResult<Vec<Found<Id, Meta>>> {
        let path = self.path(start.segment);
        let bytes =
            Bytes::from(match read_durable(&*self.volume, &path, start.offset, is_writable) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                Err(error) => self.read_around_errors(start).ok_or(error)?,
                Ok(bytes) => bytes,
            });
        let read = |record: segment::Record| {
            let Position { segment, offset, .. } = record.position;
            let location =
                Location(segment, offset, record.size() as u32, record.value.len() as u32);
            Some((segment::decode_key(record.key).ok()?, location, bytes.slice_ref(record.value)))
        };
        Ok(segment::scan(&bytes, start).filter_map(read).collect())
    }

    /// The bytes from `start`, with zeroes for a few pages that cannot be read. `None` if the
    /// fault is not of that kind, or those pages can be read after all.
    fn read_around_errors(&self, start: Position) -> Option<Vec<u8>> {
        const PAGE_BYTES: usize = 4096;
        let file = self.volume.open(&self.path(start.segment)).ok()?;
        let mut bytes = buffer_for(file.size().ok()?).ok()?;
        let pages = bytes.chunks_mut(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES));
        let failed = pages.filter_map(|(page, at)| file.read_into(at, page).err()).count();
        let is_local = failed > 0 && 2 * failed < bytes.len().div_ceil(PAGE_BYTES);
        is_local.then(|| bytes.split_off((start.offset as usize).min(bytes.len())))
    }

    /// The record at `location`, if it is whole.
    pub fn read<Id: DeserializeOwned, Meta: DeserializeOwned>(
        &self,
        location: Location,
    ) -> StoreResult<Option<(Entry<Id, Meta>, Bytes)>> {
        let bytes = match self.file(location.segment())?.read(location.1, location.2 as usize) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            bytes => Bytes::from(bytes?),
        };
        let Some(record) = segment::read(&bytes, location.start()) else { return Ok(None) };
        Ok(Some((segment::decode_key(record.key)?, bytes.slice_ref(record.value))))
    }

    pub fn file(&self, id: SegmentId) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.file_if_open(id) {
            return Ok(file);
        }
        let file = self.volume.open(&self.path(id))?;
        let mut open = self.open.lock();
        open.push_front((id, file.clone()));
        // Closing a file may wait for the disk, which readers of this list must not.
        let closed = (open.len() > OPEN_FILES).then(|| open.pop_back());
        drop(open);
        drop(closed);
        Ok(file)
    }

    pub fn file_if_open(&self, id: SegmentId) -> Option<Arc<dyn File>> {
        self.open.lock().iter().find(|(open, _)| *open == id).map(|(_, file)| file.clone())
    }

    /// An open file keeps its room, even once it is removed.
    pub fn close_all(&self) {
        let open = std::mem::take(&mut *self.open.lock());
        drop(open);
    }

    /// Makes an empty segment, durably.
    pub fn create(&self, id: SegmentId) -> io::Result<Appender> {
        let file = self.volume.create(&self.path(id))?;
        self.volume.sync_folder(self.folder)?;
        Ok(Appender { file, end: id.at(0) })
    }

    /// Removes a segment, durably.
    pub fn remove(&self, id: SegmentId) -> io::Result<()> {
        self.volume.remove(&self.path(id))?;
        self.close_all();
        self.volume.sync_folder(self.folder)
    }
}

/// A segment that takes records. After any error it must take no more, since the cache may then
/// show what the disk does not have.
pub struct Appender {
    file: Arc<dyn File>,
    pub end: Position,
}

impl Appender {
    /// Returns once the records are on the disk, and gives their places.
    pub fn append<Id: Serialize, Meta: Serialize>(
        &mut self,
        records: &[(Entry<Id, Meta>, Bytes)],
    ) -> io::Result<Vec<Location>> {
        let mut bytes =
            Vec::with_capacity(records.iter().map(|(_, value)| value.len() + 512).sum());
        let mut locations = Vec::with_capacity(records.len());
        for (entry, value) in records {
            let at = bytes.len();
            segment::append(&mut bytes, self.end, &segment::encode_key(entry), value);
            let size = (bytes.len() - at) as u32;
            let offset = self.end.after(at).offset;
            locations.push(Location(self.end.segment, offset, size, value.len() as u32));
        }
        let written = self.file.write(self.end.offset, &bytes).and_then(|()| self.file.sync());
        // Records that were refused should not turn up at the next start.
        written.inspect_err(|_| drop(self.file.resize(self.end.offset)))?;
        self.end = self.end.after(bytes.len());
        Ok(locations)
    }
}
