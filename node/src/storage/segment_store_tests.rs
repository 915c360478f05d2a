use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::simulated::{Image, SimulatedVolume, flip};
use super::*;

const INDEX: &str = "test.redb";
const SPACE: Space = Space::new(0);
const IDS: Table<u64, ()> = Table::new(1);

struct Numbers;

impl Schema for Numbers {
    type Id = u64;
    type Meta = ();
    const FOLDER: &'static str = "records";
    const DRAFT: &'static str = "draft.redb";

    fn add(transaction: &Transaction, records: Vec<(u64, ())>) -> StoreResult<()> {
        records.iter().try_for_each(|(id, ())| transaction.rows(SPACE)?.set(&IDS, id, true))
    }

    fn erase(transaction: &Transaction, ids: &[u64]) -> StoreResult<()> {
        ids.iter().try_for_each(|id| transaction.rows(SPACE)?.set(&IDS, id, false))
    }

    fn finish_rebuild(_: &dyn Volume, _: &Database, _: &Database) -> StoreResult<()> {
        Ok(())
    }
}

type Store = Arc<SegmentStore<Numbers>>;

fn open(volume: &SimulatedVolume) -> Store {
    let volume = Arc::new(volume.clone());
    let store = SegmentStore::new(volume.clone(), Database::new(volume, INDEX, 1 << 20));
    store.open(false).unwrap();
    store
}

fn value(id: u64) -> Bytes {
    vec![id as u8; 50_000].into()
}

fn append(store: &Store, ids: Range<u64>) {
    ids.for_each(|id| store.append(vec![(id, (), value(id))]).unwrap());
}

fn compact(store: &Store) {
    let ballast = Ballast::new(store.files.volume.clone());
    for _ in 0..100 {
        store.compact(&ballast).unwrap();
    }
    assert!(!store.has_garbage(), "compaction never comes to rest");
}

/// The indexed ids whose records are whole.
fn readable(store: &Store) -> Vec<u64> {
    let rows = store.database.snapshot(SPACE).unwrap();
    let ids = rows.keys(IDS.all(), None).unwrap().map(Result::unwrap);
    ids.filter(|&id| store.record(id).is_ok_and(|found| found == Some(((), value(id))))).collect()
}

fn readable_in(image: &Image) -> Vec<u64> {
    readable(&open(&SimulatedVolume::from_image(image)))
}

fn without_index(mut image: Image) -> Image {
    image.retain(|name, _| name.starts_with("records/"));
    image
}

fn segments(image: &Image) -> Vec<String> {
    without_index(image.clone()).into_keys().collect()
}

#[test]
fn an_append_is_durable_after_one_sync() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    append(&store, 0..1);
    let syncs = Arc::new(Mutex::new(0));
    let counting = syncs.clone();
    volume.watch(move |_| *counting.lock() += 1);
    *syncs.lock() = 0;
    store.append((1..9).map(|id| (id, (), value(id))).collect()).unwrap();
    assert_eq!(*syncs.lock(), 1);
    assert!(readable_in(&volume.image()).into_iter().eq(0..9));
}

#[test]
fn a_flipped_bit_costs_one_record_whether_or_not_the_index_had_it() {
    for is_indexed in [false, true] {
        let volume = SimulatedVolume::default();
        let store = open(&volume);
        append(&store, 0..3);
        if is_indexed {
            store.database.sync().unwrap();
        }
        let mut image = volume.image();
        let segment = segments(&image).remove(0);
        flip(&mut image, &segment, 75_000);
        assert_eq!(readable_in(&image), [0, 2]);
    }
}

#[test]
fn a_rebuilt_index_does_not_bring_erased_records_back() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    append(&store, 0..42);
    // The first segment stays, and those that say what is dead in it go.
    store.erase(vec![1]).unwrap();
    append(&store, 2..3);
    append(&store, 100..150);
    store.erase([2].into_iter().chain(100..150).collect()).unwrap();
    compact(&store);
    assert!(volume.used_bytes() < 4 << 20);
    assert!(
        readable_in(&without_index(volume.image())).into_iter().eq([0].into_iter().chain(3..42))
    );
}

#[test]
fn a_power_cut_at_any_step_of_a_compaction_loses_nothing() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    append(&store, 0..90);
    store.erase((0..90).filter(|id| id % 3 > 0).collect()).unwrap();
    let before = segments(&volume.image());
    let images = Arc::new(Mutex::new(Vec::new()));
    let filming = images.clone();
    volume.watch(move |image| filming.lock().push(image));
    compact(&store);
    assert!(before[..2].iter().all(|segment| !volume.image().contains_key(segment)));
    for image in images.lock().iter() {
        for image in [image.clone(), without_index(image.clone())] {
            assert!(readable_in(&image).into_iter().eq((0..90).step_by(3)));
        }
    }
}

#[test]
fn room_comes_back_on_a_disk_with_little_left() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    append(&store, 0..200);
    volume.leave_room(2 << 20);
    store.erase((0..200).step_by(4).collect()).unwrap();
    compact(&store);
    assert!(volume.free_bytes().unwrap() > 4_000_000);
    assert_eq!(readable(&store).len(), 150);
}

#[test]
fn compaction_takes_the_ballasts_room_when_it_has_too_little() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    Ballast::new(Arc::new(volume.clone())).restore().unwrap();
    append(&store, 0..168);
    volume.leave_room(700_000);
    store.erase((0..168).step_by(2).collect()).unwrap();
    compact(&store);
    assert!(volume.free_bytes().unwrap() > 8_000_000);
    assert_eq!(readable(&store).len(), 84);
}

#[test]
fn a_segment_whose_sync_failed_takes_no_more_records() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    append(&store, 0..2);
    volume.fail_syncs(true);
    store.append(vec![(2, (), value(2))]).unwrap_err();
    volume.fail_syncs(false);
    store.open(false).unwrap();
    append(&store, 3..4);
    assert_eq!(segments(&volume.image()).len(), 2);
    assert_eq!(readable_in(&volume.image()), [0, 1, 3]);
}

#[test]
fn a_segment_with_a_damaged_record_stays_until_that_is_erased() {
    let volume = SimulatedVolume::default();
    let store = open(&volume);
    append(&store, 0..10);
    store.database.close();
    let mut image = volume.image();
    let segment = segments(&image).remove(0);
    flip(&mut image, &segment, 0);
    let volume = SimulatedVolume::from_image(&image);
    let store = open(&volume);
    store.erase((2..10).collect()).unwrap();
    compact(&store);
    let mut bytes = vec![1; 50_000];
    assert!(store.read(0, 0, &mut bytes).unwrap() && bytes == value(0));
    store.erase(vec![0]).unwrap();
    compact(&store);
    assert!(!volume.image().contains_key(&segment));
    assert_eq!(readable(&store), [1]);
}
