//! Pins what release 0.2 added to the wire and to the log. Each line of `extensions.txt`, `safeguards.txt`
//! and `settings.txt` is a name and a value's bytes. Add lines, and change none.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::HEXLOWER;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::calls::Call;
use strew_protocol::calls::batches::{DeleteMany, Proposals};
use strew_protocol::calls::consensus::{self, LogId};
use strew_protocol::calls::control::Within;
use strew_protocol::calls::extensions::{
    ClaimAdmin, CloseBucket, KnownRelays, ListUnlisted, Located, RecoveryOptions, Removal,
    ShowAddresses, ShowHistory, ShowVitals, Shown, ZoneCondition,
};
use strew_protocol::calls::leader::Found;
use strew_protocol::calls::reads::{ReadIndex, ReadPoint, ShowVote};
use strew_protocol::calls::rights::{FetchKeys, OfferKey};
use strew_protocol::calls::usage::{ChangeQuota, ShowUsage};
use strew_protocol::calls::versions::{FindVersion, ListVersions};
use strew_protocol::command::{Batch, Command, Proposal, Stamp};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::health::{HealthDetails, JobStatus, PeerHealth, RecoveryDetails, ZoneHealth};
use strew_protocol::log::{Amendment, Content, Entry};
use strew_protocol::{
    AccessPolicy, Act, Action, Appointment, Beat, BucketSettings, CorsRule, DiskFault, DiskTrouble,
    Epoch, Expirable, ExpiryDate, Extended, Generation, Greeting, GroupId, Header, Heartbeat,
    History, Level, LifecycleRule, LockMode, LockRule, Manifest, ObjectName, Paths, PeerId,
    PeerState, PublicKey, Quota, Reach, Registry, Replaced, Safeguards, SetQuota, SettingChange,
    Signature, Signed, Statement, UploadId, UploadName, Usage, Version, VersionId, VersionInfo,
    VersioningChange, Vitals, WhenFull,
};

fn line<T: Serialize + DeserializeOwned>(name: impl std::fmt::Display, value: &T) -> String {
    let bytes = encode(value);
    assert_eq!(encode(&decode::<T>(&bytes).unwrap()), bytes, "{name}");
    format!("{name} {}\n", HEXLOWER.encode(&bytes))
}

fn call<C: Call>(call: &C) -> String {
    line(format!("call-{}", C::METHOD), call)
}

fn vitals() -> Vitals {
    let mut vitals = Vitals::default();
    vitals.release.number = (0, 2, 0);
    vitals.release.level = Level::ERAS;
    vitals.disk = Some(DiskTrouble::new(DiskFault::ReadOnly, true, 3));
    vitals.sync_ms = 4;
    vitals.round_trip_ms = 5;
    vitals.releasing = 6;
    vitals.unlisted = 7;
    vitals.unaudited = true;
    vitals.seen = Some((Version(8), Some(9)).into());
    vitals
}

fn entry() -> Entry {
    let batch = Batch { time_ms: 1, proposals: Vec::new(), tick: Default::default() };
    let amendments = vec![Amendment::RaiseLevel(Level::ERAS), Amendment::Promote(PeerId(2))];
    let content = Content::Batch(Arc::new(Extended::new(batch, amendments)));
    Entry::new(LogId(1, Default::default(), 3), content)
}

fn health() -> HealthDetails {
    let mut peer = PeerHealth::default();
    peer.release = Some("0.2.0".into());
    peer.level = Some(Level::ERAS);
    peer.fault = Some(DiskFault::Hung);
    let mut zone = ZoneHealth::default();
    zone.level = Some(Level::BASE);
    zone.held_back_by = vec!["cam".into()];
    let mut health = HealthDetails::default();
    health.peers.insert("01".into(), peer);
    health.zones.insert("farm".parse().unwrap(), zone);
    health.advice.push("upgrade cam".into());
    health
}

#[test]
fn every_extension_is_pinned() {
    let zone = || "farm".parse().unwrap();
    let history = History::new(zone(), Version(9), vec![(Version(2), 7).into()]);
    let mut shown = Shown::default();
    let bytes = encode(&history).into();
    shown.history = Some(Signed { bytes, signature: Signature([1; 64]), content: PhantomData });
    let mut condition = ZoneCondition::default();
    condition.behind = Some(PeerId(1));
    condition.peers = vec![(PeerId(1), vitals())];
    let mut unlisted = ListUnlisted::new(zone(), Epoch(1));
    unlisted.after = Some(GroupId(Default::default(), 1));
    let faults = [DiskFault::Hung, DiskFault::Failing, DiskFault::ReadOnly, DiskFault::OutOfInodes];
    let command = Command::Enquire { name: "data/x".parse().unwrap(), ticket: 7 };
    let request = DeleteMany::new("data".parse().unwrap(), vec!["x".parse().unwrap()]);
    let mut read_index = ReadIndex::new(1, Epoch(2), consensus::Vote(3, Default::default(), true));
    read_index.read = vec![Version(4)];
    let mut read_point = ReadPoint::new(LogId(1, Default::default(), 3), Version(4));
    read_point.absent = vec![(PeerId(5), PeerState::Down)];
    read_point.given = vec![PeerId(6)];
    let mut paths = Paths::default();
    paths.offers_relay = true;
    paths.seen_as = "192.0.2.7:7400".parse().ok();
    paths.is_first = true;
    paths.relays = vec![PeerId(1)];
    let mut relayed = Vitals::default();
    relayed.reach = Reach::Relayed;
    relayed.passed_on_by = Some(PeerId(2));
    let manifest = Manifest { header: Header::default(), parts: Vec::new() };
    let found = Found { manifest, absent: Vec::new(), given: None };
    let bucket = || "data".parse().unwrap();
    let set_quota = SetQuota::new(bucket(), Some(Quota::new(9, WhenFull::DropOldest)), Version(2));
    let lines = [
        call(&Beat::new(Heartbeat::default(), vitals())),
        call(&ShowHistory::new(zone(), Version(1))),
        call(&ShowVitals::default()),
        call(&unlisted),
        call(&ClaimAdmin::default()),
        call(&CloseBucket::new("data".parse().unwrap())),
        line("shown", &shown),
        line("condition", &condition),
        line("faults", &faults),
        line("removal", &Removal::default()),
        line("recovery-options", &RecoveryOptions::default()),
        line("recovery-details", &RecoveryDetails::default()),
        line("health", &health()),
        line("entry", &entry()),
        call(&Proposals::new(vec![Proposal { stamp: None, command }], true)),
        line("chain", &Amendment::Chain),
        call(&Within { timeout: Duration::from_secs(1), request }),
        call(&read_index),
        line("read-point", &read_point),
        call(&strew_protocol::calls::extensions::ExportLog::new(9)),
        call(&consensus::To { seat: 1, epoch: Epoch(2), message: ShowVote::default() }),
        call(&KnownRelays::new(vec![PeerId(1)])),
        line("greeting", &Greeting::new(vitals().release, Some(paths))),
        line("relayed-vitals", &relayed),
        line("located", &Located::new(found, vec![(PeerId(1), 80)])),
        call(&ShowAddresses::new(PeerId(1))),
        call(&ShowUsage::new(bucket())),
        call(&set_quota),
        call(&Within { timeout: Duration::from_secs(1), request: ChangeQuota::new(bucket()) }),
        call(&Within { timeout: Duration::from_secs(1), request: JobStatus::default() }),
        line("usage", &Usage::default()),
        line("set-quota", &Amendment::SetQuota(set_quota)),
        line("upkeep", &Amendment::Upkeep(bucket())),
        line("drop-oldest", &Amendment::DropOldest { bucket: bucket(), through: Version(7) }),
    ];
    assert_eq!(lines.concat(), include_str!("extensions.txt"));
}

fn unsigned<T: Serialize>(value: &T) -> Signed<T> {
    Signed { bytes: encode(value).into(), signature: Signature([1; 64]), content: PhantomData }
}

#[test]
fn versions_and_rights_are_pinned() {
    let name: ObjectName = "data/x".parse().unwrap();
    let (bucket, key, version) = (|| name.bucket.clone(), PublicKey([2; 32]), VersionId::Null);
    let rule = LockRule::new(LockMode::Compliance, Duration::from_secs(9));
    let mut change = VersioningChange::default();
    (change.keep, change.lock) = (Some(Duration::from_secs(3).into()), Some(rule));
    change.covers_existing = true;
    let registry = Registry::empty("farm".parse().unwrap());
    let rotation = unsigned(&unsigned(&Generation::new(key, key, key, &registry)));
    let appointment = unsigned(&Appointment::new((key, true), key, (key, Version(4))));
    let mut safeguards = Safeguards::default();
    let versioning = change.apply(None, (Version(5), 6)).unwrap();
    safeguards.versioning.extend(versioning.map(|it| (bucket(), it)));
    safeguards.append_only.insert(PeerId(7));
    safeguards.keys.insert("KEY".into(), Default::default());
    safeguards.generations.push(rotation.clone());
    safeguards.appointments.push(appointment.clone());
    let mut header = Header::default();
    let mut facts = header.facts();
    (facts.id, facts.lock, facts.legal_hold) = (Some(Version(1)), Some(rule.from_time(2)), true);
    facts.replaced = Some(Replaced::new(name.key.clone(), 3, 4, Some(Version(5))));
    facts.write_to(&mut header.attributes);
    let actions = [
        Action::Erase { name: name.clone(), version, bypass_governance: true },
        Action::MarkDeleted { name: name.clone() },
        Action::SetLock { name: name.clone(), version, lock: facts.lock, bypass_governance: true },
        Action::SetLegalHold { name: name.clone(), version: 8.into(), is_on: true },
        Action::SetVersioning { bucket: bucket(), change, seen: Version(1) },
        Action::Appoint(appointment),
        Action::Rotate(rotation),
        Action::ReplaceKey { name: "app".parse().unwrap(), access_key: "KEY".into() },
    ];
    let stamp = Stamp { write: Default::default(), epoch: Epoch(1), floor: 2, stragglers: vec![] };
    let act = Act::new(stamp, actions[1].clone());
    let lines = [
        line("actions", &actions),
        call(&act),
        line("act", &Amendment::Act(Box::new(act))),
        line("safeguards", &Amendment::Safeguards(Box::new(safeguards))),
        line("expire-versions", &Amendment::ExpireVersions),
        line("archived", &(name.archived(Version(1)), header)),
        call(&ListVersions::new(bucket(), "x".into())),
        call(&FindVersion::new(name.clone(), VersionId::Latest)),
        line("version", &VersionInfo::marker(name.clone(), Version(1), 2)),
        call(&OfferKey::new([3; 32])),
        call(&FetchKeys::default()),
    ];
    assert_eq!(lines.concat(), include_str!("safeguards.txt"));
}

#[test]
fn a_buckets_settings_are_pinned() {
    let name: ObjectName = "data/x".parse().unwrap();
    let texts = |text: &str| vec![text.to_owned()];
    let mut statement = Statement::default();
    (statement.allows, statement.keys) = (true, Some(["app".parse().unwrap()].into()));
    (statement.actions, statement.resources) = (texts("s3:List*"), texts("data"));
    (statement.list_prefixes, statement.over_tls) = (texts("a/*"), Some(true));
    let mut policy = AccessPolicy::default();
    (policy.document, policy.statements) = ("{}".into(), vec![statement]);
    let mut cors = CorsRule::default();
    (cors.id, cors.origins, cors.methods) = (Some("c".into()), texts("*"), texts("GET"));
    (cors.headers, cors.exposed_headers, cors.max_age_s) = (texts("a"), texts("b"), Some(1));
    let mut rule = LifecycleRule::default();
    (rule.id, rule.disabled, rule.prefix, rule.is_bare_prefix) =
        ("r".into(), true, "p".into(), true);
    (rule.objects_ms, rule.old_versions_ms, rule.spared_versions) = (Some(1), Some(2), Some(3));
    let mut by_content = rule.clone();
    (rule.markers, rule.uploads_ms) = (Some(true), Some(4));
    by_content.tags.insert("k".into(), "v".into());
    (by_content.larger_than, by_content.smaller_than) = (Some(5), Some(6));
    by_content.objects_from = Some(ExpiryDate::new(9, 2));
    let changes = [
        SettingChange::PublicRead(true),
        SettingChange::PublicListing(true),
        SettingChange::PublicMark("m".into()),
        SettingChange::Policy(Some(policy)),
        SettingChange::Cors(vec![cors]),
        SettingChange::Tags(by_content.tags.clone()),
        SettingChange::Lifecycle(vec![rule, by_content]),
        SettingChange::Block(Some(Default::default())),
    ];
    let mut settings = BucketSettings::default();
    changes.iter().for_each(|change| settings.apply(change.clone()).unwrap());
    let mut safeguards = Safeguards::default();
    safeguards.settings.insert(name.bucket.clone(), settings.into());
    let named = vec![
        Expirable::Object(name.clone()),
        Expirable::Version(name.clone(), Version(1)),
        Expirable::Upload(UploadName { object: name.clone(), id: UploadId(2) }),
    ];
    let lines = [
        line(
            "changes",
            &changes.map(|change| Action::ChangeSetting { bucket: name.bucket.clone(), change }),
        ),
        line("settings", &safeguards),
        line("expire", &Amendment::Expire(named)),
    ];
    assert_eq!(lines.concat(), include_str!("settings.txt"));
}

#[test]
fn release_0_1_reads_an_amended_entry_as_an_empty_batch() {
    assert_eq!(decode::<consensus::Entry>(&encode(&entry())), Ok(entry().into()));
}
