//! The rules by which a lifecycle expires just what it names, and never early.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::command::{Condition, Tick};
use strew_protocol::{
    Attributes, BucketSettings, Expirable, ExpiryDate, KeepVersions, LifecycleRule,
};

use super::tests::Catalog;
use super::*;

const MINUTE_MS: u64 = 60_000;

fn bucket() -> BucketName {
    "data".parse().unwrap()
}

fn name(key: &str) -> ObjectName {
    format!("data/{key}").parse().unwrap()
}

fn rule(describe: impl FnOnce(&mut LifecycleRule)) -> LifecycleRule {
    let mut rule = LifecycleRule::default();
    describe(&mut rule);
    rule.check().map(|()| rule).unwrap()
}

impl Catalog {
    fn set_lifecycle(&self, rules: &[LifecycleRule]) {
        let mut settings = BucketSettings::default();
        settings.lifecycle = rules.into();
        self.follow(|safeguards| drop(safeguards.settings.insert(bucket(), Arc::new(settings))));
    }

    /// What a leader would find due at this age, over all its pages.
    fn due_at(&self, age_ms: u64) -> Vec<Expirable> {
        let (rows, mut due, mut after) = (self.rows(), Vec::new(), None);
        let lifecycle = lifecycles(&rows).unwrap().remove(&bucket()).unwrap();
        loop {
            let page = lifecycle.page(&rows, &bucket(), after.as_ref(), age_ms).unwrap();
            due.extend(page.due);
            after = page.next;
            if after.is_none() {
                return due;
            }
        }
    }

    /// Logs an expiry when the leader's stopwatch shows `elapsed_ms`, and its clock is far in the future.
    fn expire_named_at(&self, elapsed_ms: u64, named: Vec<Expirable>) {
        let tick = Tick { ms: elapsed_ms, ..Tick::default() };
        let batch = Batch { time_ms: u64::MAX / 2, tick, proposals: Vec::new() };
        self.change(|it| it.apply_amended(&batch, &[Amendment::Expire(named)]).map(drop));
    }

    fn sweep_at(&self, elapsed_ms: u64) {
        self.expire_named_at(elapsed_ms, Vec::new());
        for named in self.due_at(elapsed_ms).chunks(200) {
            self.expire_named_at(elapsed_ms, named.into());
        }
    }

    fn tag(&self, key: &str, tags: &str) {
        let header = self.rows().get(&OBJECTS, &name(key)).unwrap().unwrap();
        let attributes =
            Attributes::default().and([(Attributes::TAGS.into(), tags.into())]).unwrap();
        let (name, if_meta_version) = (name(key), header.meta_version);
        self.apply(None, Command::SetMeta { name, if_meta_version, meta: header.meta, attributes })
            .unwrap();
    }

    fn live_keys(&self) -> Vec<String> {
        let rows = self.rows();
        rows.keys(OBJECTS.under(&bucket()), None)
            .unwrap()
            .map(|it| it.unwrap().key.to_string())
            .collect()
    }
}

#[test]
fn only_what_meets_every_condition_goes_and_not_before_its_time() {
    let catalog = Catalog::at_level_of_versions();
    let logs = rule(|it| {
        (it.prefix, it.larger_than, it.objects_ms) = ("logs/".into(), Some(1), Some(MINUTE_MS));
        it.tags.insert("a b".into(), "c&d".into());
    });
    let off = rule(|it| (it.disabled, it.objects_ms) = (true, Some(1)));
    catalog.set_lifecycle(&[logs, off]);
    for (key, size, tags) in [
        ("logs/due", 2, "a+b=c%26d&more=1"),
        ("logs/other tag", 2, "a+b=c"),
        ("logs/small", 1, "a+b=c%26d"),
        ("logsbook", 2, "a+b=c%26d"),
    ] {
        catalog.store(&format!("data/{key}"), size).unwrap();
        catalog.tag(key, tags);
    }
    let all = || catalog.live_keys().iter().map(|key| Expirable::Object(name(key))).collect();
    catalog.expire_named_at(MINUTE_MS - 1, all());
    assert_eq!(catalog.live_keys().len(), 4);
    catalog.expire_named_at(MINUTE_MS, all());
    assert_eq!(catalog.live_keys(), ["logs/other tag", "logs/small", "logsbook"]);
}

#[test]
fn what_is_written_again_or_no_longer_named_after_it_was_found_due_stays() {
    let catalog = Catalog::at_level_of_versions();
    let under =
        |prefix: &str| rule(|it| (it.prefix, it.objects_ms) = (prefix.into(), Some(MINUTE_MS)));
    catalog.set_lifecycle(&[under("a"), under("b")]);
    for key in ["a1", "a2", "b"] {
        catalog.store(&format!("data/{key}"), 1).unwrap();
    }
    catalog.expire_named_at(MINUTE_MS, Vec::new());
    let due = catalog.due_at(MINUTE_MS);
    assert_eq!(due.len(), 3);
    catalog.store("data/a2", 1).unwrap();
    catalog.set_lifecycle(&[under("a")]);
    catalog.expire_named_at(MINUTE_MS, due);
    assert_eq!(catalog.live_keys(), ["a2", "b"]);
}

#[test]
fn a_date_is_counted_from_when_its_rule_came_whatever_the_clock_says() {
    let catalog = Catalog::at_level_of_versions();
    (0..600).for_each(|number| drop(catalog.store(&format!("data/{number}"), 1)));
    catalog.expire_named_at(5 * MINUTE_MS, Vec::new());
    let dated = rule(|it| it.objects_from = Some(ExpiryDate::new(MINUTE_MS, 0)));
    catalog.set_lifecycle(std::slice::from_ref(&dated));
    catalog.expire_named_at(5 * MINUTE_MS + 9, Vec::new());
    catalog.set_lifecycle(&[dated, rule(|it| it.uploads_ms = Some(1))]);
    assert_eq!(catalog.due_at(6 * MINUTE_MS - 1), []);
    assert_eq!(catalog.due_at(6 * MINUTE_MS).len(), 600);
}

#[test]
fn old_versions_go_but_for_the_spared_and_the_locked() {
    let catalog = Catalog::at_level_of_versions();
    catalog.configure(KeepVersions::Forever, None);
    (1..=4).for_each(|size| drop(catalog.store("data/x", size)));
    catalog.configure(KeepVersions::Forever, Some(Duration::from_millis(10 * MINUTE_MS)));
    catalog.set_lifecycle(&[rule(|it| {
        (it.objects_ms, it.old_versions_ms) = (Some(MINUTE_MS), Some(MINUTE_MS));
        it.spared_versions = Some(2);
    })]);
    catalog.sweep_at(2 * MINUTE_MS);
    catalog.sweep_at(9 * MINUTE_MS);
    assert_eq!(catalog.sizes(), [0, 4, 3, 2, 1]);
    catalog.sweep_at(11 * MINUTE_MS);
    assert_eq!(catalog.sizes(), [0, 4, 3]);
}

#[test]
fn a_delete_marker_goes_only_if_it_hides_nothing() {
    let catalog = Catalog::at_level_of_versions();
    catalog.configure(KeepVersions::Forever, None);
    catalog.store("data/hidden", 1).unwrap();
    catalog
        .apply(None, Command::Delete { name: name("hidden"), condition: Condition::Always })
        .unwrap();
    catalog.change(|machine| {
        let now = machine.next_version();
        machine.mark_deleted(&name("never written"), now).map(drop)
    });
    catalog.set_lifecycle(&[rule(|it| it.markers = Some(true))]);
    assert_eq!(catalog.sizes(), [0, 1, 0]);
    catalog.sweep_at(1);
    assert_eq!(catalog.sizes(), [0, 1]);
}
