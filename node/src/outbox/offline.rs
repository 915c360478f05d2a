//! Reads the outbox of a folder with no index and no writes, so that no peer need run.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use strew_protocol::report::Queued;

use super::entry::Entry;
use super::file::{self, FOLDER};
use super::index::Item;
use super::opening::{Listing, item_of_file};
use super::record::Meta;
use crate::storage::{self, SegmentFiles, StoreResult, Volume};

/// Every entry that can be found, oldest first.
pub fn list(volume: Arc<dyn Volume>) -> StoreResult<Vec<Queued>> {
    let listed = |number, meta: Meta, _| Some(Item::of_record(&meta).listed(number));
    let mut entries = replay(volume.clone(), listed)?;
    for (number, state) in Listing::of(&*volume)?.files {
        let item = item_of_file(&*volume, number, state, None)?;
        entries.extend(item.map(|item| (number, item.listed(number))));
    }
    Ok(entries.into_values().collect())
}

/// One entry, checked.
pub fn entry(volume: Arc<dyn Volume>, wanted: u64) -> StoreResult<Option<Entry>> {
    if let Some(&state) = Listing::of(&*volume)?.files.get(&wanted) {
        return Entry::large(volume.open(&file::path(wanted, state))?, true).map(Some);
    }
    let opened = |number, meta, bytes| (number == wanted).then(|| Entry::small(meta, bytes));
    Ok(replay(volume, opened)?.remove(&wanted))
}

/// What `keep` makes of the last record of each small entry that has not been erased.
fn replay<T>(
    volume: Arc<dyn Volume>,
    keep: impl Fn(u64, Meta, Bytes) -> Option<T>,
) -> StoreResult<BTreeMap<u64, T>> {
    let segments = SegmentFiles::new(volume, FOLDER);
    let mut kept = BTreeMap::new();
    for segment in segments.list()? {
        for (record, _, bytes) in segments.scan::<u64, Meta>(segment.at(0), false)? {
            match record {
                storage::Entry::Stored(number, meta, _) => {
                    kept.extend(keep(number, meta, bytes).map(|entry| (number, (segment, entry))));
                }
                // An erasure speaks only of the copy in the segment that it names.
                storage::Entry::Erased(dead) => {
                    for (segment, number) in dead {
                        if kept.get(&number).is_some_and(|(at, _)| *at == segment) {
                            kept.remove(&number);
                        }
                    }
                }
            }
        }
    }
    Ok(kept.into_iter().map(|(number, (_, entry))| (number, entry)).collect())
}
