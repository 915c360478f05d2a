//! Brings a data folder from disk format 1 to 2. A power cut at any step leaves a folder that the
//! next start takes further.
//!
//! 1. The rows of each old database are copied to a draft, which is a small share of its size. The
//!    old files are only read, so a folder that has no room for this is left as it was.
//! 2. The `format` file changes. From here on release 0.1 refuses the folder.
//! 3. The drafts take the old files' names. The old database of groups goes on as [`OLD_GROUPS`].
//! 4. `small_groups` moves the bytes of its small groups to segments, and then removes it.
//!
//! Each file is judged by what is in it, so one that comes back from a backup is migrated too. The
//! outbox's files are the same in both formats.

mod small_groups;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use strew_protocol::limits::{DISK_FORMAT, KIB, MIB};
use strew_protocol::{Error, Result};

use crate::catalog::state::STATE;
use crate::disk::{GROUPS, SmallGroups};
use crate::folder::{Folder, show};
use crate::storage::{
    Database, Durability, Imported, OldDatabase, SegmentStore, Space, StoreError, StoreResult,
    Volume,
};
use crate::{catalog, disk};

const CATALOG_DRAFT: &str = "catalog.migrated.redb";
const GROUPS_DRAFT: &str = "groups.migrated.redb";
const OLD_GROUPS: &str = "groups.format-1";
const PAGE_BYTES: usize = 256 * KIB;
/// The tag of the rows that held the bytes of small groups.
const INLINE: u8 = 3;

/// Migrates whatever in the folder is still of format 1.
pub fn migrate(folder: &Folder) -> Result<()> {
    let volume = &folder.volume;
    let failed = |error: StoreError| {
        let advice = match error.is_full() {
            true => "free some room on its disk, a tenth of the size of its *.redb files and 8 MiB",
            false => "check that its disk works and is writable",
        };
        let what = format!("cannot migrate {} to disk format {DISK_FORMAT}", show(&folder.path));
        Error::from(error).context(what).note(advice)
    };
    let unfinished =
        |error| failed(error).note("nothing is lost; the next start goes on from here");
    finish_groups(volume).map_err(unfinished)?;
    let (has_catalog, has_groups) = write_drafts(volume).map_err(|error| {
        drop([CATALOG_DRAFT, GROUPS_DRAFT].map(|draft| volume.remove(draft)));
        failed(error).note("nothing was changed, so the release that wrote it can still run it")
    })?;
    folder.raise_format()?;
    let switching = || {
        if has_catalog {
            volume.rename(CATALOG_DRAFT, catalog::DATABASE)?;
            volume.sync_folder("")?;
        }
        if has_groups {
            small_groups::begin(volume)?;
            volume.rename(disk::DATABASE, OLD_GROUPS)?;
            volume.sync_folder("")?;
        }
        finish_groups(volume)
    };
    switching().map_err(unfinished)
}

/// Says whether it wrote one for the catalog, and one for the groups.
fn write_drafts(volume: &Arc<dyn Volume>) -> StoreResult<(bool, bool)> {
    // A damaged file stays as it is, and is set aside when the peer opens it, as it always was.
    let unless_damaged = |written: StoreResult<bool>, draft| match written {
        Err(error) if error.is_damage() => Ok(volume.remove(draft).map(|()| false)?),
        written => written,
    };
    let has_catalog = unless_damaged(draft_catalog(volume), CATALOG_DRAFT)?;
    let has_groups = unless_damaged(draft_groups(volume), GROUPS_DRAFT)?;
    Ok((has_catalog, has_groups))
}

fn draft_catalog(volume: &Arc<dyn Volume>) -> StoreResult<bool> {
    let Some(mut old) = OldDatabase::open(&**volume, catalog::DATABASE)? else { return Ok(false) };
    tracing::info!("migrating this peer's catalog to disk format {DISK_FORMAT}");
    old.verify()?;
    let draft = Database::new(volume.clone(), CATALOG_DRAFT, 2 * MIB);
    draft.open_draft()?;
    for (table, space) in [("state", STATE), ("log", catalog::LOG)] {
        if !copy(&old, table, (0, u8::MAX), &draft, space)? {
            return Err(StoreError::Damaged("a row does not match its checksum".into()));
        }
    }
    draft.finish().map(|()| true)
}

fn draft_groups(volume: &Arc<dyn Volume>) -> StoreResult<bool> {
    let Some(old) = OldDatabase::open(&**volume, disk::DATABASE)? else { return Ok(false) };
    tracing::info!("migrating this peer's groups to disk format {DISK_FORMAT}");
    let draft = Database::new(volume.clone(), GROUPS_DRAFT, 2 * MIB);
    draft.open_draft()?;
    let mut is_whole = true;
    for tags in [(0, INLINE), (INLINE + 1, u8::MAX)] {
        is_whole &= match copy(&old, "groups", tags, &draft, GROUPS) {
            Err(error) if error.is_damage() => false,
            copied => copied?,
        };
    }
    // Otherwise the start rebuilds it, and keeps the rows that were sound.
    if is_whole {
        SegmentStore::<SmallGroups>::mark_as_built(&draft)?;
    }
    draft.finish()?;
    small_groups::check_room(&**volume).map(|()| true)
}

/// Copies the rows from one tag up to another. Says whether all matched their checksums.
fn copy(
    old: &OldDatabase,
    table: &str,
    (first, end): (u8, u8),
    draft: &Database,
    space: Space,
) -> StoreResult<bool> {
    let mut start = vec![first];
    let mut is_whole = true;
    loop {
        let page = old.page(table, &start, &[end], PAGE_BYTES)?;
        let Some((last, _)) = page.last() else { return Ok(is_whole) };
        start = [last, &[0][..]].concat();
        draft.write_blocking(Durability::Later, |transaction| {
            let mut rows = transaction.rows(space)?;
            for row in page {
                match Imported::check([row]) {
                    Ok(row) => rows.import(&row),
                    Err(_) => is_whole = false,
                }
            }
            Ok(())
        })?;
    }
}

/// Goes on from the moment at which the old database of groups gave up its name.
fn finish_groups(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    if !volume.exists(OLD_GROUPS)? {
        return Ok(());
    }
    if volume.exists(GROUPS_DRAFT)? {
        volume.rename(GROUPS_DRAFT, disk::DATABASE)?;
        volume.sync_folder("")?;
    }
    small_groups::move_all(volume)
}
