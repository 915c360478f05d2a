//! What a holder does with calls that come in orders which are hard to bring about over a network.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use strew_protocol::calls::holder::{Event, Notice};
use strew_protocol::calls::leader::{Fate, Row};
use strew_protocol::calls::stale::ListHeld;
use strew_protocol::command::Applied;
use strew_protocol::limits::{KIB, MAX_BATCH_GROUPS, MIB};
use strew_protocol::{
    Digest, Epoch, Fragments, Group, GroupId, Header, History, Label, ObjectName, Part, PeerId,
    Run, Shape, Version, WriteId,
};

use super::Groups;
use crate::storage::simulated::SimulatedVolume;
use crate::storage::{Ballast, DiskMonitor};
use crate::tasks::Tasks;

const HOLDER: PeerId = PeerId(2);

async fn holder() -> (Arc<Groups>, Tasks) {
    let (monitor, volume) = DiskMonitor::watch(Arc::new(SimulatedVolume::default()));
    let ballast = Arc::new(Ballast::new(volume.clone()));
    let tasks = Tasks::default();
    (Groups::open(volume, monitor, ballast, None, Run(1), &tasks).await.unwrap(), tasks)
}

fn name(key: &str) -> ObjectName {
    format!("data/{key}").parse().unwrap()
}

fn id(sequence: u64) -> GroupId {
    GroupId(WriteId { peer: PeerId(1), run: Run(1), sequence }, 0)
}

/// For an object of one byte that is not committed yet.
fn label(id: GroupId, key: &str) -> Label {
    let group = Group {
        id,
        holder: HOLDER,
        fragments: Fragments::whole(1),
        digest: Digest::of(&[]),
        state: Default::default(),
    };
    Label {
        name: name(key),
        header: Header { write: id.write(), size: 1, parts: 1, ..Header::default() },
        index: 0,
        part: Part { shape: Shape::new(1, 1), groups: vec![group] },
        epoch: Epoch(0),
    }
}

async fn store(groups: &Groups, id: GroupId, label: Label) {
    groups.store(id, label, Bytes::from_static(b"x")).await.unwrap();
}

async fn commit(groups: &Groups, id: GroupId, key: &str, version: u64) {
    store(groups, id, label(id, key)).await;
    let Label { name, header, index, part, .. } = label(id, key);
    let header = Header { version: Version(version), meta_version: Version(version), ..header };
    let fate = Fate::Live(Box::new(Row { name, header, index, part }));
    groups.settle(vec![(id, fate)], Vec::new()).await.unwrap();
}

async fn notify(groups: &Groups, version: u64, key: &str, event: Event, ids: &[GroupId]) {
    let notice = Notice { name: name(key), event, groups: ids.into() };
    groups.take_notices(vec![(Version(version), notice)]).await.unwrap();
}

async fn listed(groups: &Groups) -> Vec<(String, u64)> {
    let all = ListHeld::new("data".parse().unwrap(), String::new());
    let objects = groups.list(HOLDER, all).await.unwrap().objects;
    objects.into_iter().map(|object| (object.key.to_string(), object.version.0)).collect()
}

/// On one thread, each passes the first check before any has its file.
#[tokio::test]
async fn groups_that_arrive_together_cannot_pass_their_writers_limit() {
    const LIMIT: usize = 3;
    let (groups, _tasks) = holder().await;
    let arrivals = (0..30).map(|sequence| groups.reserve(id(sequence), 1, LIMIT));
    let answers = futures::future::join_all(arrivals).await;
    assert_eq!(answers.iter().filter(|answer| answer.is_ok()).count(), LIMIT);
}

#[tokio::test]
async fn a_notice_that_names_no_groups_spares_one_that_waits_for_a_new_label() {
    let (groups, _tasks) = holder().await;
    commit(&groups, id(1), "x", 1).await;
    commit(&groups, id(2), "x", 2).await;
    notify(&groups, 3, "x", Event::Relabelled, &[id(2)]).await;
    notify(&groups, 4, "x", Event::Superseded, &[]).await;

    let held = groups.inventory(None, None, None).await.unwrap().held;
    let retired: Vec<_> = held.iter().map(|held| (held.id, held.retired)).collect();
    assert_eq!(retired, [(id(1), true), (id(2), false)]);
}

#[tokio::test]
async fn an_inventory_of_heavy_labels_comes_whole_in_pages_of_bounded_weight() {
    let (groups, _tasks) = holder().await;
    let ids: Vec<_> = (0..MAX_BATCH_GROUPS as u64 - 1).map(id).collect();
    let attributes = BTreeMap::from([("note".to_owned(), "x".repeat(20 * KIB))]);
    let storing = ids.iter().map(|&id| {
        let mut label = label(id, "x");
        label.header.attributes = attributes.clone().try_into().unwrap();
        store(&groups, id, label)
    });
    futures::future::join_all(storing).await;

    let mut seen = Vec::new();
    let mut after = None;
    loop {
        let page = groups.inventory(None, after, None).await.unwrap();
        let weight: usize = page.held.iter().map(|held| held.label.weight()).sum();
        assert!(weight < 2 * MIB, "a page weighs {weight} bytes");
        seen.extend(page.held.iter().map(|held| held.id));
        after = page.last;
        if !page.more {
            break;
        }
    }
    assert_eq!(seen, ids);
}

#[tokio::test]
async fn a_group_is_listed_only_once_its_writer_says_that_it_was_committed() {
    let (groups, _tasks) = holder().await;
    store(&groups, id(1), label(id(1), "x")).await;
    assert_eq!(listed(&groups).await, []);
    groups.hint(vec![(id(1), Applied { version: Version(5), time_ms: 0 })]);
    assert_eq!(listed(&groups).await, [("x".into(), 5)]);
}

#[tokio::test]
async fn a_group_that_the_catalog_let_go_is_not_listed() {
    let (groups, _tasks) = holder().await;
    commit(&groups, id(1), "kept", 1).await;
    commit(&groups, id(2), "moved", 2).await;
    notify(&groups, 3, "moved", Event::Moved, &[id(2)]).await;
    assert_eq!(listed(&groups).await, [("kept".into(), 1)]);
}

#[tokio::test]
async fn a_notice_for_another_bucket_lets_no_group_go() {
    let (groups, _tasks) = holder().await;
    commit(&groups, id(1), "kept", 1).await;
    let name = "other/kept".parse().unwrap();
    let notice = Notice { name, event: Event::Moved, groups: vec![id(1)] };
    groups.take_notices(vec![(Version(2), notice)]).await.unwrap();
    assert_eq!(listed(&groups).await, [("kept".into(), 1)]);
}

#[tokio::test]
async fn a_catalog_that_missed_a_commit_cannot_discard_it_however_far_it_comes() {
    let (groups, _tasks) = holder().await;
    commit(&groups, id(1), "x", 100).await;
    let key = crate::identity::SecretKey::generate();
    for version in [50, 150] {
        let history = History::new("farm".parse().unwrap(), Version(version), Vec::new());
        let discard = vec![(id(1), Fate::Discard)];
        groups.settle_up_to(discard, Vec::new(), Some(key.sign(&history))).await.unwrap();
        assert_eq!(listed(&groups).await, [("x".to_owned(), 100)]);
    }
}

#[tokio::test]
async fn calls_that_are_repeated_after_a_cut_count_once() {
    let (groups, _tasks) = holder().await;
    let label = |id| {
        let small = label(id, "x");
        Label { part: Part { shape: Shape::new(4, 1), ..small.part }, ..small }
    };
    let append =
        async |id, offset, bytes| groups.append(id, offset, Bytes::from_static(bytes)).await;
    let store = |id| groups.store(id, label(id), Bytes::new());
    for id in [id(1), id(2)] {
        groups.reserve(id, 4, 2).await.unwrap();
        append(id, 2, b"cd").await.unwrap();
        append(id, 2, b"cd").await.unwrap();
    }
    // It has had four bytes, but not the first two. Asking again does not help.
    store(id(1)).await.unwrap_err();
    store(id(1)).await.unwrap_err();

    append(id(2), 0, b"ab").await.unwrap();
    let (first, beside_it) = tokio::join!(store(id(2)), store(id(2)));
    first.and(beside_it).and(store(id(2)).await).unwrap();
    assert_eq!(groups.read(id(2), 0, 4).await.unwrap(), "abcd");
}
