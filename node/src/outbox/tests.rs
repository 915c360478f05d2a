//! The store on a simulated disk: what a power cut, a lost index and a rotten record leave.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use strew_protocol::calls::control::Put;
use strew_protocol::{BucketName, Digest, ErrorKind, ObjectName, Quota, WhenFull};

use super::file::{self, Record, State};
use super::index::{self, Sent};
use super::offline;
use super::record::Meta;
use super::store::{INDEX, Store, is_lasting};
use crate::storage::simulated::{Image, SimulatedVolume};
use crate::storage::{Ballast, Volume};

fn name(key: &str) -> ObjectName {
    ObjectName { bucket: bucket(), key: key.parse().unwrap() }
}

fn bucket() -> BucketName {
    "log".parse().unwrap()
}

fn start_with(image: &Image, capacity: u64) -> (Store, SimulatedVolume) {
    start_under(image, Quota::new(capacity, WhenFull::Refuse))
}

fn start_under(image: &Image, quota: Quota) -> (Store, SimulatedVolume) {
    let disk = SimulatedVolume::from_image(image);
    let volume: Arc<dyn Volume> = Arc::new(disk.clone());
    let store = Store::new(volume.clone(), Arc::new(Ballast::new(volume)), quota);
    store.start().unwrap();
    (store, disk)
}

fn start(image: &Image) -> (Store, SimulatedVolume) {
    start_with(image, 1 << 30)
}

/// What a power cut would leave now.
fn cut(disk: &SimulatedVolume) -> Image {
    let left = Arc::new(Mutex::new(Image::default()));
    let seen = left.clone();
    disk.watch(move |image| *seen.lock() = image);
    left.lock().clone()
}

fn without_index(mut image: Image) -> Image {
    image.retain(|path, _| !path.starts_with(INDEX));
    image
}

fn small(key: &str) -> (Meta, Bytes) {
    let bytes = Bytes::from(format!("the bytes of {key}"));
    (Meta::new(Put::of(name(key)), bytes.len() as u64, 1), bytes)
}

fn queue(store: &Store, keys: &[&str]) {
    let outcomes = store.append(keys.iter().map(|key| small(key)).collect());
    outcomes.into_iter().for_each(Result::unwrap);
}

/// Writes an entry as release 0.1 did.
fn write_file(disk: &SimulatedVolume, number: u64, key: &str) {
    let file = disk.create(&file::path(number, State::Queued)).unwrap();
    file.write(0, b"large").unwrap();
    let blake3 = Digest::of(b"large");
    let record = Record { put: Put::of(name(key)), size: 5, blake3, ticket: number, time_ms: 1 };
    file::seal(&*file, &record).unwrap();
    disk.sync_folder("outbox").unwrap();
}

fn keys(store: &Store) -> Vec<String> {
    let listed = store.read(|rows| index::list(rows, 0, usize::MAX)).unwrap();
    listed.into_iter().map(|queued| queued.key.to_string()).collect()
}

fn state(store: &Store, number: u64) -> State {
    store.item(number).unwrap().unwrap().state
}

fn refile(store: &Store, number: u64, from: State, to: State) {
    store.change(|_| store.refile(number, from, to, Some("no".into()))).unwrap();
}

fn erase(store: &Store, numbers: &[u64]) {
    store.change(|_| store.erase(numbers)).unwrap();
}

/// Flips a bit of the segment that has `text`, where it has it.
fn rot(image: &mut Image, text: &[u8]) {
    let find = |bytes: &[u8]| bytes.windows(text.len()).position(|window| window == text);
    let (at, bytes) = image.values_mut().find_map(|bytes| Some((find(bytes)?, bytes))).unwrap();
    Arc::make_mut(bytes)[at] ^= 1;
}

fn window_of(store: &Store, most: usize) -> Vec<Sent> {
    let sent = |(number, meta, _): (u64, Meta, _)| Sent {
        number,
        key: meta.name().key,
        ticket: meta.ticket,
    };
    store.head(&bucket(), None, most, u64::MAX).unwrap().into_iter().map(sent).collect()
}

#[test]
fn an_outbox_that_was_never_used_writes_nothing() {
    let (store, disk) = start(&Image::default());
    store.tidy().unwrap();
    store.close();
    assert!(cut(&disk).is_empty());
}

#[test]
fn a_power_cut_keeps_what_was_queued_but_not_what_was_erased() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b", "c"]);
    erase(&store, &[1]);
    let (store, _) = start(&cut(&disk));
    assert_eq!(keys(&store), ["b", "c"]);
    assert_eq!(store.summary.lock().totals.bytes, 2 * small("b").0.size);
}

#[test]
fn a_lost_index_is_made_again() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b", "a"]);
    erase(&store, &[2]);
    let (store, _) = start(&without_index(cut(&disk)));
    assert_eq!(keys(&store), ["a", "a"]);
    let newest = store.read(|rows| index::last_of(rows, &name("a"))).unwrap();
    assert_eq!(newest, Some((3, State::Queued)));
}

#[test]
fn a_number_is_not_given_again_when_all_but_the_ceiling_is_lost() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b"]);
    let mut image = cut(&disk);
    image.retain(|path, _| path.ends_with(".ceiling"));
    let (store, _) = start(&image);
    queue(&store, &["c"]);
    assert!(window_of(&store, 1)[0].number > 2);
}

#[test]
fn a_rotten_record_costs_only_its_own_entry() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b", "c"]);
    store.close();
    let mut image = cut(&disk);
    rot(&mut image, b"the bytes of b");
    let (store, _) = start(&image);
    let read = |number| store.entry(number, true).unwrap().unwrap();
    assert!(read(1).is_ok() && read(3).is_ok());
    assert!(read(2).is_err_and(|error| is_lasting(&error)));
    refile(&store, 2, State::Queued, State::Refused);
    assert_eq!(store.summary.lock().turned_down[0].entry, 2);
    erase(&store, &[2]);
    assert_eq!(keys(&store), ["a", "c"]);
}

#[test]
fn a_replaced_entry_stays_replaced_in_a_rebuilt_index() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a"]);
    refile(&store, 1, State::Queued, State::Refused);
    queue(&store, &["a"]);
    erase(&store, &[2]);
    let (store, _) = start(&without_index(cut(&disk)));
    assert_eq!(state(&store, 1), State::Replaced);
    assert_eq!(store.read(|rows| index::last_of(rows, &name("a"))).unwrap(), None);
}

#[test]
fn trying_a_refused_entry_again_does_not_rewrite_its_record() {
    let (store, _) = start(&Image::default());
    queue(&store, &["a"]);
    refile(&store, 1, State::Queued, State::Refused);
    refile(&store, 1, State::Refused, State::Queued);
    refile(&store, 1, State::Queued, State::Refused);
    assert_eq!(store.record(1).unwrap().unwrap().0.revision, 1);
}

#[test]
fn a_full_outbox_refuses_only_what_does_not_fit() {
    let (meta, _) = small("a");
    let (store, _) = start_with(&Image::default(), (meta.size + meta.overhead()) * 5 / 2);
    let outcomes = store.append(["a", "b", "c"].map(small).into());
    let kinds: Vec<_> = outcomes.iter().map(|one| one.as_ref().err().map(|e| e.kind())).collect();
    assert_eq!(kinds, [None, None, Some(ErrorKind::Refused)]);
    erase(&store, &[1]);
    queue(&store, &["d"]);
}

#[test]
fn the_files_of_release_0_1_keep_their_place_in_the_queue() {
    let disk = SimulatedVolume::default();
    write_file(&disk, 7, "old");
    let (store, _) = start(&cut(&disk));
    queue(&store, &["new"]);
    assert_eq!(keys(&store), ["old", "new"]);
    assert_eq!(window_of(&store, 2), []);
}

#[test]
fn a_file_with_a_rotten_record_is_shown_until_it_is_dropped() {
    let disk = SimulatedVolume::default();
    write_file(&disk, 7, "old");
    let mut image = cut(&disk);
    rot(&mut image, b"ticket");
    let (store, disk) = start(&image);
    assert!(store.summary.lock().turned_down[0].refused.is_some());
    erase(&store, &[7]);
    assert!(store.is_empty() && !cut(&disk).contains_key("outbox/7.queued"));
}

#[test]
fn a_window_stays_in_doubt_across_a_power_cut() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b", "c"]);
    let window = window_of(&store, 2);
    store.remember_window(&bucket(), &window).unwrap();
    erase(&store, &[1]);
    let (store, _) = start(&cut(&disk));
    assert_eq!(store.window_in_doubt(&bucket()).unwrap(), window);
    erase(&store, &[2]);
    assert_eq!(store.window_in_doubt(&bucket()).unwrap(), []);
}

#[test]
fn a_lost_index_puts_the_head_of_the_queue_in_doubt() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b", "c"]);
    let head = window_of(&store, 3);
    let (store, _) = start(&without_index(cut(&disk)));
    assert_eq!(store.window_in_doubt(&bucket()).unwrap(), head);
}

#[test]
fn a_drained_outbox_gives_its_room_back() {
    let (store, disk) = start(&Image::default());
    let bytes = Bytes::from(vec![7; 50_000]);
    for _ in 0..100 {
        let meta = Meta::new(Put::of(name("a")), 50_000, 1);
        store.append(vec![(meta, bytes.clone())]).into_iter().for_each(Result::unwrap);
    }
    erase(&store, &Vec::from_iter(1..=100));
    store.tidy().unwrap();
    let left: usize = without_index(cut(&disk)).values().map(|bytes| bytes.len()).sum();
    assert!(left < 500_000, "{left} bytes are left");
}

#[test]
fn the_folder_is_read_with_no_index() {
    let (store, disk) = start(&Image::default());
    queue(&store, &["a", "b", "c"]);
    erase(&store, &[1]);
    refile(&store, 2, State::Queued, State::Refused);
    write_file(&disk, 4, "d");
    let volume: Arc<dyn Volume> = Arc::new(SimulatedVolume::from_image(&without_index(cut(&disk))));
    let listed = offline::list(volume.clone()).unwrap();
    let fates: Vec<_> = listed.iter().map(|one| (one.entry, one.refused.is_some())).collect();
    assert_eq!(fates, [(2, true), (3, false), (4, false)]);
    assert!(offline::entry(volume.clone(), 1).unwrap().is_none());
    assert_eq!(offline::entry(volume, 3).unwrap().unwrap().record.put.name, name("c"));
}

#[test]
fn a_window_is_remembered_only_while_it_is_the_head_of_its_queue() {
    let (store, _) = start(&Image::default());
    queue(&store, &["a", "b", "c", "d"]);
    let entries = window_of(&store, 4);
    let (first, second) = (entries[..2].to_vec(), entries[2..].to_vec());
    assert!(!store.remember_window(&bucket(), &second).unwrap());
    store.erase_forwarded(&first).unwrap();
    assert!(store.remember_window(&bucket(), &second).unwrap());
    erase(&store, &[4]);
    assert!(!store.remember_window(&bucket(), &second).unwrap());
}

/// An outbox that drops its oldest, and has room for three entries with keys of one letter.
fn ring_of_three(image: &Image) -> (Store, SimulatedVolume) {
    let (meta, _) = small("a");
    start_under(image, Quota::new(3 * (meta.size + meta.overhead()) + 10, WhenFull::DropOldest))
}

#[test]
fn a_full_outbox_drops_its_oldest_and_keeps_the_count_through_a_power_cut() {
    let (store, disk) = ring_of_three(&Image::default());
    queue(&store, &["a", "b", "c"]);
    queue(&store, &["d", "e"]);
    assert_eq!(keys(&store), ["c", "d", "e"]);
    store.tidy().unwrap();
    let (store, _) = ring_of_three(&cut(&disk));
    assert_eq!(keys(&store), ["c", "d", "e"]);
    assert_eq!(store.summary.lock().dropped, (2, 28));
}

#[test]
fn the_entry_that_is_being_sent_is_dropped_last() {
    let (store, _) = ring_of_three(&Image::default());
    queue(&store, &["a", "b", "c"]);
    let first = store.read(|rows| index::list(rows, 0, 1)).unwrap()[0].entry;
    let _sending = store.mark_sending(vec![first]);
    queue(&store, &["d"]);
    assert_eq!(keys(&store), ["a", "c", "d"]);
    queue(&store, &["e", "f", "g"]);
    assert_eq!(keys(&store), ["e", "f", "g"]);
}

#[test]
fn an_entry_that_could_never_fit_drops_nothing() {
    let (store, _) = ring_of_three(&Image::default());
    queue(&store, &["a", "b"]);
    let large = (Meta::new(Put::of(name("c")), 4000, 1), Bytes::from(vec![0; 4000]));
    assert_eq!(store.append(vec![large]).remove(0).unwrap_err().kind(), ErrorKind::Refused);
    store.make_way(1 << 20).unwrap();
    assert_eq!(keys(&store), ["a", "b"]);
}
