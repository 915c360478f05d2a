//! Gives each entry a number that no other has had.
//!
//! The index knows the last number, but it can be lost, and the records of entries that have gone
//! are not kept. So an empty file, `N.ceiling`, names a number that none has reached. A rebuilt
//! index goes on from there.

use std::io;

use super::file::FOLDER;
use crate::storage::Volume;

const SUFFIX: &str = ".ceiling";
/// Raising the ceiling costs a sync, and a rebuild skips at most this many numbers.
const STEP: u64 = 10_000;

/// The next number, and the ceiling that is on disk.
#[derive(Default)]
pub struct Numbers {
    next: u64,
    ceiling: Option<u64>,
}

impl Numbers {
    /// The ceiling that a file of this name stands for, if any.
    pub fn parse(name: &str) -> Option<u64> {
        name.strip_suffix(SUFFIX)?.parse().ok()
    }

    /// Takes in what an opening of the folder has found.
    pub fn resume(&mut self, next: u64, ceiling: Option<u64>) {
        self.next = self.next.max(next).max(1);
        self.ceiling = ceiling;
    }

    /// The first of `count` numbers in a row.
    pub fn take(&mut self, volume: &dyn Volume, count: u64) -> io::Result<u64> {
        let end = self.next.checked_add(count).ok_or(io::ErrorKind::InvalidData)?;
        if self.ceiling.is_none_or(|ceiling| ceiling < end) {
            let path = |ceiling| format!("{FOLDER}/{ceiling}{SUFFIX}");
            let raised = end.saturating_add(STEP);
            match self.ceiling {
                Some(old) => volume.rename(&path(old), &path(raised))?,
                None => drop(volume.create(&path(raised))?),
            }
            volume.sync_folder(FOLDER)?;
            self.ceiling = Some(raised);
        }
        Ok(std::mem::replace(&mut self.next, end))
    }
}
