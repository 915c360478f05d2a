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
    let drafting = || {
        let catalog = prepare(folder, catalog::DATABASE, draft_catalog)?;
        Ok([catalog, prepare(folder, disk::DATABASE, draft_groups)?])
    };
    let [catalog, groups] = drafting().map_err(|error| {
        drop([CATALOG_DRAFT, GROUPS_DRAFT].map(|draft| volume.remove(draft)));
        match folder.has_older_format() {
            Ok(true) => failed(error).note("nothing was changed, so release 0.1 can still run it"),
            _ => unfinished(error),
        }
    })?;
    folder.raise_format()?;
    let switching = || {
        match catalog {
            Prepared::Nothing => {}
            Prepared::Draft => rename(volume, CATALOG_DRAFT, catalog::DATABASE)?,
            Prepared::Damaged => {
                tracing::warn!(
                    "setting this peer's damaged catalog aside; it will copy the leader's"
                );
                volume.remove(CATALOG_DRAFT)?;
                rename(volume, catalog::DATABASE, &format!("{}.damaged", catalog::DATABASE))?;
            }
        }
        if groups == Prepared::Draft {
            small_groups::begin(volume)?;
            rename(volume, disk::DATABASE, OLD_GROUPS)?;
        }
        finish_groups(volume)
    };
    switching().map_err(unfinished)
}

/// What is ready for one database.
#[derive(PartialEq)]
enum Prepared {
    Nothing,
    Draft,
    Damaged,
}

fn prepare(
    folder: &Folder,
    path: &str,
    draft: fn(&Arc<dyn Volume>, OldDatabase) -> StoreResult<Prepared>,
) -> StoreResult<Prepared> {
    match OldDatabase::open(&*folder.volume, path) {
        Ok(Some(old)) => {
            tracing::info!("migrating {path} to disk format {DISK_FORMAT}");
            draft(&folder.volume, old)
        }
        Err(error) if !error.is_damage() && folder.has_older_format()? => Err(error),
        // The peer deals with a file that it cannot open, whatever its format was.
        _ => Ok(Prepared::Nothing),
    }
}

fn draft_catalog(volume: &Arc<dyn Volume>, mut old: OldDatabase) -> StoreResult<Prepared> {
    let draft = Database::new(volume.clone(), CATALOG_DRAFT, 2 * MIB);
    let mut copying = || -> StoreResult<bool> {
        old.verify()?;
        draft.open_draft()?;
        Ok(copy(&old, "state", (0, u8::MAX), &draft, STATE)?
            && copy(&old, "log", (0, u8::MAX), &draft, catalog::LOG)?)
    };
    match copying() {
        Ok(true) => draft.finish().map(|()| Prepared::Draft),
        Err(error) if !error.is_damage() => Err(error),
        _ => Ok(Prepared::Damaged),
    }
}

fn draft_groups(volume: &Arc<dyn Volume>, old: OldDatabase) -> StoreResult<Prepared> {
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
    small_groups::check_room(&**volume).map(|()| Prepared::Draft)
}

/// Copies the rows from one tag up to another. Says whether all seemed sound.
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
        let next = page.rows.last().map(|(last, _)| [last, &[0][..]].concat());
        is_whole &= page.strays.is_empty();
        draft.write_blocking(Durability::Later, |transaction| {
            let mut rows = transaction.rows(space)?;
            for row in page.strays.into_iter().chain(page.rows) {
                match Imported::check([row]) {
                    Ok(row) => rows.import(&row),
                    Err(_) => is_whole = false,
                }
            }
            Ok(())
        })?;
        let Some(next) = next else { return Ok(is_whole) };
        start = next;
    }
}

/// Goes on from the moment at which the old database of groups gave up its name.
fn finish_groups(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    if !volume.exists(OLD_GROUPS)? {
        return Ok(());
    }
    if volume.exists(GROUPS_DRAFT)? {
        rename(volume, GROUPS_DRAFT, disk::DATABASE)?;
    }
    small_groups::move_all(volume)
}

fn rename(volume: &Arc<dyn Volume>, from: &str, to: &str) -> StoreResult<()> {
    volume.rename(from, to)?;
    Ok(volume.sync_folder("")?)
}
