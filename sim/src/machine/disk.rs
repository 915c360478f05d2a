//! A file system in memory, on which a name is durable only once its folder is synced.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::{Rng, RngExt};

use super::inode::{Contents, Inode};

pub type SharedInode = Arc<Mutex<Inode>>;

/// Every file at one moment, as a snapshot of the file system would have it.
pub type Backup = BTreeMap<String, Contents>;

/// The files of one machine.
#[derive(Debug, Default)]
pub struct Disk {
    size: u64,
    /// What another program has filled it with.
    foreign_bytes: Option<u64>,
    names: BTreeMap<String, SharedInode>,
    durable_names: BTreeMap<String, SharedInode>,
    /// For each folder, the changes since its last sync, in order. Each happens whole or not at all.
    journal: BTreeMap<String, Vec<Vec<NameChange>>>,
}

/// A path, and the file that it now names, if any.
type NameChange = (String, Option<SharedInode>);

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn apply(names: &mut BTreeMap<String, SharedInode>, (path, inode): NameChange) {
    match inode {
        Some(inode) => names.insert(path, inode),
        None => names.remove(&path),
    };
}

impl Disk {
    pub fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn file(&self, path: &str) -> Option<SharedInode> {
        self.names.get(path).cloned()
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.names.keys().map(String::as_str)
    }

    /// The paths of a folder's files.
    pub fn list(&self, folder: &str) -> Vec<String> {
        self.paths().filter(|path| folder_of(path) == folder).map(Into::into).collect()
    }

    pub fn free_bytes(&self) -> u64 {
        let used: u64 = self.names.values().map(|inode| inode.lock().cached.used_bytes()).sum();
        self.size.saturating_sub(used + self.foreign_bytes.unwrap_or(0))
    }

    /// Has another program take all the room that is free now, or give it back.
    pub fn set_filled(&mut self, is_filled: bool) {
        self.foreign_bytes = is_filled.then(|| self.foreign_bytes.unwrap_or(self.free_bytes()));
    }

    pub fn create(&mut self, path: &str) -> SharedInode {
        self.file(path).unwrap_or_else(|| {
            let inode = SharedInode::default();
            self.change(vec![(path.into(), Some(inode.clone()))]);
            inode
        })
    }

    /// Between folders this is two changes, and a power cut may keep either.
    pub fn rename(&mut self, from: &str, to: &str) -> Option<()> {
        let new = (to.into(), Some(self.file(from)?));
        let old = (from.into(), None);
        if folder_of(from) == folder_of(to) {
            self.change(vec![old, new]);
        } else {
            self.change(vec![old]);
            self.change(vec![new]);
        }
        Some(())
    }

    pub fn remove(&mut self, path: &str) {
        if self.names.contains_key(path) {
            self.change(vec![(path.into(), None)]);
        }
    }

    pub fn sync_folder(&mut self, folder: &str) {
        for change in self.journal.remove(folder).into_iter().flatten().flatten() {
            apply(&mut self.durable_names, change);
        }
    }

    /// Leaves what was synced, and whatever else survives with this `chance`.
    pub fn lose_power(&mut self, chance: f64, rng: &mut impl Rng) {
        for changes in std::mem::take(&mut self.journal).into_values() {
            let kept = changes.into_iter().take_while(|_| rng.random_bool(chance));
            kept.flatten().for_each(|change| apply(&mut self.durable_names, change));
        }
        self.names = self.durable_names.clone();
        self.names.values().for_each(|inode| inode.lock().lose_power(chance, rng));
    }

    pub fn back_up(&self) -> Backup {
        self.names.iter().map(|(path, inode)| (path.clone(), inode.lock().cached.clone())).collect()
    }

    /// Makes the chosen paths as they were in a backup, durably. Those that it lacks are removed.
    pub fn restore(&mut self, backup: &Backup, is_chosen: impl Fn(&str) -> bool) {
        for folder in self.journal.keys().cloned().collect::<Vec<_>>() {
            self.sync_folder(&folder);
        }
        self.names.retain(|path, _| !is_chosen(path));
        for (path, contents) in backup.iter().filter(|(path, _)| is_chosen(path)) {
            self.names.insert(path.clone(), Arc::new(Inode::synced(contents.clone()).into()));
        }
        self.durable_names = self.names.clone();
    }

    /// Removes the chosen paths, durably.
    pub fn wipe(&mut self, is_chosen: impl Fn(&str) -> bool) {
        self.restore(&Backup::new(), is_chosen);
    }

    fn change(&mut self, changes: Vec<NameChange>) {
        changes.iter().for_each(|change| apply(&mut self.names, change.clone()));
        self.journal.entry(folder_of(&changes[0].0).into()).or_default().push(changes);
    }
}

#[test]
fn only_the_names_in_a_synced_folder_outlive_a_power_cut() {
    let mut disk = Disk::new(1 << 20);
    for path in ["kept", "incoming/moved", "groups/unsynced"] {
        disk.create(path);
    }
    disk.sync_folder("");
    disk.sync_folder("incoming");
    disk.rename("incoming/moved", "groups/moved");
    disk.remove("kept");
    disk.lose_power(0.0, &mut rand::rng());
    assert_eq!(Vec::from_iter(disk.paths()), ["incoming/moved", "kept"]);
}
