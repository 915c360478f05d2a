//! A disk in memory that tells what was written from what was synced, and can lose its power.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{File, Volume};

const PAGE: u64 = 4096;

/// A volume in memory.
#[derive(Debug, Clone, Default)]
pub struct SimulatedVolume(Arc<Mutex<Disk>>);

/// Every file, and the names as they were written and as they were synced.
#[derive(Debug, Default)]
struct Disk {
    files: Vec<Contents>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// Stands for a disk, or a program, that only pretends to sync.
    ignores_syncs: bool,
    fails_syncs: bool,
    /// With none, there is always room.
    size: Option<u64>,
    /// Told of every sync, with what a power cut would leave just after it.
    observer: Option<SyncObserver>,
}

/// One file's bytes, as they were written and as they were synced.
#[derive(Debug, Clone, Default)]
struct Contents {
    written: Vec<u8>,
    synced: Arc<Vec<u8>>,
    /// The pages that have been written. The others take no room.
    taken: BTreeSet<u64>,
}

/// What is on a disk for good.
pub type Image = BTreeMap<String, Arc<Vec<u8>>>;

/// Is shown what a power cut would leave.
struct SyncObserver(Box<dyn Fn(Image) + Send>);

impl std::fmt::Debug for SyncObserver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SyncObserver")
    }
}

impl SimulatedVolume {
    /// A disk as it is when the power returns.
    pub fn from_image(image: &Image) -> Self {
        let files = image
            .values()
            .map(|synced| Contents {
                written: synced.to_vec(),
                synced: synced.clone(),
                taken: pages(0, synced.len() as u64).collect(),
            })
            .collect();
        let names: BTreeMap<_, _> = image.keys().cloned().zip(0..).collect();
        Self(Arc::new(Mutex::new(Disk {
            files,
            synced_names: names.clone(),
            names,
            ..Disk::default()
        })))
    }

    pub fn ignore_syncs(&self) {
        self.0.lock().ignores_syncs = true;
    }

    /// Has the syncs of files fail, or work again.
    pub fn fail_syncs(&self, fails: bool) {
        self.0.lock().fails_syncs = fails;
    }

    /// Makes the disk so small that it has this much room left.
    pub fn leave_room(&self, bytes: u64) {
        let mut disk = self.0.lock();
        disk.size = Some(disk.used_bytes() + bytes);
    }

    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes()
    }

    /// What a power cut would leave now.
    pub fn image(&self) -> Image {
        self.0.lock().image()
    }

    /// Calls `observer` now and after every sync. Only a sync changes what a power cut leaves.
    pub fn watch(&self, observer: impl Fn(Image) + Send + 'static) {
        let mut disk = self.0.lock();
        disk.observer = Some(SyncObserver(Box::new(observer)));
        disk.tell_observer();
    }
}

impl Disk {
    fn tell_observer(&self) {
        if let Some(SyncObserver(observer)) = &self.observer {
            observer(self.image());
        }
    }

    fn image(&self) -> Image {
        let names = self.synced_names.iter();
        names.map(|(name, &file)| (name.clone(), self.files[file].synced.clone())).collect()
    }

    fn used_bytes(&self) -> u64 {
        self.names.values().map(|&file| self.files[file].taken.len() as u64 * PAGE).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.size.map_or(1 << 30, |size| size.saturating_sub(self.used_bytes()))
    }
}

/// Flips one bit of a file in an image.
pub fn flip(image: &mut Image, path: &str, offset: usize) {
    Arc::make_mut(image.get_mut(path).unwrap())[offset] ^= 4;
}

fn pages(start: u64, end: u64) -> std::ops::Range<u64> {
    start / PAGE..end.div_ceil(PAGE)
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

impl Volume for SimulatedVolume {
    fn open(&self, path: &str) -> io::Result<Arc<dyn File>> {
        let file = *self.0.lock().names.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(Handle(self.clone(), file)))
    }

    fn create(&self, path: &str) -> io::Result<Arc<dyn File>> {
        let disk = &mut *self.0.lock();
        let file = *disk.names.entry(path.into()).or_insert_with(|| {
            disk.files.push(Contents::default());
            disk.files.len() - 1
        });
        Ok(Arc::new(Handle(self.clone(), file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut disk = self.0.lock();
        let file = disk.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        disk.names.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.lock().names.remove(path);
        Ok(())
    }

    fn create_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, path: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        let disk = self.0.lock();
        let inside = disk.names.keys().filter(|name| folder_of(name) == path);
        Ok(Box::new(
            inside
                .map(|name| Ok(name.rsplit('/').next().unwrap().to_owned()))
                .collect::<Vec<_>>()
                .into_iter(),
        ))
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        let disk = &mut *self.0.lock();
        if !disk.ignores_syncs {
            disk.synced_names.retain(|name, _| folder_of(name) != path);
            disk.synced_names.extend(
                disk.names
                    .iter()
                    .filter(|(name, _)| folder_of(name) == path)
                    .map(|(name, &file)| (name.clone(), file)),
            );
            disk.tell_observer();
        }
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.0.lock().free_bytes())
    }
}

/// An open file of a simulated volume.
#[derive(Debug)]
struct Handle(SimulatedVolume, usize);

impl Handle {
    fn with<T>(&self, work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        work(&mut self.0.0.lock().files[self.1].written)
    }
}

/// `Vec::resize` is slow unoptimised.
fn grow(bytes: &mut Vec<u8>, size: usize) {
    bytes.extend_from_slice(&vec![0; size.saturating_sub(bytes.len())]);
}

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.with(|bytes| bytes.len() as u64))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.with(|bytes| {
            grow(bytes, size as usize);
            bytes.truncate(size as usize);
        });
        let file = &mut self.0.0.lock().files[self.1];
        file.taken.split_off(&size.div_ceil(PAGE));
        Ok(())
    }

    fn read_into(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + out.len();
        self.with(|bytes| {
            bytes
                .get(range)
                .map(|found| out.copy_from_slice(found))
                .ok_or(io::ErrorKind::UnexpectedEof.into())
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut disk = self.0.0.lock();
        let written = pages(offset, offset + data.len() as u64);
        let new = written.clone().filter(|page| !disk.files[self.1].taken.contains(page));
        if new.count() as u64 * PAGE > disk.free_bytes() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        disk.files[self.1].taken.extend(written);
        drop(disk);
        self.with(|bytes| {
            grow(bytes, offset as usize + data.len());
            bytes[offset as usize..][..data.len()].copy_from_slice(data);
        });
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut disk = self.0.0.lock();
        if disk.fails_syncs {
            return Err(io::Error::other("the sync failed"));
        } else if !disk.ignores_syncs {
            let file = &mut disk.files[self.1];
            file.synced = Arc::new(file.written.clone());
            disk.tell_observer();
        }
        Ok(())
    }
}
