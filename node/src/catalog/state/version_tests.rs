//! The rules that keep a key's old versions, and hold a locked one.

use std::time::Duration;

use strew_protocol::calls::versions::ListVersions;
use strew_protocol::command::{Condition, Tick};
use strew_protocol::{
    Act, Action, KeepVersions, LockMode, LockRule, Signature, Signed, VersionId, VersionInfo,
    VersioningChange, WhenFull,
};

use super::tests::{Catalog, stamp, write};
use super::*;

const MINUTE: Duration = Duration::from_secs(60);

fn bucket() -> BucketName {
    "data".parse().unwrap()
}

fn name() -> ObjectName {
    "data/x".parse().unwrap()
}

impl Catalog {
    pub(super) fn at_level_of_versions() -> Self {
        let catalog = Self::new();
        catalog.amend(Amendment::RaiseLevel(Level::VERSIONS));
        catalog
    }

    fn safeguards(&self) -> Safeguards {
        self.rows().get(&SAFEGUARDS, &()).unwrap().unwrap_or_default()
    }

    /// Brings in safeguards that the zone with the registry has changed.
    pub(super) fn follow(&self, change: impl FnOnce(&mut Safeguards)) {
        let mut safeguards = self.safeguards();
        safeguards.changed = safeguards.changed.next();
        change(&mut safeguards);
        self.amend(Amendment::Safeguards(Box::new(safeguards)));
    }

    pub(super) fn configure(&self, keep: KeepVersions, lock: Option<Duration>) {
        let mut change = VersioningChange::default();
        (change.keep, change.covers_existing) = (Some(keep), true);
        change.lock = lock.map(|time| LockRule::new(LockMode::Compliance, time));
        self.follow(|it| {
            let after = change.apply(it.versioning(&bucket()), (it.changed, 0)).unwrap();
            it.versioning.extend(after.map(|after| (bucket(), after)));
        });
    }

    /// Does what the leader's worker would, when its stopwatch and its clock show these times.
    fn expire_at(&self, elapsed: Duration, time_ms: u64) {
        let tick = Tick { ms: elapsed.as_millis() as u64, ..Tick::default() };
        let batch = Batch { time_ms, tick, proposals: Vec::new() };
        self.change(|it| it.apply_amended(&batch, &[Amendment::ExpireVersions]).map(drop));
    }

    fn erase(&self, version: Version) -> Result<(), Rejection> {
        let version = VersionId::Number(version);
        let action = Action::Erase { name: name(), version, bypass_governance: true };
        let sequence = self.rows().get(&TOTALS, &()).unwrap().unwrap().version.0;
        let mut stamp = stamp(write(1, sequence), sequence, &[]);
        stamp.write.peer = PeerId(9);
        let mut outcome = None;
        self.change(|machine| {
            outcome = machine.amend(&Amendment::Act(Box::new(Act::new(stamp, action))))?;
            Ok(())
        });
        outcome.unwrap().map(drop)
    }

    /// Every version, fetched one to a page.
    fn versions(&self) -> Vec<VersionInfo> {
        let mut list = ListVersions::new(bucket(), String::new());
        list.limit = 1;
        let mut all = Vec::new();
        loop {
            let page = list_versions(&self.rows(), &list, 0).unwrap();
            all.extend(page.versions);
            assert!(all.len() < 99, "the listing does not end");
            let Some(next) = page.next else { return all };
            list.after = Some(next);
        }
    }

    pub(super) fn sizes(&self) -> Vec<u64> {
        self.versions().iter().map(|info| info.size).collect()
    }
}

#[test]
fn an_old_version_and_its_marker_go_when_their_time_is_up() {
    let catalog = Catalog::at_level_of_versions();
    catalog.configure(MINUTE.into(), None);
    catalog.store("data/x", 1).unwrap();
    catalog.store("data/x", 2).unwrap();
    catalog.expire_at(MINUTE / 2, 0);
    catalog.apply(None, Command::Delete { name: name(), condition: Condition::Always }).unwrap();
    assert_eq!(catalog.sizes(), [0, 2, 1]);
    catalog.expire_at(MINUTE + MINUTE / 4, 0);
    assert_eq!(catalog.sizes(), [0, 2]);
    catalog.expire_at(2 * MINUTE, 0);
    assert!(is_empty(&catalog.rows(), &bucket()).unwrap());
}

#[test]
fn no_admin_expiry_ring_or_clock_erases_a_locked_version() {
    let catalog = Catalog::at_level_of_versions();
    let before_the_lock = catalog.store("data/x", 1).unwrap();
    catalog.configure(Duration::from_secs(1).into(), Some(MINUTE));
    let current = catalog.store("data/x", 2).unwrap();
    catalog.set_quota(2, WhenFull::DropOldest);
    (0..4).for_each(|_| catalog.amend(Amendment::Upkeep(bucket())));
    catalog.expire_at(MINUTE / 2, u64::MAX / 2);
    assert_eq!(
        [before_the_lock, current].map(|id| catalog.erase(id)),
        [const { Err(Action::LOCKED) }; 2]
    );
    assert_eq!(catalog.sizes(), [2, 1]);
    catalog.expire_at(2 * MINUTE, 0);
    assert_eq!(catalog.sizes(), [2]);
    catalog.erase(current).unwrap();
}

#[test]
fn a_registry_that_has_forgotten_a_buckets_locks_does_not_lift_them() {
    let catalog = Catalog::at_level_of_versions();
    catalog.configure(KeepVersions::Forever, Some(MINUTE));
    let locked = catalog.store("data/x", 1).unwrap();
    catalog.follow(|it| it.versioning.clear());
    catalog.configure(Duration::from_secs(1).into(), None);
    assert_eq!(catalog.erase(locked), Err(Action::LOCKED));
}

#[test]
fn only_s3s_suspension_replaces_an_old_version_from_before_versions() {
    for (keep, left) in [(KeepVersions::None, &[4, 2, 1][..]), (KeepVersions::Suspended, &[4, 2])] {
        let catalog = Catalog::at_level_of_versions();
        catalog.store("data/x", 1).unwrap();
        catalog.configure(KeepVersions::Forever, None);
        catalog.store("data/x", 2).unwrap();
        catalog.configure(keep, None);
        catalog.store("data/x", 3).unwrap();
        catalog.store("data/x", 4).unwrap();
        assert_eq!(catalog.sizes(), left);
    }
}

#[test]
fn a_listing_ends_though_a_recovery_left_an_old_version_above_the_current_one() {
    let catalog = Catalog::at_level_of_versions();
    catalog.configure(KeepVersions::Forever, None);
    let current = catalog.store("data/x", 1).unwrap();
    let marker = versions::Slot { marked_ms: Some(1), is_null: false };
    catalog.change(|machine| machine.put_slot(&name(), current.next(), marker));
    assert_eq!(catalog.sizes(), [1, 0]);
}

#[test]
fn the_real_key_ends_a_thiefs_safeguards_and_the_registry_that_it_planted() {
    let rotation = |byte| Signed {
        bytes: vec![byte].into(),
        signature: Signature([0; 64]),
        content: Default::default(),
    };
    let catalog = Catalog::at_level_of_versions();
    catalog.follow(|it| it.generations = vec![rotation(1), rotation(2)]);
    let planted = Registry::empty("z".parse().unwrap());
    catalog.change(|machine| machine.rows.put(&REGISTRY, &(), &planted));
    catalog.follow(|it| (it.generations, it.changed) = (vec![rotation(3)], Version(1)));
    assert!(!catalog.rows().has(&REGISTRY, &()).unwrap());
    // A leader that has yet to hear of the rotation does not undo it.
    catalog.follow(|it| it.generations.clear());
    assert_eq!(catalog.safeguards().generations, [rotation(3)]);
}
