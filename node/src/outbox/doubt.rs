//! Reads a window's entries, and remembers which of them may have been sent. All of it blocks.
//!
//! The catalog remembers only the last ticket that a chain got through. That tells of the entries
//! before it only to one who has the chain's list, so the list is on disk before the chain leaves.

use bytes::Bytes;
use strew_protocol::BucketName;
use strew_protocol::limits::MAX_OPEN_WRITES;

use super::file::State;
use super::index::{self, FORGOTTEN, QUEUED, Sent, WINDOWS};
use super::record::Meta;
use super::store::{Store, is_lasting};
use crate::storage::{Durability, StoreResult};

/// The most entries in one chain. Two chains leave other writes a quarter of this peer's places.
pub const MAX_WINDOW: usize = MAX_OPEN_WRITES * 3 / 8;
/// No release sends a longer one, whatever its own window.
const LONGEST_CHAIN: usize = 256;
const _: () = assert!(MAX_WINDOW <= LONGEST_CHAIN);

impl Store {
    /// The small entries at the head of a bucket's queue, or those `after` one, up to `most` of them
    /// and about `bytes`. It stops before one that cannot be read, which is dealt with alone.
    pub fn head(
        &self,
        bucket: &BucketName,
        after: Option<u64>,
        most: usize,
        mut bytes: u64,
    ) -> StoreResult<Vec<(u64, Meta, Bytes)>> {
        let mut entries = Vec::new();
        for number in self.read(|rows| index::next_of(rows, &QUEUED, bucket, after, most))? {
            // One that is being tried again goes alone, since only the index knows that it is queued.
            let is_plain = |item: &index::Item| !item.is_file && item.stored == State::Queued;
            let item = self.item(number)?.filter(|item| is_plain(item) && bytes > 0);
            let Some(item) = item else { break };
            let Ok((meta, body)) = self.record(number)? else { break };
            bytes = bytes.saturating_sub(item.charge());
            entries.push((number, meta, body));
        }
        Ok(entries)
    }

    /// False if the window is not the head of its queue, as when an entry was dropped since it was read.
    pub fn remember_window(&self, bucket: &BucketName, window: &Vec<Sent>) -> StoreResult<bool> {
        let head = self.read(|rows| index::first_of(rows, &QUEUED, bucket, window.len()))?;
        if !head.into_iter().eq(window.iter().map(|sent| sent.number)) {
            return Ok(false);
        }
        self.write(Durability::Synced, |rows| rows.put(&WINDOWS, bucket, window)).map(|()| true)
    }

    /// The list that the catalog must be asked about before anything more of this bucket is sent.
    /// It is empty if there is no doubt.
    pub fn window_in_doubt(&self, bucket: &BucketName) -> StoreResult<Vec<Sent>> {
        let (window, is_forgotten) =
            self.read(|rows| Ok((rows.get(&WINDOWS, bucket)?, rows.has(&FORGOTTEN, bucket)?)))?;
        if window.is_none() && !is_forgotten {
            return Ok(Vec::new());
        }
        let window = window.unwrap_or_default();
        let listed = if self.still_queued(&window)?.is_empty() { Vec::new() } else { window };
        // A list that was salvaged may be older than the last chain.
        let guessed = if is_forgotten { self.guess_window(bucket)? } else { Vec::new() };
        let is_covered = listed.last().is_none_or(|last| guessed.contains(last));
        let window = if is_covered { guessed } else { listed };
        if window.is_empty() {
            self.forget_window(bucket, Durability::Synced)?;
        }
        Ok(window)
    }

    /// A chain is taken from the head of its queue, so the longest that could be covers any that was.
    fn guess_window(&self, bucket: &BucketName) -> StoreResult<Vec<Sent>> {
        let mut window = Vec::new();
        for number in self.read(|rows| index::first_of(rows, &QUEUED, bucket, LONGEST_CHAIN))? {
            let Some(item) = self.item(number)?.filter(|item| !item.is_file) else { break };
            match self.record(number)? {
                Ok((meta, _)) => window.push(Sent { number, key: item.key, ticket: meta.ticket }),
                Err(error) if is_lasting(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(window)
    }

    /// Erases the entries of a window that the catalog has.
    pub fn erase_forwarded(&self, forwarded: &[Sent]) -> StoreResult<()> {
        self.erase(&self.still_queued(forwarded)?)
    }

    pub fn forget_window(&self, bucket: &BucketName, durability: Durability) -> StoreResult<()> {
        self.write(durability, |rows| {
            rows.remove(&WINDOWS, bucket)?;
            rows.set(&FORGOTTEN, bucket, false)
        })
    }

    fn still_queued(&self, window: &[Sent]) -> StoreResult<Vec<u64>> {
        let mut numbers = Vec::new();
        for sent in window {
            let is_queued = self.item(sent.number)?.is_some_and(|item| item.state == State::Queued);
            numbers.extend(is_queued.then_some(sent.number));
        }
        Ok(numbers)
    }
}
