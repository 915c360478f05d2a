use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_bytes::ByteBuf;

use super::simulated::{Image, SimulatedVolume, flip};
use super::*;

const FILE: &str = "test.redb";
const SPACE: Space = Space::new(0);
const OTHER: Space = Space::new(1);
const ROWS: Table<u64, ByteBuf> = Table::new(1);

type Model = BTreeMap<u64, ByteBuf>;

fn closed(volume: &SimulatedVolume) -> Arc<Database> {
    Database::new(Arc::new(volume.clone()), FILE, 32 << 10)
}

fn open(volume: &SimulatedVolume) -> Arc<Database> {
    let database = closed(volume);
    database.open().unwrap();
    database
}

fn contents(database: &Database) -> StoreResult<Model> {
    database.read_blocking(SPACE, |rows| rows.scan(ROWS.all(), None)?.collect())
}

fn contents_of(image: &Image) -> StoreResult<Model> {
    let database = closed(&SimulatedVolume::from_image(image));
    database.open()?;
    contents(&database)
}

fn noise(rng: &mut StdRng, size: usize) -> ByteBuf {
    ByteBuf::from(rng.random_iter().take(size).collect::<Vec<u8>>())
}

fn put_all(database: &Database, durability: Durability, model: &Model) -> StoreResult<()> {
    database.write_blocking(durability, |transaction| {
        let mut rows = transaction.rows(SPACE)?;
        model.iter().try_for_each(|(key, value)| rows.put(&ROWS, key, value))
    })
}

fn some_rows(keys: std::ops::Range<u64>, size: usize) -> Model {
    let rng = &mut StdRng::seed_from_u64(keys.start);
    keys.map(|key| (key, noise(rng, size))).collect()
}

/// Puts and removes some rows, here and in the model.
fn churn(database: &Database, durability: Durability, model: &mut Model, rng: &mut StdRng) {
    let changing = database.write_blocking(durability, |transaction| {
        let mut rows = transaction.rows(SPACE)?;
        let first = rng.random_range(0..2000);
        let step = [1, 1, 97][rng.random_range(0..3)];
        let removes = rng.random_bool(0.4);
        for key in (0..rng.random_range(1..80)).map(|number| (first + number * step) % 2000) {
            if removes {
                assert_eq!(rows.remove(&ROWS, &key)?, model.remove(&key).is_some());
            } else {
                let size = if rng.random_bool(0.01) { 9000 } else { rng.random_range(0..90) };
                let value = if step == 1 { noise(rng, size) } else { vec![0; 20 * size].into() };
                rows.put(&ROWS, &key, &value)?;
                model.insert(key, value);
            }
        }
        Ok(())
    });
    changing.unwrap();
}

fn journal_in(image: &Image) -> String {
    image.keys().find(|name| name.ends_with(".log")).unwrap().clone()
}

#[test]
fn rows_read_back_as_a_map_has_them_across_checkpoints_and_restarts() {
    let rng = &mut StdRng::seed_from_u64(1);
    let volume = SimulatedVolume::default();
    let mut database = open(&volume);
    let mut model = Model::new();
    for round in 0..300 {
        let before = (database.snapshot(SPACE).unwrap(), model.clone());
        churn(&database, Durability::Later, &mut model, rng);
        let key = rng.random_range(0..2000);
        for (rows, model) in [&before, &(database.snapshot(SPACE).unwrap(), model.clone())] {
            assert_eq!(rows.get(&ROWS, &key).unwrap().as_ref(), model.get(&key));
            let after = rows.keys(ROWS.all(), Some(&key)).unwrap().take(40).map(Result::unwrap);
            assert!(after.eq(model.range(key + 1..).take(40).map(|(&key, _)| key)));
        }
        match round % 50 {
            20 => database.close(),
            40 => database.sync().unwrap(),
            _ => continue,
        }
        database = open(&volume);
        assert!(contents(&database).unwrap() == model);
    }
}

#[test]
fn a_power_cut_after_any_sync_leaves_the_last_commit_or_the_one_under_way() {
    let rng = &mut StdRng::seed_from_u64(2);
    let volume = SimulatedVolume::default();
    let images = Arc::new(Mutex::new(Vec::new()));
    let filming = images.clone();
    volume.watch(move |image| filming.lock().push(image));
    let database = open(&volume);
    let mut model = Model::new();
    let mut cuts = 0;
    for _ in 0..30 {
        let before = model.clone();
        churn(&database, Durability::Synced, &mut model, rng);
        for image in std::mem::take(&mut *images.lock()) {
            let found = contents_of(&image).unwrap();
            assert!(found == before || found == model);
            cuts += 1;
        }
        assert!(contents_of(&volume.image()).unwrap() == model);
    }
    assert!(cuts > 45, "{cuts} syncs cannot have included checkpoints");
}

#[test]
fn a_flipped_bit_anywhere_in_the_journal_is_mended() {
    let volume = SimulatedVolume::default();
    let database = open(&volume);
    for keys in [0..1, 1..2] {
        put_all(&database, Durability::Synced, &some_rows(keys, 10)).unwrap();
    }
    let expected = contents(&database).unwrap();
    let whole = volume.image();
    let journal = journal_in(&whole);
    for offset in (0..160).chain([whole[&journal].len() - 1]) {
        let mut image = whole.clone();
        flip(&mut image, &journal, offset);
        assert_eq!(contents_of(&image).unwrap(), expected, "at {offset}");
    }
}

#[test]
fn a_journal_that_has_lost_a_synced_record_is_damaged() {
    let volume = SimulatedVolume::default();
    let database = open(&volume);
    for keys in [0..10, 10..20] {
        put_all(&database, Durability::Synced, &some_rows(keys, 100)).unwrap();
    }
    let journal = journal_in(&volume.image());
    let damages: [fn(&mut Vec<u8>); 3] =
        [|bytes| bytes[..512].fill(0), |bytes| bytes.truncate(1500), Vec::clear];
    for damage in damages {
        let mut image = volume.image();
        damage(Arc::make_mut(image.get_mut(&journal).unwrap()));
        assert!(contents_of(&image).unwrap_err().is_damage());
    }
}

#[test]
fn a_torn_last_record_is_dropped() {
    let volume = SimulatedVolume::default();
    let database = open(&volume);
    for keys in [0..1, 10..30] {
        put_all(&database, Durability::Synced, &some_rows(keys, 100)).unwrap();
    }
    let mut image = volume.image();
    let journal = journal_in(&image);
    Arc::make_mut(image.get_mut(&journal).unwrap())[512..1024].fill(0);
    let volume = SimulatedVolume::from_image(&image);
    put_all(&open(&volume), Durability::Synced, &some_rows(1..2, 100)).unwrap();
    assert!(contents_of(&volume.image()).unwrap().into_keys().eq(0..2));
}

/// In disk format 1 a flipped bit in a key made a row vanish, and another appear.
#[test]
fn a_flipped_bit_in_the_file_never_gives_other_rows() {
    let volume = SimulatedVolume::default();
    let model = some_rows(0..300, 40);
    let database = open(&volume);
    put_all(&database, Durability::Later, &model).unwrap();
    database.close();
    let whole = volume.image();
    let written = whole[FILE].iter().enumerate().skip(4096).filter(|(_, byte)| **byte != 0);
    let mut outcomes = [0, 0];
    for (offset, _) in written.step_by(61) {
        let mut image = whole.clone();
        flip(&mut image, FILE, offset);
        let found = contents_of(&image);
        assert!(found.as_ref().ok().is_none_or(|found| *found == model), "at {offset}");
        outcomes[usize::from(found.is_ok())] += 1;
    }
    assert!(
        outcomes[1] > 10 * outcomes[0],
        "most damage is to blocks, and is mended: {outcomes:?}"
    );
}

#[test]
fn after_a_failed_sync_nothing_is_written_until_it_is_opened_again() {
    let volume = SimulatedVolume::default();
    let database = open(&volume);
    put_all(&database, Durability::Synced, &some_rows(0..1, 10)).unwrap();
    volume.fail_syncs(true);
    put_all(&database, Durability::Synced, &some_rows(1..2, 10)).unwrap_err();
    volume.fail_syncs(false);
    put_all(&database, Durability::Synced, &some_rows(2..3, 10)).unwrap_err();
    database.open().unwrap();
    put_all(&database, Durability::Synced, &some_rows(3..4, 10)).unwrap();
    assert_eq!(contents_of(&volume.image()).unwrap(), contents(&database).unwrap());
    assert!([0, 3].iter().all(|key| contents(&database).unwrap().contains_key(key)));
}

#[test]
fn one_space_takes_the_place_of_another() {
    let volume = SimulatedVolume::default();
    let database = open(&volume);
    put_all(&database, Durability::Later, &some_rows(0..100, 10)).unwrap();
    let staging =
        |transaction: &Transaction| transaction.rows(OTHER)?.put(&ROWS, &500, &ByteBuf::new());
    database.write_blocking(Durability::Later, staging).unwrap();
    database.replace(SPACE, OTHER).unwrap();
    assert!(contents_of(&volume.image()).unwrap().into_keys().eq([500]));
    assert!(!database.snapshot(OTHER).unwrap().has(&ROWS, &500).unwrap());
}

#[tokio::test(start_paused = true)]
async fn the_room_of_removed_rows_comes_back_while_it_is_open() {
    let volume = SimulatedVolume::default();
    let database = open(&volume);
    for first in (0..4000).step_by(100) {
        put_all(&database, Durability::Later, &some_rows(first..first + 100, 1000)).unwrap();
    }
    let removing =
        |transaction: &Transaction| transaction.rows(SPACE)?.remove_between(&ROWS, &10, &4000);
    database.write_blocking(Durability::Synced, removing).unwrap();
    assert!(volume.used_bytes() > 4_000_000);
    let maintaining = tokio::time::timeout(std::time::Duration::from_secs(20), database.maintain());
    maintaining.await.unwrap_err();
    assert!(volume.used_bytes() < 1_500_000, "{} bytes", volume.used_bytes());
    assert!(contents_of(&volume.image()).unwrap().into_keys().eq(0..10));
}

#[test]
fn a_flipped_bit_in_the_files_head_never_drops_the_journal_unseen() {
    let volume = SimulatedVolume::default();
    open(&volume).close();
    let model = some_rows(0..1, 10);
    put_all(&open(&volume), Durability::Synced, &model).unwrap();
    for bit in 0..8 * 16 {
        let mut image = volume.image();
        Arc::make_mut(image.get_mut(FILE).unwrap())[bit / 8] ^= 1 << (bit % 8);
        assert!(contents_of(&image).ok().is_none_or(|found| found == model), "bit {bit}");
    }
}

#[test]
fn scattered_changes_are_checkpointed_with_less_room_than_their_blocks_take() {
    let volume = SimulatedVolume::default();
    let mut model = some_rows(0..6000, 1000);
    let draft = closed(&volume);
    draft.open_draft().unwrap();
    put_all(&draft, Durability::Later, &model).unwrap();
    draft.finish().unwrap();
    let database = open(&volume);
    volume.leave_room(2 << 20);
    model.retain(|key, _| key % 3 > 0);
    let removing = database.write_blocking(Durability::Synced, |transaction| {
        (0..6000)
            .step_by(3)
            .try_for_each(|key| transaction.rows(SPACE)?.remove(&ROWS, &key).map(drop))
    });
    removing.unwrap();
    let images = Arc::new(Mutex::new(Vec::new()));
    let filming = images.clone();
    volume.watch(move |image| filming.lock().push(image));
    database.finish().unwrap();
    for image in images.lock().iter().rev().step_by(5) {
        assert!(contents_of(image).unwrap() == model);
    }
}
