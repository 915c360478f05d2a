use std::path::Path;

use parking_lot::Mutex;
use redb::TableDefinition;
use strew_protocol::encoding::encode_record;
use strew_protocol::{
    Digest, Fragments, Group, GroupId, Header, Label, ObjectName, Part, PeerId, Run, Shape, WriteId,
};

use super::*;
use crate::disk::Record;
use crate::storage::simulated::{Image, SimulatedVolume, flip};
use crate::storage::{RowKey, Table};

const SIZE: usize = 60_000;
const CATALOG_ROW: Table<u32, u32> = Table::new(3);

fn id(number: u64) -> GroupId {
    GroupId(WriteId { peer: PeerId(0x0102_0304_0506_0708), run: Run(9), sequence: number }, 0)
}

fn content(number: u64) -> Vec<u8> {
    vec![(number % 250) as u8 + 1; SIZE]
}

fn label(number: u64) -> Label {
    let group = Group {
        id: id(number),
        holder: PeerId(2),
        fragments: Fragments::whole(1),
        digest: Digest::of(&[]),
        state: Default::default(),
    };
    Label {
        name: ObjectName { bucket: "data".parse().unwrap(), key: "key".parse().unwrap() },
        header: Header::default(),
        index: 0,
        part: Part { shape: Shape::new(SIZE as u64, 1), groups: vec![group] },
        epoch: Default::default(),
    }
}

fn key(tag: u8, key: &impl RowKey) -> Vec<u8> {
    let mut bytes = vec![tag];
    key.write(&mut bytes);
    bytes
}

type OldRows = Vec<(Vec<u8>, Vec<u8>)>;

fn old_database(tables: Vec<(&str, OldRows)>) -> Arc<Vec<u8>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut database = redb::Database::create(file.path()).unwrap();
    let transaction = database.begin_write().unwrap();
    for (name, rows) in tables {
        let mut table = transaction.open_table(TableDefinition::<&[u8], &[u8]>::new(name)).unwrap();
        rows.iter().for_each(|(key, value)| drop(table.insert(&**key, &**value).unwrap()));
    }
    transaction.commit().unwrap();
    // So that the file has no free pages that would count as room.
    database.compact(redb::CompactionMode::Balanced).unwrap();
    drop(database);
    std::fs::read(file.path()).unwrap().into()
}

/// A folder of format 1 with this many small groups, each in two pieces.
fn old_folder(groups: u64) -> Image {
    old_folder_of(0..groups)
}

fn old_folder_of(numbers: impl Iterator<Item = u64>) -> Image {
    let rows = numbers.flat_map(|number| {
        let record = encode_record(&Record { label: label(number), inline: true });
        let piece = |at: usize| {
            (key(INLINE, &(id(number), at as u32)), content(number)[at..][..SIZE / 2].to_vec())
        };
        [(key(2, &id(number)), record), piece(0), piece(SIZE / 2)]
    });
    let catalog = vec![("state", vec![(key(3, &7_u32), encode_record(&8))]), ("log", Vec::new())];
    Image::from([
        ("format".into(), b"strew 1\n".to_vec().into()),
        ("identity".into(), Vec::new().into()),
        (catalog::DATABASE.into(), old_database(catalog)),
        (disk::DATABASE.into(), old_database(vec![("groups", rows.collect())])),
    ])
}

fn start(volume: &SimulatedVolume) -> Result<()> {
    migrate(&Folder::open(Path::new("peer"), Some(Arc::new(volume.clone())), false)?)
}

/// Checks the catalog's row, and gives the groups whose bytes are right.
fn whole_groups(volume: &SimulatedVolume, groups: u64) -> Vec<u64> {
    let names = Vec::from_iter(volume.list("").unwrap().map(std::io::Result::unwrap));
    assert!(!names.iter().any(|name| name == OLD_GROUPS || name.contains("migrated")), "{names:?}");
    let volume: Arc<dyn Volume> = Arc::new(SimulatedVolume::from_image(&volume.image()));
    assert_eq!(volume.read("format").unwrap().unwrap(), b"strew 2\n");
    let catalog = Database::new(volume.clone(), catalog::DATABASE, MIB);
    catalog.open().unwrap();
    assert_eq!(catalog.snapshot(STATE).unwrap().get(&CATALOG_ROW, &7).unwrap(), Some(8));
    let index = Database::new(volume.clone(), disk::DATABASE, MIB);
    let store = SegmentStore::<SmallGroups>::new(volume, index);
    store.open(false).unwrap();
    let is_whole = |&number: &u64| {
        store.record(id(number)).unwrap().is_some_and(|(_, bytes)| bytes == content(number))
    };
    (0..groups).filter(is_whole).collect()
}

#[test]
fn a_power_cut_at_any_step_leaves_a_folder_that_the_next_start_migrates() {
    const GROUPS: u64 = 40;
    let old = old_folder(GROUPS);
    let volume = SimulatedVolume::from_image(&old);
    let images = Arc::new(Mutex::new(Vec::new()));
    let filming = images.clone();
    volume.watch(move |image| filming.lock().push(image));
    start(&volume).unwrap();
    assert!(images.lock().len() > 20);
    for image in images.lock().iter() {
        if image["format"] == old["format"] {
            assert!(old.iter().all(|(name, bytes)| image[name] == *bytes), "0.1 may still run it");
        }
        let volume = SimulatedVolume::from_image(image);
        start(&volume).unwrap();
        assert_eq!(whole_groups(&volume, GROUPS).len() as u64, GROUPS);
    }
}

#[test]
fn a_folder_migrates_with_far_less_room_than_its_small_groups_take() {
    const GROUPS: u64 = 300;
    let volume = SimulatedVolume::from_image(&old_folder(GROUPS));
    volume.leave_room(7 * MIB as u64);
    // A cut during the shrinking of the old file is the one that could cost its groups.
    let images = Arc::new(Mutex::new((0, Vec::new())));
    let filming = images.clone();
    volume.watch(move |image| {
        let (syncs, images) = &mut *filming.lock();
        *syncs += 1;
        images.extend((*syncs % 37 == 0 && images.len() < 6).then_some(image));
    });
    start(&volume).unwrap();
    assert_eq!(whole_groups(&volume, GROUPS).len() as u64, GROUPS);
    for image in &images.lock().1 {
        let volume = SimulatedVolume::from_image(image);
        start(&volume).unwrap();
        assert_eq!(whole_groups(&volume, GROUPS).len() as u64, GROUPS);
    }
}

#[test]
fn a_folder_with_no_room_to_migrate_is_left_as_it_was() {
    let old = old_folder(40);
    for room in [0, 100_000, 2 * MIB as u64] {
        let volume = SimulatedVolume::from_image(&old);
        volume.leave_room(room);
        let message = format!("{:#}", start(&volume).unwrap_err());
        assert!(message.contains("free some room") && message.contains("nothing was changed"));
        volume.sync_folder("").unwrap();
        assert!(volume.image() == old);
    }
}

#[test]
fn a_damaged_label_costs_the_migration_only_its_group() {
    let mut image = old_folder(3);
    let label = image[disk::DATABASE].windows(6).position(|bytes| bytes == b"bucket").unwrap();
    flip(&mut image, disk::DATABASE, label);
    let volume = SimulatedVolume::from_image(&image);
    start(&volume).unwrap();
    assert_eq!(whole_groups(&volume, 3).len(), 2);
}

#[test]
fn a_damaged_key_costs_the_migration_only_its_group() {
    let whole = old_folder(40);
    // The first, the last of a segment and the last of all, each with its tag lowered or its id raised.
    for (number, byte, bits) in [0, 34, 39].into_iter().flat_map(|n| [(n, 0, 2), (n, 3, 4)]) {
        let mut image = whole.clone();
        let file = Arc::make_mut(image.get_mut(disk::DATABASE).unwrap());
        let key = key(2, &id(number));
        let places = memchr::memmem::find_iter(file, &key).collect::<Vec<_>>();
        assert!(!places.is_empty());
        places.into_iter().for_each(|at| file[at + byte] ^= bits);
        let volume = SimulatedVolume::from_image(&image);
        start(&volume).unwrap();
        assert_eq!(whole_groups(&volume, 40).len(), 39, "group {number}, byte {byte}");
    }
}

#[test]
fn a_key_that_damage_has_lowered_does_not_cost_the_group_before_it() {
    let mut image = old_folder_of([1, 5, 6, 7].into_iter());
    let file = Arc::make_mut(image.get_mut(disk::DATABASE).unwrap());
    let (sound, lowered) = (key(2, &id(6)), key(2, &id(4)));
    let places = memchr::memmem::find_iter(file, &sound).collect::<Vec<_>>();
    places.into_iter().for_each(|at| file[at..][..sound.len()].copy_from_slice(&lowered));
    let volume = SimulatedVolume::from_image(&image);
    start(&volume).unwrap();
    assert_eq!(whole_groups(&volume, 8), [1, 5, 7]);
    assert!(volume.image().contains_key("groups.redb.damaged"), "it has the only copy of one");
}
