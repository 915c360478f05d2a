//! Reads of the catalog.

use std::collections::HashSet;

use strew_protocol::calls::leader::{Fate, List, Page, Row};
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::report::Listed;
use strew_protocol::{Epoch, GroupId, Header, Key, Manifest, ObjectName, PeerId, Version};

use super::{HOLDINGS, NOTICES, OBJECTS, PARTS, TOTALS, UNCONFIRMED, WRITERS};
use crate::storage::{Readable, Rows, StoreError, StoreResult};

pub fn manifest(rows: &Rows<impl Readable>, name: &ObjectName) -> StoreResult<Option<Manifest>> {
    let Some(header) = rows.get(&OBJECTS, name)? else { return Ok(None) };
    let part = |index| rows.get(&PARTS, &(header.version, index))?.ok_or_else(|| missing_row(name));
    let parts = (0..header.parts).map(part).collect::<StoreResult<_>>()?;
    Ok(Some(Manifest { header, parts }))
}

pub fn list(rows: &Rows<impl Readable>, list: &List) -> StoreResult<Page> {
    let mut page = Page { objects: Vec::new(), folders: Vec::new(), more: false };
    // A page may have ended on a folder, which then is done with.
    let mut after = list
        .after
        .as_ref()
        .map(|key| folder_of(key, list).map_or(key.clone(), |folder| folder.last_under()));
    'seek: loop {
        let last = after.take().map(|key| ObjectName { bucket: list.bucket.clone(), key });
        for row in rows.scan(OBJECTS.under(&list.bucket).and_text(&list.prefix), last.as_ref())? {
            let (name, header) = row?;
            if page.objects.len() + page.folders.len() >= MAX_PAGE_ROWS.min(list.limit as usize) {
                return Ok(Page { more: true, ..page });
            } else if let Some(folder) = folder_of(&name.key, list) {
                after = Some(folder.last_under());
                page.folders.push(folder);
                continue 'seek;
            }
            page.objects.push(listed(name, &header));
        }
        return Ok(page);
    }
}

fn folder_of(key: &Key, list: &List) -> Option<Key> {
    key.folder(&list.prefix, list.delimiter.as_deref()?)
}

pub(super) fn listed(ObjectName { bucket, key }: ObjectName, header: &Header) -> Listed {
    Listed {
        bucket,
        key,
        size: header.plain_size(),
        version: header.version,
        modified_ms: header.time_ms,
        etag: header.etag(),
    }
}

/// What became of a group that was placed in `epoch`.
///
/// `Discard` can never be taken back by a later entry, so even a lagging catalog may give it.
pub fn fate(
    rows: &Rows<impl Readable>,
    holder: PeerId,
    group: GroupId,
    epoch: Epoch,
) -> StoreResult<Fate> {
    if let Some((name, index)) = rows.get(&HOLDINGS, &(holder, group))? {
        let header = rows.get(&OBJECTS, &name)?.ok_or_else(|| missing_row(&name))?;
        let part = rows.get(&PARTS, &(header.version, index))?.ok_or_else(|| missing_row(&name))?;
        return Ok(Fate::Live(Box::new(Row { name, header, index, part })));
    }
    let current = rows.get(&TOTALS, &())?.unwrap_or_default().version.epoch();
    let is_over = rows
        .get(&WRITERS, &group.write().peer)?
        .is_some_and(|writer| writer.is_over(group.write()));
    Ok(match epoch.cmp(&current) {
        std::cmp::Ordering::Less => Fate::Unknown,
        std::cmp::Ordering::Equal if is_over => Fate::Discard,
        _ => Fate::Pending,
    })
}

/// Whether a batch of a writer's writes can be aborted with no risk to those that it has open.
pub fn has_room_for_aborts(rows: &Rows<impl Readable>, writer: PeerId) -> StoreResult<bool> {
    Ok(rows.get(&WRITERS, &writer)?.is_none_or(|writer| writer.has_room()))
}

/// Tells whether a holder has yet to be told of a group. If it is far behind, that may be any group.
pub fn awaits_notice(
    rows: &Rows<impl Readable>,
    holder: PeerId,
) -> StoreResult<impl Fn(GroupId) -> bool> {
    const LOOKED_AT: usize = 1024;
    let mut named = HashSet::new();
    let mut may_be_any = false;
    for (seen, row) in rows.scan(NOTICES.under(&holder), None)?.enumerate() {
        let (_, notice) = row?;
        may_be_any = seen == LOOKED_AT || notice.groups.is_empty();
        if may_be_any {
            break;
        }
        named.extend(notice.groups);
    }
    Ok(move |group| may_be_any || named.contains(&group))
}

/// Whether every holder of an object's versions before `version` has let them go.
pub fn is_confirmed(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    version: Version,
) -> StoreResult<bool> {
    let oldest = rows.keys(UNCONFIRMED.under(name), None)?.next().transpose()?;
    Ok(oldest.is_none_or(|(_, (unconfirmed, _))| unconfirmed > version))
}

fn missing_row(name: &ObjectName) -> StoreError {
    StoreError::Damaged(format!("a row of {name} is missing"))
}
