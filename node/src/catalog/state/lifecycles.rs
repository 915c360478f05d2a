//! Decides what a bucket's lifecycle expires, and when.
//!
//! Rules choose by prefix, tag and size, so no index has what is due. The leader looks through the
//! bucket and names what it finds. Each is judged again as the entry is applied, so one that was
//! written, tagged or locked meanwhile stays.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strew_protocol::command::Condition;
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_PAGE_ROWS};
use strew_protocol::{BucketName, Expirable, LifecycleRule, ObjectName, Safeguards, Version};

use super::locks::Locks;
use super::{ACCOUNTS, LIFECYCLES, Machine, OBJECTS, UPLOADS, VERSIONS};
use crate::storage::{Readable, Rows, StoreResult};

/// A bucket's rules that are in force.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Lifecycle {
    pub rules: Vec<LifecycleRule>,
    /// The catalog's age when it learnt of their dates, which are counted from here.
    since_ms: u64,
}

/// One step of a look through a bucket.
#[derive(Debug, Default)]
pub struct ExpiryPage {
    pub due: Vec<Expirable>,
    /// How long until the first of the others is due.
    pub soonest_ms: Option<u64>,
    /// What the next step comes after, if there is one.
    pub next: Option<Expirable>,
}

pub fn lifecycles(rows: &Rows<impl Readable>) -> StoreResult<BTreeMap<BucketName, Lifecycle>> {
    rows.scan(LIFECYCLES.all(), None)?.collect()
}

impl Lifecycle {
    /// Judges some of what comes after `after`: first objects, then old versions, then uploads.
    pub fn page(
        &self,
        rows: &Rows<impl Readable>,
        bucket: &BucketName,
        after: Option<&Expirable>,
        age_ms: u64,
    ) -> StoreResult<ExpiryPage> {
        let candidates = self.candidates(rows, bucket, after)?;
        let locks = Locks::new(&rows.get(&ACCOUNTS, bucket)?.unwrap_or_default(), age_ms);
        let next = candidates.get(MAX_BATCH_GROUPS - 1).cloned();
        let mut page = ExpiryPage { next, ..ExpiryPage::default() };
        for candidate in candidates {
            match self.due_ms(rows, &candidate, locks)? {
                Some(due_ms) if due_ms <= age_ms => page.due.push(candidate),
                Some(due_ms) => {
                    page.soonest_ms = page.soonest_ms.into_iter().chain([due_ms - age_ms]).min();
                }
                None => {}
            }
        }
        Ok(page)
    }

    fn candidates(
        &self,
        rows: &Rows<impl Readable>,
        bucket: &BucketName,
        after: Option<&Expirable>,
    ) -> StoreResult<Vec<Expirable>> {
        // Each says whether that kind is still to be looked at, and if so what it goes on after.
        let (objects, versions, uploads) = match after {
            Some(Expirable::Upload(upload)) => (None, None, Some(upload)),
            Some(Expirable::Version(name, id)) => (None, Some(Some((name.clone(), !id.0))), None),
            object => (Some(object.map(Expirable::name)), Some(None), None),
        };
        let prefix = self.common_prefix();
        let has = |wanted: fn(&LifecycleRule) -> bool| self.rules.iter().any(wanted);
        let mut found = Vec::new();
        if let Some(after) = objects
            && has(|rule| rule.objects_ms.is_some() || rule.objects_from.is_some())
        {
            let names = rows.keys(OBJECTS.under(bucket).and_text(prefix), after)?;
            for name in names.take(MAX_BATCH_GROUPS) {
                found.push(Expirable::Object(name?));
            }
        }
        if let Some(after) = versions
            && has(|rule| rule.old_versions_ms.is_some() || rule.markers == Some(true))
        {
            let slots = rows.keys(VERSIONS.under(bucket).and_text(prefix), after.as_ref())?;
            for slot in slots.take(MAX_BATCH_GROUPS - found.len()) {
                let (name, complement) = slot?;
                found.push(Expirable::Version(name, Version(!complement)));
            }
        }
        let open = rows.keys(UPLOADS.under(bucket).and_text(prefix), uploads)?;
        for upload in open.take(MAX_BATCH_GROUPS - found.len()) {
            found.push(Expirable::Upload(upload?));
        }
        Ok(found)
    }

    fn common_prefix(&self) -> &str {
        let prefixes = self.rules.iter().map(|rule| rule.prefix.as_str());
        let common = prefixes.reduce(|common, prefix| {
            let same = common.bytes().zip(prefix.bytes()).take_while(|(a, b)| a == b).count();
            &common[..common.floor_char_boundary(same)]
        });
        common.unwrap_or_default()
    }

    /// The age at which something expires as things stand, if it does.
    fn due_ms(
        &self,
        rows: &Rows<impl Readable>,
        candidate: &Expirable,
        locks: Locks,
    ) -> StoreResult<Option<u64>> {
        let key = &candidate.name().key;
        let rules = self.rules.iter().filter(|rule| rule.covers_key(key));
        Ok(match candidate {
            Expirable::Object(name) => {
                let Some(header) = rows.get(&OBJECTS, name)? else { return Ok(None) };
                let size = header.plain_size();
                let rules = rules.filter(|rule| rule.covers(key, size, &header.attributes));
                let ends = rules.flat_map(|rule| {
                    let by_age = rule.objects_ms.map(|ms| header.born_ms.saturating_add(ms));
                    let by_date =
                        rule.objects_from.map(|it| self.since_ms.saturating_add(it.left_ms));
                    by_age.into_iter().chain(by_date)
                });
                ends.min()
            }
            Expirable::Version(name, id) => self.version_due_ms(rows, name, *id, locks)?,
            Expirable::Upload(upload) => {
                let began_ms = rows.get(&UPLOADS, upload)?.map(|open| open.header.born_ms);
                let time_ms = rules.filter_map(|rule| rule.uploads_ms).min();
                began_ms.zip(time_ms).map(|(began_ms, ms)| began_ms.saturating_add(ms))
            }
            _ => None,
        })
    }

    fn version_due_ms(
        &self,
        rows: &Rows<impl Readable>,
        name: &ObjectName,
        id: Version,
        locks: Locks,
    ) -> StoreResult<Option<u64>> {
        let Some(slot) = rows.get(&VERSIONS, &(name.clone(), !id.0))? else { return Ok(None) };
        let mut rules = self.rules.iter().filter(|rule| rule.covers_key(&name.key));
        if slot.marked_ms.is_some() {
            let is_due =
                rules.any(|rule| rule.markers == Some(true)) && hides_nothing(rows, name, id)?;
            return Ok(is_due.then_some(0));
        }
        let Some(header) = rows.get(&OBJECTS, &name.archived(id))? else { return Ok(None) };
        let replaced = header.facts().replaced.filter(|_| locks.allow_erasing(&header, false));
        let Some(replaced) = replaced else { return Ok(None) };
        let mut times = Vec::new();
        for rule in rules.filter(|it| it.covers(&name.key, header.plain_size(), &header.attributes))
        {
            if has_newer(rows, name, id, rule.spared_versions.unwrap_or(0))? {
                times.extend(rule.old_versions_ms);
            }
        }
        let replaced_ms = header.born_ms.saturating_add(replaced.after_ms);
        Ok(times.into_iter().min().map(|ms| replaced_ms.saturating_add(ms)))
    }
}

/// Whether a delete marker is the oldest thing that a key with no object has.
fn hides_nothing(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    marker: Version,
) -> StoreResult<bool> {
    let mut older = rows.keys(VERSIONS.under(name), Some(&(name.clone(), !marker.0)))?;
    Ok(older.next().transpose()?.is_none() && !rows.has(&OBJECTS, name)?)
}

/// Whether a key has at least `count` old versions that are newer than `id`.
fn has_newer(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    id: Version,
    count: u16,
) -> StoreResult<bool> {
    let mut missing = count;
    for row in rows.scan(VERSIONS.under(name), None)?.take(MAX_PAGE_ROWS) {
        let ((_, complement), slot) = row?;
        if missing == 0 || Version(!complement) <= id {
            break;
        }
        missing -= u16::from(slot.marked_ms.is_none());
    }
    Ok(missing == 0)
}

impl Machine<'_> {
    /// Brings the rows of the buckets' rules up to the safeguards.
    pub(super) fn follow_lifecycles(&mut self, safeguards: &Safeguards) -> StoreResult<()> {
        let mut known = lifecycles(&self.rows)?;
        for (bucket, settings) in &safeguards.settings {
            let rules: Vec<_> =
                settings.lifecycle.iter().filter(|it| !it.disabled).cloned().collect();
            if rules.is_empty() {
                continue;
            }
            // A change to other rules must not put a date off.
            let has_the_dates = |old: &Lifecycle| {
                let mut dates = rules.iter().filter_map(|rule| rule.objects_from);
                dates.all(|date| old.rules.iter().any(|rule| rule.objects_from == Some(date)))
            };
            let old = known.remove(bucket).filter(has_the_dates);
            let since_ms = old.as_ref().map_or(self.totals.clock.age_ms, |old| old.since_ms);
            if old.is_none_or(|old| old.rules != rules) {
                self.rows.put(&LIFECYCLES, bucket, &Lifecycle { rules, since_ms })?;
            }
        }
        known.keys().try_for_each(|bucket| self.rows.remove(&LIFECYCLES, bucket).map(drop))
    }

    /// The leader names things of one bucket at a time.
    pub(super) fn expire_named(&mut self, named: &[Expirable]) -> StoreResult<()> {
        let Some(bucket) = named.first().map(|first| &first.name().bucket) else { return Ok(()) };
        let Some(lifecycle) = self.rows.get(&LIFECYCLES, bucket)? else { return Ok(()) };
        let (age_ms, locks) = (self.totals.clock.age_ms, self.locks(bucket)?);
        for one in named.iter().filter(|one| one.name().bucket == *bucket).take(MAX_BATCH_GROUPS) {
            if lifecycle.due_ms(&self.rows, one, locks)?.is_none_or(|due_ms| due_ms > age_ms) {
                continue;
            }
            match one {
                Expirable::Object(name) => {
                    let now = self.next_version();
                    drop(self.delete(name, Condition::Always, now)?);
                }
                Expirable::Version(name, id) if self.rows.has(&OBJECTS, &name.archived(*id))? => {
                    self.drop_version(&name.archived(*id))?;
                }
                Expirable::Version(name, marker) => self.remove_slot(name, *marker)?,
                Expirable::Upload(upload) => drop(self.abort_upload(upload)?),
                _ => {}
            }
        }
        Ok(())
    }
}
