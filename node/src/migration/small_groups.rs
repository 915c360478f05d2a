//! Moves the bytes of small groups out of a database of format 1, a segment at a time.
//!
//! The index finds them when it replays the segments. On a disk with no room for both copies, the
//! old file is made to give back the room of what has been moved.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use strew_protocol::encoding::{DecodeError, decode_record};
use strew_protocol::segment::SegmentId;
use strew_protocol::{GroupId, Label};

use super::{INLINE, OLD_GROUPS, PAGE_BYTES};
use crate::disk::{self, Record, SmallGroups};
use crate::storage::{
    Entry, OldDatabase, RowKey, SEGMENT_BYTES, Schema, SegmentFiles, StoreError, StoreResult,
    Volume,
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
    /// Whether a group could not be read, so that the old file may still have its only copy.
    has_skipped: bool,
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
    Ok(volume.save(PROGRESS, &Progress { segment, ..Progress::default() })?)
}

pub fn move_all(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    match move_rest(volume) {
        Err(error) if error.is_damage() => {
            tracing::warn!("some small groups cannot be migrated, and will be rebuilt: {error}");
            set_aside(volume)?;
        }
        moved => moved.and_then(|()| Ok(volume.remove(OLD_GROUPS)?))?,
    }
    volume.sync_folder("")?;
    Ok(volume.remove(PROGRESS)?)
}

/// Keeps the old file for an operator, unless the peer needs its room.
fn set_aside(volume: &Arc<dyn Volume>) -> io::Result<()> {
    if volume.free_bytes()? < volume.open(OLD_GROUPS)?.size()? {
        return volume.remove(OLD_GROUPS);
    }
    let kept = format!("{}.damaged", disk::DATABASE);
    tracing::warn!("the old file is kept as {kept}; delete it once all objects are at target");
    volume.rename(OLD_GROUPS, &kept)
}

fn move_rest(volume: &Arc<dyn Volume>) -> StoreResult<()> {
    let files = segments(volume);
    let mut progress = match volume.load::<Progress>(PROGRESS) {
        Ok(Some(progress)) => progress,
        Err(error) if !error.is_damage() => return Err(error),
        // A group that is moved twice only wastes room until its first segment is compacted.
        _ => Progress { segment: files.list()?.pop().unwrap_or_default(), ..Progress::default() },
    };
    for unfinished in files.list()?.into_iter().filter(|&segment| segment > progress.segment) {
        files.remove(unfinished)?;
    }
    let mut may_shrink = true;
    loop {
        let Some(old) = OldDatabase::open(&**volume, OLD_GROUPS)? else { return Ok(()) };
        loop {
            let (groups, after) = next_segment(&old, &progress.after, &mut progress.has_skipped)?;
            if groups.is_empty() && progress.has_skipped {
                return Err(StoreError::Damaged(format!("{OLD_GROUPS} has damaged rows")));
            } else if groups.is_empty() {
                return Ok(());
            } else if volume.free_bytes()? < LEAST_ROOM && may_shrink && !progress.after.is_empty()
            {
                break;
            }
            let segment = progress.segment.next(rand::random());
            files.create(segment)?.append(&groups)?;
            progress = Progress { after, segment, ..progress };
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
fn next_segment(
    old: &OldDatabase,
    after: &[u8],
    has_skipped: &mut bool,
) -> StoreResult<(Moving, Vec<u8>)> {
    let mut groups = Vec::new();
    let mut after = after.to_vec();
    let mut bytes = 0;
    let mut take = |key: &[u8], value: &[u8]| -> StoreResult<u64> {
        match read_group(old, &key[1..], value) {
            Ok(Some((id, label, content))) => {
                bytes += (value.len() + content.len()) as u64;
                groups.push((Entry::Stored(id, label, None), content));
            }
            Ok(None) => {}
            Err(error) if error.is_damage() => *has_skipped = true,
            Err(error) => return Err(error),
        }
        Ok(bytes)
    };
    'filling: loop {
        let page = old.page(TABLE, &[&[RECORDS], &*after, &[0]].concat(), &[INLINE], PAGE_BYTES)?;
        page.strays.iter().try_for_each(|(key, value)| take(key, value).map(drop))?;
        if page.rows.is_empty() {
            break;
        }
        for (key, value) in page.rows {
            after = key[1..].to_vec();
            if take(&key, &value)? >= SEGMENT_BYTES {
                break 'filling;
            }
        }
    }
    Ok((groups, after))
}

/// `None` for a large group. A damaged one is an error, and an audit later reports it as missing.
fn read_group(
    old: &OldDatabase,
    key: &[u8],
    record: &[u8],
) -> StoreResult<Option<(GroupId, Label, Bytes)>> {
    let record = decode_record::<Record>(record).map_err(|_| DecodeError::Damaged)?;
    if !record.inline {
        return Ok(None);
    }
    let id = GroupId::read(&mut &*key).ok_or(DecodeError::Damaged)?;
    let start = [&[INLINE], key].concat();
    let page = old.page(TABLE, &start, &[&*start, &[u8::MAX; 5]].concat(), usize::MAX)?;
    let pieces: BTreeMap<_, _> = page.strays.into_iter().chain(page.rows).collect();
    let content = pieces.values().map(|piece| &piece[..]).collect::<Vec<_>>().concat();
    if record.content_bytes(id) != Some(content.len() as u64) {
        return Err(DecodeError::Damaged.into());
    }
    Ok(Some((id, record.label, content.into())))
}

fn segments(volume: &Arc<dyn Volume>) -> SegmentFiles {
    SegmentFiles::new(volume.clone(), SmallGroups::FOLDER)
}
