//! Works one page of a listing out from labels and tombstones that come in any order.

use std::collections::BTreeMap;

use strew_protocol::calls::holder::Held;
use strew_protocol::calls::stale::{HeldPage, ListHeld};
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::report::Listed;
use strew_protocol::{BucketName, Key, Label, ObjectName, PeerId, Version};

/// The first keys of a listing. It keeps one page of them, however many it is shown.
pub struct KeyWindow {
    wanted: ListHeld,
    keys: BTreeMap<Key, Versions>,
    /// Set once something is known to have been left out after this key.
    last: Option<Key>,
}

/// The newest label and the newest tombstone that were seen for one key.
#[derive(Default)]
struct Versions {
    newest: Option<Listed>,
    /// Every version before this one is superseded.
    tombstone: Version,
}

impl KeyWindow {
    pub fn new(wanted: ListHeld) -> Self {
        Self { wanted, keys: BTreeMap::new(), last: None }
    }

    /// Whether a key belongs on the page, as far as can be told yet.
    pub fn covers(&self, bucket: &BucketName, key: &Key) -> bool {
        *bucket == self.wanted.bucket
            && key.as_str().starts_with(&self.wanted.prefix)
            && Some(key) > self.wanted.after.as_ref()
            && !self.ends_before(key)
    }

    pub fn ends_before(&self, key: &Key) -> bool {
        self.last.as_ref().is_some_and(|last| last < key)
    }

    /// Ends the page at this key, unless it ends sooner.
    pub fn end_at(&mut self, key: Key) {
        if self.covers(&self.wanted.bucket, &key) {
            while self.keys.last_key_value().is_some_and(|(last, _)| *last > key) {
                self.keys.pop_last();
            }
            self.last = Some(key);
        }
    }

    /// Counts a group, if it shows that its object was committed. A stale read goes by the same signs.
    pub fn add_group(&mut self, holder: PeerId, Held { id, label, retired, settled }: Held) {
        // A repair that never finished leaves a label with a version, which proves nothing today.
        let vouches = label.is_committed() && (settled || id.write() == label.header.write);
        if retired || !vouches || label.part.group(id).is_none_or(|group| group.holder != holder) {
            return;
        }
        let Label { name, header, .. } = label;
        if header.parts == 0 {
            // An early part's label does not know the object's size. It still outdates older versions.
            return self.add_tombstone(name, header.version);
        }
        self.add_object(Listed {
            bucket: name.bucket,
            key: name.key,
            size: header.plain_size(),
            version: header.version,
            modified_ms: header.time_ms,
            etag: header.etag(),
        });
    }

    pub fn add_tombstone(&mut self, ObjectName { bucket, key }: ObjectName, version: Version) {
        if self.covers(&bucket, &key) {
            self.update(key, |known| known.tombstone = known.tombstone.max(version));
        }
    }

    /// Merges in a holder's page. Past its end that holder has not spoken, so this page ends there too.
    pub fn add_page(&mut self, HeldPage { objects, tombstones, next, .. }: HeldPage) {
        next.into_iter().for_each(|key| self.end_at(key));
        objects.into_iter().for_each(|object| self.add_object(object));
        for (key, version) in tombstones {
            self.add_tombstone(ObjectName { bucket: self.wanted.bucket.clone(), key }, version);
        }
    }

    /// For each key, its object if that stands, and otherwise its tombstone.
    pub fn into_page(self) -> HeldPage {
        let mut page = HeldPage::default();
        page.next = self.last;
        for (key, Versions { newest, tombstone }) in self.keys {
            match newest.filter(|object| object.version >= tombstone) {
                Some(object) => page.objects.push(object),
                None => page.tombstones.push((key, tombstone)),
            }
        }
        page
    }

    fn add_object(&mut self, object: Listed) {
        if self.covers(&object.bucket, &object.key) {
            self.update(object.key.clone(), |known| {
                if known.newest.as_ref().is_none_or(|newest| newest.version < object.version) {
                    known.newest = Some(object);
                }
            });
        }
    }

    fn update(&mut self, key: Key, change: impl FnOnce(&mut Versions)) {
        change(self.keys.entry(key).or_default());
        if self.keys.len() > MAX_PAGE_ROWS {
            self.keys.pop_last();
            self.last = self.keys.last_key_value().map(|(key, _)| key.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> Key {
        format!("{number:05}").parse().unwrap()
    }

    fn object(number: usize, version: u64) -> Listed {
        Listed {
            bucket: "data".parse().unwrap(),
            key: key(number),
            size: 1,
            version: Version(version),
            modified_ms: 0,
            etag: String::new(),
        }
    }

    fn page(objects: &[Listed], tombstones: &[(Key, Version)], next: Option<Key>) -> HeldPage {
        let mut page = HeldPage::default();
        page.objects = objects.into();
        page.tombstones = tombstones.into();
        page.next = next;
        page
    }

    fn merged(pages: impl IntoIterator<Item = HeldPage>) -> HeldPage {
        let mut window = KeyWindow::new(ListHeld::new("data".parse().unwrap(), String::new()));
        pages.into_iter().for_each(|page| window.add_page(page));
        window.into_page()
    }

    #[test]
    fn only_the_first_page_of_keys_is_kept() {
        let backwards: Vec<_> = (0..3 * MAX_PAGE_ROWS).rev().map(|at| object(at, 1)).collect();
        let kept = merged([page(&backwards, &[], None)]);
        assert!(kept.objects.iter().map(|kept| kept.key.clone()).eq((0..MAX_PAGE_ROWS).map(key)));
        assert_eq!(kept.next, Some(key(MAX_PAGE_ROWS - 1)));
    }

    #[test]
    fn one_holders_tombstone_hides_only_older_versions_of_another() {
        let tombstones = page(&[], &[(key(1), Version(5)), (key(2), Version(5))], None);
        let objects = page(&[object(1, 4), object(2, 5)], &[], None);
        assert_eq!(merged([objects, tombstones]).objects, [object(2, 5)]);
    }

    #[test]
    fn a_page_ends_where_the_shortest_of_its_holders_pages_does() {
        let long = page(&[object(1, 1), object(3, 1)], &[], None);
        let short = page(&[], &[], Some(key(2)));
        for pages in [[long.clone(), short.clone()], [short, long]] {
            let kept = merged(pages);
            assert_eq!((kept.objects, kept.next), (vec![object(1, 1)], Some(key(2))));
        }
    }
}
