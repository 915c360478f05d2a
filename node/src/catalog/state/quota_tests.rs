//! The rules that count a bucket, and keep it to its quota.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use strew_protocol::command::{Condition, Put};
use strew_protocol::{Epoch, Quota, SetQuota, Shape, Usage, WhenFull};

use super::tests::{Catalog, manifest_by, stamp, write};
use super::*;
use crate::storage::Durability;

fn bucket() -> BucketName {
    "data".parse().unwrap()
}

impl Catalog {
    fn with_quota(bytes: u64, when_full: WhenFull) -> Self {
        let catalog = Self::new();
        catalog.amend(Amendment::RaiseLevel(Level::QUOTAS));
        catalog.set_quota(bytes, when_full);
        catalog
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Machine) -> StoreResult<()>) {
        let changing = self.0.write_blocking(Durability::Later, |transaction| {
            let mut machine = Machine::new(transaction.rows(STATE)?)?;
            change(&mut machine)?;
            machine.finish(&Progress::default()).map(drop)
        });
        changing.unwrap();
    }

    pub(super) fn amend(&self, amendment: Amendment) {
        self.change(|machine| machine.amend(&amendment).map(drop));
    }

    pub(super) fn set_quota(&self, bytes: u64, when_full: WhenFull) {
        let quota = Some(Quota::new(bytes, when_full));
        self.amend(Amendment::SetQuota(SetQuota::new(bucket(), quota, self.usage().quota_version)));
    }

    /// Does what the leader's worker would.
    fn keep_up(&self) {
        while let Some(bucket) = self.rows().keys(UPKEEP.all(), None).unwrap().next() {
            self.amend(Amendment::Upkeep(bucket.unwrap()));
        }
    }

    pub(super) fn store(&self, name: &str, size: u64) -> Result<Version, Rejection> {
        static SEQUENCE: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let sequence = SEQUENCE.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let mut manifest = manifest_by(write(1, sequence));
        manifest.header.size = size;
        manifest.parts[0].shape = Shape::new(size, 1);
        let put = Put {
            name: name.parse().unwrap(),
            manifest,
            condition: Condition::Always,
            short: false,
            upload: None,
        };
        self.apply(Some(stamp(write(1, sequence), sequence, &[])), Command::Put(Box::new(put)))
    }

    fn usage(&self) -> Usage {
        usage(&self.rows(), &bucket()).unwrap()
    }

    fn objects(&self) -> Vec<(String, u64)> {
        let rows = self.rows();
        let objects = rows.scan(OBJECTS.under(&bucket()), None).unwrap().map(Result::unwrap);
        objects.map(|(name, header)| (name.key.to_string(), header.size)).collect()
    }

    fn keys(&self) -> String {
        self.objects().into_iter().map(|(key, _)| key).collect()
    }
}

#[test]
fn a_put_past_the_quota_is_turned_down_and_an_overwrite_counts_once() {
    let catalog = Catalog::with_quota(10, WhenFull::Refuse);
    catalog.store("data/a", 6).unwrap();
    assert_eq!(catalog.store("data/b", 5), Err(Rejection::TooMany));
    catalog.store("data/a", 10).unwrap();
    catalog.store("other/b", 50).unwrap();
    assert_eq!(catalog.objects(), [("a".into(), 10)]);
}

#[test]
fn a_ring_buffer_drops_by_the_order_of_commits_and_the_feed_says_so() {
    let catalog = Catalog::with_quota(9, WhenFull::DropOldest);
    catalog.store("other/z", 3).unwrap();
    for key in ["c", "b", "a", "c", "d"] {
        catalog.store(&format!("data/{key}"), 3).unwrap();
    }
    assert_eq!(catalog.keys(), "acd");
    let rows = catalog.rows();
    let feed: Vec<_> =
        rows.scan(FEED.under(&bucket()), None).unwrap().map(|row| row.unwrap().1).collect();
    let change = |kind, key: &str| (kind, key.parse().unwrap());
    assert_eq!(feed[4..], [change(ChangeKind::Put, "d"), change(ChangeKind::Delete, "b")]);
    assert!(rows.has(&OBJECTS, &"other/z".parse().unwrap()).unwrap());
    assert_eq!((catalog.usage().dropped_objects, catalog.usage().dropped_bytes), (1, 3));
}

#[test]
fn an_object_larger_than_a_ring_buffer_drops_nothing() {
    let catalog = Catalog::with_quota(9, WhenFull::DropOldest);
    catalog.store("data/a", 3).unwrap();
    assert_eq!(catalog.store("data/b", 10), Err(Rejection::TooMany));
    assert_eq!(catalog.keys(), "a");
}

#[test]
fn what_one_put_has_no_time_to_drop_is_left_to_the_upkeep() {
    let catalog = Catalog::with_quota(10, WhenFull::DropOldest);
    (0..10).for_each(|key| assert!(catalog.store(&format!("data/{key}"), 1).is_ok()));
    catalog.store("data/large", 9).unwrap();
    assert_eq!(catalog.keys(), "456789large");
    catalog.keep_up();
    assert_eq!(catalog.keys(), "9large");
}

#[test]
fn a_change_of_quota_that_comes_late_does_nothing() {
    let catalog = Catalog::with_quota(10, WhenFull::DropOldest);
    let late = SetQuota::new(
        bucket(),
        Some(Quota::new(1, WhenFull::DropOldest)),
        catalog.usage().quota_version,
    );
    catalog.set_quota(100, WhenFull::DropOldest);
    catalog.store("data/a", 50).unwrap();
    catalog.amend(Amendment::SetQuota(late));
    assert_eq!(catalog.keys(), "a");
}

#[test]
fn a_quota_from_before_a_recovery_drops_nothing() {
    let catalog = Catalog::with_quota(3, WhenFull::DropOldest);
    let a = catalog.store("data/a", 3).unwrap();
    catalog.change(|machine| {
        machine.begin_epoch(Epoch(1), None)?;
        let mut manifest = manifest_by(write(9, 0));
        manifest.header.version = a.next();
        machine.restore(&"data/b".parse().unwrap(), Some(manifest), &[])
    });
    catalog.keep_up();
    catalog.amend(Amendment::DropOldest { bucket: bucket(), through: a });
    assert_eq!((catalog.keys(), catalog.usage().quota_suspended), ("ab".into(), true));
    catalog.set_quota(3, WhenFull::DropOldest);
    assert_eq!(catalog.keys(), "b");
}

#[test]
fn a_census_comes_out_right_whatever_is_written_meanwhile() {
    for seed in 0..10 {
        let (catalog, rng) = (Catalog::new(), &mut StdRng::seed_from_u64(seed));
        for step in 0..120 {
            let name = format!(
                "{}/{:02}",
                if rng.random_bool(0.8) { "data" } else { "dat" },
                rng.random_range(0..40)
            );
            match (step, rng.random_range(0..4)) {
                (40, _) => catalog.amend(Amendment::RaiseLevel(Level::QUOTAS)),
                (70, _) => catalog.set_quota(1 << 20, WhenFull::DropOldest),
                (41.., 0) => catalog.amend(Amendment::Upkeep(bucket())),
                (_, 1) => drop(catalog.apply(
                    None,
                    Command::Delete { name: name.parse().unwrap(), condition: Condition::Always },
                )),
                _ => assert!(catalog.store(&name, rng.random_range(1..100)).is_ok()),
            }
        }
        catalog.keep_up();
        let (usage, objects) = (catalog.usage(), catalog.objects());
        assert_eq!(
            (usage.objects, usage.bytes),
            (objects.len() as u64, objects.iter().map(|(_, size)| size).sum())
        );
        assert_eq!(
            oldest(&catalog.rows(), &bucket(), u64::MAX, &[PeerId(2)], 0).unwrap().objects,
            objects.len()
        );
    }
}
