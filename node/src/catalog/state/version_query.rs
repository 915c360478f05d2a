//! Reads of a bucket's versions.

use strew_protocol::calls::versions::{FindVersion, ListVersions, VersionPage};
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::{BucketName, Header, Key, ObjectName, Version, VersionId, VersionInfo};

use super::locks::Locks;
use super::versions::Slot;
use super::{ACCOUNTS, NULLS, OBJECTS, VERSIONS};
use crate::storage::{Readable, Rows, StoreResult};

/// Where one of a key's versions is.
pub enum Located {
    /// Under this name: the key's own, or one in the archive.
    Object(ObjectName, Box<Header>),
    Marker(Version, Slot),
}

pub fn locate(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    wanted: VersionId,
) -> StoreResult<Option<Located>> {
    let is_wanted = |header: &Header| match wanted {
        VersionId::Number(id) => header.id() == id || header.version == id,
        VersionId::Null => header.facts().is_null,
        _ => true,
    };
    if let Some(current) = rows.get(&OBJECTS, name)?.filter(is_wanted) {
        return Ok(Some(Located::Object(name.clone(), Box::new(current))));
    }
    let id = match wanted {
        VersionId::Number(id) => Some(id),
        VersionId::Null => rows.get(&NULLS, name)?,
        _ => {
            newest_slot(rows, name)?.filter(|(_, slot)| slot.marked_ms.is_some()).map(|(id, _)| id)
        }
    };
    let Some(id) = id else { return Ok(None) };
    rows.get(&VERSIONS, &(name.clone(), !id.0))?.map_or(Ok(None), |slot| open(rows, name, id, slot))
}

fn open(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    id: Version,
    slot: Slot,
) -> StoreResult<Option<Located>> {
    if slot.marked_ms.is_some() {
        return Ok(Some(Located::Marker(id, slot)));
    }
    let stored = name.archived(id);
    Ok(rows.get(&OBJECTS, &stored)?.map(|header| Located::Object(stored, Box::new(header))))
}

pub fn newest_slot(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
) -> StoreResult<Option<(Version, Slot)>> {
    let newest = rows.scan(VERSIONS.under(name), None)?.next().transpose()?;
    Ok(newest.map(|((_, complement), slot)| (Version(!complement), slot)))
}

/// Where the newest of a key's old versions is kept, unless many delete markers lie over it.
pub fn last_replaced(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
) -> StoreResult<Option<ObjectName>> {
    for row in rows.scan(VERSIONS.under(name), None)?.take(MAX_PAGE_ROWS) {
        let ((_, complement), slot) = row?;
        if slot.marked_ms.is_none() {
            return Ok(Some(name.archived(Version(!complement))));
        }
    }
    Ok(None)
}

/// Whether a bucket has no object, no old version and no delete marker.
pub fn is_empty(rows: &Rows<impl Readable>, bucket: &BucketName) -> StoreResult<bool> {
    Ok(rows.keys(OBJECTS.under(bucket), None)?.next().is_none()
        && rows.keys(VERSIONS.under(bucket), None)?.next().is_none())
}

pub fn find_version(
    rows: &Rows<impl Readable>,
    FindVersion { name, version, .. }: &FindVersion,
    age_ms: u64,
) -> StoreResult<Option<VersionInfo>> {
    let Some(located) = locate(rows, name, *version)? else { return Ok(None) };
    let mut info = describe(name, located, locks_of(rows, &name.bucket, age_ms)?);
    info.latest |= info.delete_marker
        && !rows.has(&OBJECTS, name)?
        && newest_slot(rows, name)?.is_some_and(|(id, _)| id == info.version);
    Ok(Some(info))
}

pub fn list_versions(
    rows: &Rows<impl Readable>,
    list: &ListVersions,
    age_ms: u64,
) -> StoreResult<VersionPage> {
    let locks = locks_of(rows, &list.bucket, age_ms)?;
    let limit = MAX_PAGE_ROWS.min(list.limit as usize);
    let folder_of = |key: &Key| key.folder(&list.prefix, list.delimiter.as_deref()?);
    let named = |key: &Key| ObjectName { bucket: list.bucket.clone(), key: key.clone() };
    let mut page = VersionPage::default();
    let mut last = list.after.clone();
    loop {
        let (key, older_than) = match &last {
            Some((key, Some(id)))
                if folder_of(key).is_none() && key.as_str().starts_with(&list.prefix) =>
            {
                (key.clone(), Some(*id))
            }
            _ => {
                let after = last.as_ref().map(|(key, _)| {
                    named(&folder_of(key).map_or(key.clone(), |folder| folder.last_under()))
                });
                let Some(key) = next_key(rows, list, after)? else { return Ok(page) };
                (key, None)
            }
        };
        let room = limit - page.versions.len() - page.folders.len();
        let name = named(&key);
        let folder = folder_of(&key);
        let mut found = match &folder {
            Some(_) => Vec::new(),
            None => versions_of(rows, &name, older_than, room + 1, locks)?,
        };
        if found.len() + folder.iter().len() > room {
            found.truncate(room);
            page.versions.extend(found);
            return Ok(with_next(page));
        }
        page.versions.extend(found);
        page.folders.extend(folder.clone());
        last = Some((folder.unwrap_or(key), None));
    }
}

/// Has a page that is not the last say where it ends.
fn with_next(mut page: VersionPage) -> VersionPage {
    let version = page.versions.last().map(|info| (info.key.clone(), Some(info.version)));
    page.next = version.max(page.folders.last().map(|folder| (folder.clone(), None)));
    page
}

/// The first key after `after` that has an object, an old version or a delete marker.
fn next_key(
    rows: &Rows<impl Readable>,
    list: &ListVersions,
    after: Option<ObjectName>,
) -> StoreResult<Option<Key>> {
    let current =
        rows.keys(OBJECTS.under(&list.bucket).and_text(&list.prefix), after.as_ref())?.next();
    let past = after.map(|name| (name, u64::MAX));
    let old = rows.keys(VERSIONS.under(&list.bucket).and_text(&list.prefix), past.as_ref())?.next();
    let names = current.transpose()?.into_iter().chain(old.transpose()?.map(|(name, _)| name));
    Ok(names.map(|name| name.key).min())
}

/// Up to `most` of a key's versions, the newest first.
fn versions_of(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    older_than: Option<Version>,
    most: usize,
    locks: Locks,
) -> StoreResult<Vec<VersionInfo>> {
    let current = rows.get(&OBJECTS, name)?;
    // After a recovery the current version need not have the highest id, and it is still listed first.
    let follows_current = current.as_ref().is_some_and(|header| Some(header.id()) == older_than);
    let after = older_than.filter(|_| !follows_current).map(|id| (name.clone(), !id.0));
    // One that has become current since the last page has not been listed yet.
    let newest_old = older_than.map_or(Ok(None), |_| newest_slot(rows, name))?.map(|(id, _)| id);
    let is_due = |header: &Header| {
        older_than.is_none_or(|id| header.id() < id && newest_old < Some(header.id()))
    };
    let current =
        current.filter(is_due).map(|header| Located::Object(name.clone(), Box::new(header)));
    let mut found: Vec<_> = current.map(|it| describe(name, it, locks)).into_iter().collect();
    for row in rows.scan(VERSIONS.under(name), after.as_ref())?.take(most - found.len()) {
        let ((_, complement), slot) = row?;
        let Some(located) = open(rows, name, Version(!complement), slot)? else { continue };
        let mut info = describe(name, located, locks);
        info.latest = info.delete_marker && found.is_empty() && older_than.is_none();
        found.push(info);
    }
    Ok(found)
}

fn locks_of(rows: &Rows<impl Readable>, bucket: &BucketName, age_ms: u64) -> StoreResult<Locks> {
    Ok(Locks::new(&rows.get(&ACCOUNTS, bucket)?.unwrap_or_default(), age_ms))
}

fn describe(name: &ObjectName, located: Located, locks: Locks) -> VersionInfo {
    let (stored, header) = match located {
        Located::Object(stored, header) => (stored, header),
        Located::Marker(id, slot) => {
            let mut marker = VersionInfo::marker(name.clone(), id, slot.marked_ms.unwrap_or(0));
            marker.null = slot.is_null;
            return marker;
        }
    };
    let facts = header.facts();
    let mut info = VersionInfo::marker(name.clone(), header.id(), header.time_ms);
    info.delete_marker = false;
    info.latest = stored == *name;
    info.null = facts.is_null;
    info.size = header.plain_size();
    info.replaced_ms = facts.replaced.filter(|_| !info.latest).map(|replaced| replaced.time_ms);
    info.etag = header.etag();
    info.lock = locks.on(&header);
    info.legal_hold = facts.legal_hold && locks.are_possible();
    info
}
