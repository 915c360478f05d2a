//! Reads the outbox of a folder with no index and no writes, so that no peer need run.

use std::collections::BTreeMap;

use bytes::Bytes;
use strew_protocol::report::Queued;

use super::entry::Entry;
use super::file::{self, FOLDER};
use super::index::{Entries, Item};
use super::opening::{Listing, item_of_file};
use super::record::Meta;
use crate::storage::{StoreResult, Volume};

/// Every entry that can be found, oldest first.
pub fn list(volume: &dyn Volume) -> StoreResult<Vec<Queued>> {
    let listing = Listing::of(volume)?;
    let mut entries = BTreeMap::new();
    if listing.is_used {
        replay(volume, |number, record| match record {
            Some((meta, _)) => drop(entries.insert(number, Item::of_record(&meta).listed(number))),
            None => drop(entries.remove(&number)),
        })?;
    }
    for (number, state) in listing.files {
        let item = item_of_file(volume, number, state, None)?;
        entries.extend(item.map(|item| (number, item.listed(number))));
    }
    Ok(entries.into_values().collect())
}

/// One entry, checked.
pub fn entry(volume: &dyn Volume, wanted: u64) -> StoreResult<Option<Entry>> {
    let listing = Listing::of(volume)?;
    if let Some(&state) = listing.files.get(&wanted) {
        return Entry::large(volume.open(&file::path(wanted, state))?, true).map(Some);
    }
    let mut found = None;
    if listing.is_used {
        replay(volume, |number, record| {
            if number == wanted {
                found = record;
            }
        })?;
    }
    Ok(found.map(|(meta, bytes)| Entry::small(meta, bytes)))
}

/// Shows each record in the order of its writing, and each erasure as `None`.
fn replay(
    volume: &dyn Volume,
    mut see: impl FnMut(u64, Option<(Meta, Bytes)>),
) -> StoreResult<()> {
    todo!()
}
