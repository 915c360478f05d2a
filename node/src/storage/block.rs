//! Neighbouring rows, compressed together to fill a page. They differ in few bytes, so this is what
//! keeps a small object's rows small.
//!
//! ```text
//! block = parity::protect(start | end | LZ4 of (key | value)...)
//! ```
//!
//! Each of those fields follows its length (4, big-endian). A block has the keys from `start` up to
//! but not including `end`, and the last has an empty `end`. So a reader that was led to the wrong
//! block, or past one, can tell.

use std::ops::Range;

use strew_protocol::encoding::DecodeError;
use strew_protocol::parity;

use super::StoreResult;

/// What one of redb's pages has room for, in a key and its value.
pub const PAGE_ROOM: usize = 4096 - 16;
/// A read decompresses a whole block, so rows that shrink very well do not fill their page.
const MAX_PLAIN_BYTES: usize = 32 << 10;

/// Adds a field, after its length.
pub fn write_field(bytes: &mut Vec<u8>, field: &[u8]) {
    bytes.extend_from_slice(&(field.len() as u32).to_be_bytes());
    bytes.extend_from_slice(field);
}

/// Where the field at `at` lies.
pub fn find_field(bytes: &[u8], at: usize) -> StoreResult<Range<usize>> {
    let length = bytes.get(at..).and_then(<[u8]>::first_chunk).copied().map(u32::from_be_bytes);
    let end = length.and_then(|length| (at + 4).checked_add(length as usize));
    Ok(at + 4..end.filter(|&end| end <= bytes.len()).ok_or(DecodeError::Damaged)?)
}

/// A block whose rows are still compressed.
pub struct Packed {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    compressed: Vec<u8>,
    /// Its length on disk.
    pub size: usize,
}

impl Packed {
    /// The one block of a space that has no rows.
    pub fn empty() -> Self {
        Self { start: Vec::new(), end: None, compressed: parity::compress(&[]), size: 0 }
    }

    pub fn decode(stored: &[u8]) -> StoreResult<Self> {
        let bytes = parity::recover(stored)?;
        let start = find_field(&bytes, 0)?;
        let end = find_field(&bytes, start.end)?;
        Ok(Self {
            start: bytes[start].to_vec(),
            compressed: bytes[end.end..].to_vec(),
            end: (!end.is_empty()).then(|| bytes[end].to_vec()),
            size: stored.len(),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(PAGE_ROOM);
        write_field(&mut bytes, &self.start);
        write_field(&mut bytes, self.end.as_deref().unwrap_or_default());
        bytes.extend_from_slice(&self.compressed);
        parity::protect(bytes)
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }

    pub fn unpack(self) -> StoreResult<Block> {
        let rows = PlainRows::index(parity::decompress(&self.compressed)?)?;
        Ok(Block { start: self.start, end: self.end, rows })
    }

    /// What it takes of a page, where its start is also the key.
    fn page_bytes(&self) -> usize {
        let bounds = 8 + self.start.len() + self.end.as_ref().map_or(0, Vec::len);
        self.start.len() + parity::protected_size(bounds + self.compressed.len())
    }
}

/// A block that can be searched.
pub struct Block {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub rows: PlainRows,
}

/// Rows in order of key, one after another.
#[derive(Default)]
pub struct PlainRows {
    bytes: Vec<u8>,
    /// For each row, where its key begins, and where that and its value end.
    places: Vec<[u32; 3]>,
}

impl PlainRows {
    fn index(bytes: Vec<u8>) -> StoreResult<Self> {
        let mut places = Vec::new();
        let mut at = 0;
        while at < bytes.len() {
            let key = find_field(&bytes, at)?;
            at = find_field(&bytes, key.end)?.end;
            places.push([key.start as u32, key.end as u32, at as u32]);
        }
        Ok(Self { bytes, places })
    }

    pub fn count(&self) -> usize {
        self.places.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.capacity() + self.places.capacity() * size_of::<[u32; 3]>()
    }

    pub fn key(&self, row: usize) -> &[u8] {
        self.key_at(&self.places[row])
    }

    pub fn value(&self, row: usize) -> &[u8] {
        let [_, key_end, end] = self.places[row];
        &self.bytes[key_end as usize + 4..end as usize]
    }

    /// The first row whose key is not before `key`.
    pub fn seek(&self, key: &[u8]) -> usize {
        self.places.partition_point(|place| self.key_at(place) < key)
    }

    fn key_at(&self, place: &[u32; 3]) -> &[u8] {
        &self.bytes[place[0] as usize..place[1] as usize]
    }

    fn push(&mut self, key: &[u8], value: &[u8]) {
        write_field(&mut self.bytes, key);
        let key_end = self.bytes.len() as u32;
        write_field(&mut self.bytes, value);
        self.places.push([key_end - key.len() as u32, key_end, self.bytes.len() as u32]);
    }

    /// The length of the first `rows`.
    fn bytes_of(&self, rows: usize) -> usize {
        rows.checked_sub(1).map_or(0, |last| self.places[last][2] as usize)
    }

    fn remove_first(&mut self, rows: usize) {
        let cut = self.bytes_of(rows);
        self.bytes.drain(..cut);
        self.places.drain(..rows);
        self.places.iter_mut().for_each(|place| *place = place.map(|at| at - cut as u32));
    }
}

/// Cuts a run of rows into blocks that each fill a page.
pub struct Packer {
    start: Vec<u8>,
    rows: PlainRows,
    /// How many plain bytes are thought to fill a page.
    estimate: usize,
}

impl Packer {
    pub fn new(start: Vec<u8>) -> Self {
        Self { start, rows: PlainRows::default(), estimate: MAX_PLAIN_BYTES }
    }

    /// Adds the next row, and gives the blocks that are now complete.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Vec<Packed> {
        self.rows.push(key, value);
        let mut blocks = Vec::new();
        while self.rows.count() > 1 && self.rows.bytes.len() > MAX_PLAIN_BYTES {
            let (block, rows) = self.fill_page(None);
            blocks.push(self.cut(block, rows));
        }
        blocks
    }

    /// Ends the run at `end`. Gives its full blocks, and then its last. The rows of the last are
    /// kept, in case the run is to go on after all.
    pub fn finish(&mut self, end: Option<&[u8]>) -> (Vec<Packed>, Packed) {
        let mut blocks = Vec::new();
        loop {
            let (block, rows) = self.fill_page(end);
            if rows == self.rows.count() {
                return (blocks, block);
            }
            blocks.push(self.cut(block, rows));
        }
    }

    /// Whether the rows of two blocks would fit in one.
    pub fn could_join(&self, last: &Packed, next: &Packed) -> bool {
        let plain_bytes = next.compressed.first_chunk().map_or(0, |&size| u32::from_le_bytes(size));
        self.rows.count() == 0
            || last.page_bytes() + next.size <= PAGE_ROOM
                && self.rows.bytes.len() + plain_bytes as usize <= MAX_PLAIN_BYTES
    }

    fn cut(&mut self, block: Packed, rows: usize) -> Packed {
        self.rows.remove_first(rows);
        self.start = block.end.clone().unwrap_or_default();
        block
    }

    /// The block of as many of the first rows as fit, or of one that is larger than a page.
    fn fill_page(&mut self, end: Option<&[u8]>) -> (Packed, usize) {
        let mut most = self.rows.count();
        let mut may_grow = true;
        loop {
            let within = self.rows.places.partition_point(|row| row[2] as usize <= self.estimate);
            let rows = within.max(1).min(most);
            let block = self.pack(rows, end);
            let size = block.page_bytes();
            // It aims a little under, since a second try costs more than those bytes.
            let aim = self.rows.bytes_of(rows) as u64 * (PAGE_ROOM as u64 * 98 / 100) / size as u64;
            self.estimate = aim.min(MAX_PLAIN_BYTES as u64) as usize;
            let could_take_more = rows < most && self.rows.bytes_of(rows + 1) <= self.estimate;
            if size > PAGE_ROOM && rows > 1 {
                most = rows - 1;
            } else if could_take_more && may_grow && size < PAGE_ROOM * 9 / 10 {
                may_grow = false;
            } else {
                return (block, rows);
            }
        }
    }

    fn pack(&self, rows: usize, end: Option<&[u8]>) -> Packed {
        let end = if rows < self.rows.count() { Some(self.rows.key(rows)) } else { end };
        let compressed = parity::compress(&self.rows.bytes[..self.rows.bytes_of(rows)]);
        Packed { start: self.start.clone(), end: end.map(<[u8]>::to_vec), compressed, size: 0 }
    }
}
