//! Moves the bytes of small groups out of a database of format 1, a segment at a time.
//!
//! The index finds them when it replays the segments. On a disk with no room for both copies, the
//! old file is made to give back the room of what has been moved.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use strew_protocol::encoding::decode_record;
use strew_protocol::segment::SegmentId;
use strew_protocol::{GroupId, Label};

use super::{INLINE, OLD_GROUPS, PAGE_BYTES};
use crate::disk::{self, Record, SmallGroups};
use crate::storage::{
    Entry, OldDatabase, RowKey, SEGMENT_BYTES, Schema, SegmentFiles, StoreResult, Volume,
};

const PROGRESS: &str = "migration";
const TABLE: &str = "groups";
/// The tag of the rows that hold labels.
const RECORDS: u8 = 2;
/// Room for a segment, and then for the commits that shrink the old file.
const LEAST_ROOM: u64 = 2 * SEGMENT_BYTES;

/// The groups up to this key are in the segments up to this one. Any later segment is unfinished.
#[derive(Default, Serialize, Deserialize)]
struct Progress {
    #[serde(with = "serde_bytes")]
    after: Vec<u8>,
    segment: SegmentId,
}

type Moving = Vec<(Entry<GroupId, Label>, Bytes)>;

/// Fails if the move could not even begin.
pub fn check_room(volume: &dyn Volume) -> StoreResult<()> {
    let needed = volume.open(disk::DATABASE)?.size()?.min(LEAST_ROOM) + SEGMENT_BYTES / 2;
    if volume.free_bytes()? < needed {
        return Err(io::Error::from(io::ErrorKind::StorageFull).into());
    }
    Ok(())
}

pub fn begin(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    volume.create_folder(SmallGroups::FOLDER)?;
    let segment = segments(volume).list()?.pop().unwrap_or_default();
    Ok(volume.save(PROGRESS, &Progress { after: Vec::new(), segment })?)
}

pub fn move_all(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    match move_rest(volume) {
        Err(error) if error.is_damage() => {
            tracing::warn!("some small groups cannot be migrated, and will be rebuilt: {error}");
            volume.rename(OLD_GROUPS, &format!("{}.damaged", disk::DATABASE))?;
        }
        moved => moved.and_then(|()| Ok(volume.remove(OLD_GROUPS)?))?,
    }
    volume.sync_folder("")?;
    Ok(volume.remove(PROGRESS)?)
}

fn move_rest(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    let files = segments(volume);
    let mut progress = match volume.load::<Progress>(PROGRESS) {
        Ok(Some(progress)) => progress,
        Err(error) if !error.is_damage() => return Err(error),
        // A group that is moved twice only wastes room until its first segment is compacted.
        _ => Progress { segment: files.list()?.pop().unwrap_or_default(), after: Vec::new() },
    };
    for unfinished in files.list()?.into_iter().filter(|&segment| segment > progress.segment) {
        files.remove(unfinished)?;
    }
    let mut may_shrink = true;
    loop {
        let Some(old) = OldDatabase::open(&**volume, OLD_GROUPS)? else { return Ok(()) };
        loop {
            let (groups, after) = next_segment(&old, &progress.after)?;
            if groups.is_empty() {
                return Ok(());
            } else if volume.free_bytes()? < LEAST_ROOM && may_shrink && !progress.after.is_empty()
            {
                break;
            }
            let segment = progress.segment.next(rand::random());
            files.create(segment)?.append(&groups)?;
            progress = Progress { after, segment };
            volume.save(PROGRESS, &progress)?;
            may_shrink = true;
        }
        drop(old);
        tracing::info!("the disk is nearly full, so the old file of small groups is being shrunk");
        let moved = |tag| (vec![tag], [&[tag], &*progress.after, &[u8::MAX; 5]].concat());
        // The new index has had every other row.
        let ranges = [moved(INLINE), moved(RECORDS), (vec![INLINE + 1], vec![u8::MAX])];
        OldDatabase::shrink(&**volume, OLD_GROUPS, TABLE, &ranges)?;
        may_shrink = false;
    }
}

/// A segment's worth of the groups whose keys come after `after`, and the key of the last.
fn next_segment(old: &OldDatabase, after: &[u8]) -> StoreResult<(Moving, Vec<u8>)> {
    let mut groups = Vec::new();
    let mut bytes = 0;
    let mut after = after.to_vec();
    loop {
        let page = old.page(TABLE, &[&[RECORDS], &*after, &[0]].concat(), &[INLINE], PAGE_BYTES)?;
        if page.is_empty() {
            return Ok((groups, after));
        }
        for (key, value) in page {
            after = key[1..].to_vec();
            let Some((id, label, content)) = read_group(old, &after, &value)? else { continue };
            bytes += value.len() + content.len();
            groups.push((Entry::Stored(id, label, None), content));
            if bytes as u64 >= SEGMENT_BYTES {
                return Ok((groups, after));
            }
        }
    }
}

/// `None` for a large group, and for a damaged one. An audit reports those as missing.
fn read_group(
    old: &OldDatabase,
    key: &[u8],
    record: &[u8],
) -> StoreResult<Option<(GroupId, Label, Bytes)>> {
    let record = decode_record::<Record>(record).ok().filter(|record| record.inline);
    let Some((id, record)) = GroupId::read(&mut &*key).zip(record) else { return Ok(None) };
    let start = [&[INLINE], key].concat();
    let pieces = match old.page(TABLE, &start, &[&*start, &[u8::MAX; 5]].concat(), usize::MAX) {
        Err(error) if error.is_damage() => return Ok(None),
        pieces => pieces?,
    };
    let content: Vec<u8> = pieces.iter().map(|(_, piece)| &piece[..]).collect::<Vec<_>>().concat();
    Ok(Some((id, record.label, content.into())))
}

fn segments(volume: &Arc<dyn Volume>) -> SegmentFiles {
    SegmentFiles::new(volume.clone(), SmallGroups::FOLDER)
}
