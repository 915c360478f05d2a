//! One file: its pages as the cache has them, and as the medium has them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use rand::{Rng, RngExt};

pub const PAGE: u64 = 4096;
/// The most that a medium writes whole or not at all.
const SECTOR: usize = 512;

type Page = Arc<[u8; PAGE as usize]>;

static ZEROES: LazyLock<Page> = LazyLock::new(|| Arc::new([0; _]));

/// A file's bytes. Copies share their pages, and a missing page reads as zeroes.
#[derive(Debug, Clone, Default)]
pub struct Contents {
    size: u64,
    pages: BTreeMap<u64, Page>,
}

/// A file, with what has been written to it but not synced.
#[derive(Debug, Default)]
pub struct Inode {
    pub cached: Contents,
    durable: Contents,
    dirty: BTreeSet<u64>,
    /// Pages that the cache takes for clean, though a failed sync never wrote them.
    forgotten: BTreeSet<u64>,
}

/// Each page that some bytes touch, with their place in it and among themselves.
fn spans(offset: u64, count: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + count as u64;
    let numbers = if count == 0 { 0..0 } else { offset / PAGE..end.div_ceil(PAGE) };
    numbers.map(move |number| {
        let start = offset.max(number * PAGE);
        let length = (end.min((number + 1) * PAGE) - start) as usize;
        let in_page = (start % PAGE) as usize;
        let in_bytes = (start - offset) as usize;
        (number, in_page..in_page + length, in_bytes..in_bytes + length)
    })
}

impl Contents {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn used_bytes(&self) -> u64 {
        self.pages.len() as u64 * PAGE
    }

    /// The room that a write would take.
    pub fn growth(&self, offset: u64, count: usize) -> u64 {
        let new = spans(offset, count).filter(|(number, ..)| !self.pages.contains_key(number));
        new.count() as u64 * PAGE
    }

    /// `None` past the end.
    pub fn read(&self, offset: u64, count: usize) -> Option<Vec<u8>> {
        offset.checked_add(count as u64).filter(|&end| end <= self.size)?;
        let mut bytes = vec![0; count];
        for (number, in_page, in_bytes) in spans(offset, count) {
            if let Some(page) = self.pages.get(&number) {
                bytes[in_bytes].copy_from_slice(&page[in_page]);
            }
        }
        Some(bytes)
    }

    /// Flips one bit in a page that was written, and gives the byte's offset.
    pub fn flip_bit(&mut self, rng: &mut impl Rng) -> Option<u64> {
        let nth = rng.random_range(..self.pages.len().max(1));
        let start = self.pages.keys().nth(nth)? * PAGE;
        let offset = rng.random_range(start..self.size.min(start + PAGE));
        self.page(offset / PAGE)[(offset % PAGE) as usize] ^= 1 << rng.random_range(0..8);
        Some(offset)
    }

    /// Fills one sector of a page that was written with noise, and gives its offset.
    pub fn lose_sector(&mut self, rng: &mut impl Rng) -> Option<u64> {
        let number = *self.pages.keys().nth(rng.random_range(..self.pages.len().max(1)))?;
        let start = rng.random_range(..PAGE as usize / SECTOR) * SECTOR;
        rng.fill_bytes(&mut self.page(number)[start..][..SECTOR]);
        self.resize(self.size);
        Some(number * PAGE + start as u64)
    }

    pub fn resize(&mut self, size: u64) {
        self.size = size;
        self.pages.split_off(&size.div_ceil(PAGE));
        if self.pages.contains_key(&(size / PAGE)) {
            self.page(size / PAGE)[(size % PAGE) as usize..].fill(0);
        }
    }

    fn page(&mut self, number: u64) -> &mut [u8; PAGE as usize] {
        Arc::make_mut(self.pages.entry(number).or_insert_with(|| Arc::new([0; _])))
    }

    fn copy_page(&mut self, from: &Self, number: u64) {
        match from.pages.get(&number) {
            Some(page) => self.pages.insert(number, page.clone()),
            None => self.pages.remove(&number),
        };
    }
}

impl Inode {
    /// A file whose every byte is on the medium.
    pub fn synced(contents: Contents) -> Self {
        Self { cached: contents.clone(), durable: contents, ..Self::default() }
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty.len() as u64 * PAGE
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (number, in_page, in_bytes) in spans(offset, bytes.len()) {
            // The studies write gigabytes of zeroes, which share one page.
            if bytes[in_bytes.clone()] == ZEROES[..] {
                self.cached.pages.insert(number, ZEROES.clone());
            } else {
                self.cached.page(number)[in_page].copy_from_slice(&bytes[in_bytes.clone()]);
            }
            self.cached.size = self.cached.size.max(offset + in_bytes.end as u64);
            self.dirty.insert(number);
            self.forgotten.remove(&number);
        }
    }

    pub fn resize(&mut self, size: u64) {
        self.dirty.extend(self.cached.pages.range(size / PAGE..).map(|(&number, _)| number));
        self.cached.resize(size);
    }

    pub fn sync(&mut self) {
        for number in std::mem::take(&mut self.dirty) {
            self.durable.copy_page(&self.cached, number);
        }
        self.durable.size = self.cached.size;
    }

    /// What Linux does when a sync fails: the pages can still be read, and no later sync writes them.
    pub fn forget_dirty_pages(&mut self) {
        self.forgotten.append(&mut self.dirty);
    }

    /// Drops the clean pages from the cache.
    pub fn evict(&mut self) {
        for number in std::mem::take(&mut self.forgotten) {
            self.cached.copy_page(&self.durable, number);
        }
        self.cached.resize(self.cached.size);
    }

    /// Changes the bytes behind the program's back, on the medium and in the cache alike.
    pub fn damage<T>(&mut self, change: impl FnOnce(&mut Contents) -> T) -> T {
        self.sync();
        self.evict();
        let result = change(&mut self.cached);
        self.durable = self.cached.clone();
        result
    }

    /// Leaves what was synced. Each unsynced sector, and the new size, survives with this `chance`.
    pub fn lose_power(&mut self, chance: f64, rng: &mut impl Rng) {
        let mut left = std::mem::take(&mut self.durable);
        let size = if rng.random_bool(chance) { self.cached.size } else { left.size };
        for (&number, page) in self.cached.pages.iter().filter(|(at, _)| self.dirty.contains(at)) {
            for (at, sector) in page.chunks(SECTOR).enumerate() {
                if rng.random_bool(chance) {
                    left.page(number)[at * SECTOR..][..SECTOR].copy_from_slice(sector);
                }
            }
        }
        left.resize(size);
        *self = Self::synced(left);
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    const BYTES: usize = 3 * PAGE as usize;

    /// A file of synced ones, overwritten by twos that are not.
    fn overwritten() -> Inode {
        let mut inode = Inode::default();
        inode.write(0, &[1; BYTES]);
        inode.sync();
        inode.write(0, &[2; BYTES]);
        inode
    }

    fn values(inode: &Inode) -> BTreeSet<u8> {
        inode.cached.read(0, BYTES).unwrap().into_iter().collect()
    }

    #[test]
    fn a_power_cut_drops_or_tears_what_was_not_synced() {
        for (chance, left) in [(0.0, vec![1]), (0.5, vec![1, 2]), (1.0, vec![2])] {
            let mut inode = overwritten();
            inode.lose_power(chance, &mut StdRng::seed_from_u64(1));
            assert_eq!(Vec::from_iter(values(&inode)), left);
        }
    }

    #[test]
    fn a_second_sync_does_not_write_what_a_failed_one_forgot() {
        let mut inode = overwritten();
        inode.forget_dirty_pages();
        inode.sync();
        assert_eq!(values(&inode), [2].into());
        inode.evict();
        assert_eq!(values(&inode), [1].into());
    }

    #[test]
    fn a_file_that_is_cut_short_grows_again_with_zeroes() {
        let mut inode = overwritten();
        inode.resize(1);
        inode.write(PAGE + 1, &[3]);
        assert_eq!(inode.cached.read(0, 2), Some(vec![2, 0]));
        assert_eq!(inode.cached.read(PAGE, 2), Some(vec![0, 3]));
        assert_eq!(inode.cached.read(PAGE, 3), None);
    }
}
