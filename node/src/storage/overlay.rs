//! A file whose changes stay in memory. redb writes as it opens a database, so this is how one is
//! read from a disk that takes no writes.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::File;

const PAGE_BYTES: u64 = 4096;
/// Opening a database rewrites its header and its allocator's state, and far less than this.
const MAX_PAGES: usize = 4096;

/// A file that is only read, under pages in memory that take its writes.
#[derive(Debug)]
pub struct Overlay {
    file: Arc<dyn File>,
    changes: Mutex<Changes>,
}

/// How the overlay differs from its file.
#[derive(Debug)]
struct Changes {
    size: u64,
    /// How much of the file still shows through. Past that, an unwritten byte is zero.
    visible: u64,
    pages: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    pub fn new(file: Arc<dyn File>) -> io::Result<Self> {
        let size = file.size()?;
        let changes = Changes { size, visible: size, pages: BTreeMap::new() };
        Ok(Self { file, changes: Mutex::new(changes) })
    }

    fn page(&self, changes: &Changes, number: u64) -> io::Result<Vec<u8>> {
        if let Some(page) = changes.pages.get(&number) {
            return Ok(page.clone());
        }
        let start = number * PAGE_BYTES;
        let stored = changes.visible.saturating_sub(start).min(PAGE_BYTES) as usize;
        let mut page = vec![0; PAGE_BYTES as usize];
        if stored > 0 {
            self.file.read_into(start, &mut page[..stored])?;
        }
        Ok(page)
    }
}

/// Cuts `count` bytes from `offset` at the pages' edges. Gives each piece's page, its place in that
/// page, and its place among the bytes.
fn pieces(
    offset: u64,
    count: usize,
) -> impl Iterator<Item = (u64, std::ops::Range<usize>, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let within = (at % PAGE_BYTES) as usize;
        let length = (count - done).min(PAGE_BYTES as usize - within);
        done += length;
        (length > 0).then(|| (at / PAGE_BYTES, within..within + length, done - length..done))
    })
}

impl File for Overlay {
    fn size(&self) -> io::Result<u64> {
        Ok(self.changes.lock().size)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut changes = self.changes.lock();
        changes.size = size;
        changes.visible = changes.visible.min(size);
        changes.pages.retain(|number, _| number * PAGE_BYTES < size);
        if let Some(last) = changes.pages.get_mut(&(size / PAGE_BYTES)) {
            last[(size % PAGE_BYTES) as usize..].fill(0);
        }
        Ok(())
    }

    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let changes = self.changes.lock();
        if offset.saturating_add(bytes.len() as u64) > changes.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (number, in_page, in_bytes) in pieces(offset, bytes.len()) {
            bytes[in_bytes].copy_from_slice(&self.page(&changes, number)?[in_page]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut changes = self.changes.lock();
        for (number, in_page, in_bytes) in pieces(offset, bytes.len()) {
            if changes.pages.len() >= MAX_PAGES {
                return Err(io::ErrorKind::ReadOnlyFilesystem.into());
            }
            let mut page = self.page(&changes, number)?;
            page[in_page].copy_from_slice(&bytes[in_bytes]);
            changes.pages.insert(number, page);
        }
        changes.size = changes.size.max(offset + bytes.len() as u64);
        Ok(())
    }

    fn start_writeback(&self) {
        self.file.start_writeback();
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn an_overlay_shows_its_changes_and_leaves_the_file_alone() {
    use super::Volume;
    let file = super::simulated::SimulatedVolume::default().create("file").unwrap();
    file.write(0, &[1; 6000]).unwrap();
    let overlay: Arc<dyn File> = Arc::new(Overlay::new(file.clone()).unwrap());
    overlay.write(4000, &[2; 200]).unwrap();
    overlay.resize(4150).unwrap();
    overlay.resize(9000).unwrap();
    let expected = [vec![1; 4000], vec![2; 150], vec![0; 4850]].concat();
    assert!(overlay.read(0, 9000).unwrap() == expected);
    assert!(overlay.read(1, 9000).is_err());
    assert!(file.read(0, 6000).unwrap() == [1; 6000]);
}
