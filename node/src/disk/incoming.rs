//! Files that are still arriving. They are no groups yet, so they may be dropped at any time.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::limits::{MAX_PART_BYTES, MIB};
use strew_protocol::{Error, GroupId, Label};
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::time::Instant;

use super::file;
use super::space::Reservation;
use crate::host;
use crate::storage::{File, StoreError, StoreResult, Volume};
use crate::tasks::blocking;

pub const FOLDER: &str = "incoming";
/// Each is an open file.
const MAX_INCOMING: usize = 256;
/// Far more than a part has stripes.
const MAX_SLICES: usize = 8192;
const WRITEBACK_BYTES: u64 = 2 * MIB as u64;
const WRITEBACKS_AT_ONCE: usize = 2;

/// The files of the large groups that writers are still sending.
pub struct Incoming {
    volume: Arc<dyn Volume>,
    files: Mutex<HashMap<GroupId, Arriving>>,
    /// The files that were ended last, for a writer that lost the answer and asks again.
    endings: Mutex<VecDeque<(GroupId, Ending)>>,
    writebacks: Arc<Semaphore>,
    leftovers: Leftovers,
}

/// Whether a file has become a durable group. It is locked until that is known.
type Ending = Arc<tokio::sync::Mutex<bool>>;

/// The drafts that could not be removed, since the disk took no writes.
type Leftovers = Arc<Mutex<Vec<GroupId>>>;

/// One such file, and how much of it has been written.
struct Arriving {
    file: Arc<dyn File>,
    draft: Draft,
    written: u64,
    /// Where each slice began, so that one which is sent again counts once.
    offsets: BTreeSet<u64>,
    touched: Instant,
}

/// A file in the incoming folder, which is removed unless it is published.
pub struct Draft {
    volume: Arc<dyn Volume>,
    id: GroupId,
    room: Reservation,
    published: bool,
    leftovers: Leftovers,
}

impl Incoming {
    pub fn new(volume: Arc<dyn Volume>) -> Self {
        Self {
            volume,
            files: Mutex::default(),
            endings: Mutex::default(),
            leftovers: Leftovers::default(),
            writebacks: Arc::new(Semaphore::new(WRITEBACKS_AT_ONCE)),
        }
    }

    pub fn has(&self, id: GroupId) -> bool {
        self.files.lock().contains_key(&id)
    }

    pub fn is_half_full(&self) -> bool {
        self.files.lock().len() >= MAX_INCOMING / 2
    }

    /// Its writer may have `most` on their way.
    pub async fn begin(&self, id: GroupId, room: Reservation, most: usize) -> Result<(), Fault> {
        if self.has(id) {
            return Ok(());
        }
        check_room(&self.files.lock(), id, most)?;
        let leftovers = self.leftovers.clone();
        let draft = Draft { volume: self.volume.clone(), id, room, published: false, leftovers };
        let creating =
            blocking(move || Ok::<_, StoreError>((draft.volume.create(&path(id))?, draft)));
        let (file, draft) = creating.await?;
        // Others may have come while the file was being made.
        let mut files = self.files.lock();
        check_room(&files, id, most)?;
        let offsets = BTreeSet::new();
        files.insert(id, Arriving { file, draft, written: 0, offsets, touched: Instant::now() });
        Ok(())
    }

    pub async fn append(&self, id: GroupId, offset: u64, bytes: Bytes) -> Result<(), Fault> {
        let count = bytes.len() as u64;
        let end = offset.checked_add(count).filter(|&end| end <= MAX_PART_BYTES + MIB as u64);
        let end = end.ok_or_else(|| Error::invalid("the bytes lie past the end of any group"))?;
        let file = {
            let mut files = self.files.lock();
            let arriving = files.get_mut(&id).ok_or(Fault::Missing)?;
            arriving.draft.room.spend(end, count)?;
            arriving.touched = Instant::now();
            arriving.file.clone()
        };
        let file =
            blocking(move || file.write(offset, &bytes).map(|()| file).map_err(StoreError::Io))
                .await?;
        // It may wait for the disk, which the writer need not.
        if offset / WRITEBACK_BYTES != end / WRITEBACK_BYTES
            && let Ok(place) = self.writebacks.clone().try_acquire_owned()
        {
            host::spawn_blocking(move || {
                file.start_writeback();
                drop(place);
            });
        }
        let mut files = self.files.lock();
        let arriving = files.get_mut(&id).ok_or(Fault::Missing)?;
        if arriving.offsets.len() >= MAX_SLICES {
            return Err(Error::refused(format!("a group has {MAX_SLICES} slices at most")).into());
        }
        if arriving.offsets.insert(offset) {
            arriving.written += count;
        }
        Ok(())
    }

    /// Waits for any earlier attempt to end a file. The guard says whether one succeeded, and this
    /// attempt sets it if it does.
    pub async fn ending(&self, id: GroupId) -> OwnedMutexGuard<bool> {
        let ending = {
            let mut endings = self.endings.lock();
            let known = endings.iter().find(|(ended, _)| *ended == id);
            known.map(|(_, ending)| ending.clone()).unwrap_or_else(|| {
                let ending = Ending::default();
                endings.truncate(MAX_INCOMING);
                endings.push_front((id, ending.clone()));
                ending
            })
        };
        ending.lock_owned().await
    }

    /// Ends the file and syncs it, if every byte before `tail` has come.
    pub async fn seal(
        &self,
        id: GroupId,
        label: &Label,
        content_bytes: u64,
        tail: Bytes,
    ) -> Result<Draft, Fault> {
        let Arriving { file, draft, written, .. } =
            self.files.lock().remove(&id).ok_or(Fault::Missing)?;
        let trailer = strew_protocol::group_file::trailer(id, label);
        blocking(move || {
            if written + tail.len() as u64 != content_bytes || file.size()? != written {
                return Ok(Err(
                    Error::invalid("the group is not the length that its label says").into()
                ));
            }
            file.write(written, &tail)?;
            file.write(content_bytes, &trailer)?;
            file.sync()?;
            Ok::<_, StoreError>(Ok(draft))
        })
        .await?
    }

    pub async fn abandon(&self, id: GroupId) {
        let arriving = self.files.lock().remove(&id);
        // Closing its file may wait for the disk.
        drop(host::spawn_blocking(move || drop(arriving)).await);
    }

    /// Tries again to remove the drafts that could not be.
    pub async fn remove_leftovers(&self) {
        let ids = std::mem::take(&mut *self.leftovers.lock());
        if !ids.is_empty() {
            let volume = self.volume.clone();
            let leftovers = self.leftovers.clone();
            let removing = move || ids.into_iter().for_each(|id| remove(&*volume, id, &leftovers));
            drop(host::spawn_blocking(removing).await);
        }
    }

    /// The groups that nothing has come for, and for how long.
    pub fn idle(&self) -> Vec<(GroupId, Duration)> {
        self.files.lock().iter().map(|(&id, arriving)| (id, arriving.touched.elapsed())).collect()
    }

    /// Notes that a group's writer is still at work.
    pub fn touch(&self, id: GroupId) {
        if let Some(arriving) = self.files.lock().get_mut(&id) {
            arriving.touched = Instant::now();
        }
    }
}

impl Draft {
    /// Moves the file among the groups, durably.
    pub async fn publish(mut self) -> StoreResult<()> {
        blocking(move || {
            self.volume.rename(&path(self.id), &file::path(self.id))?;
            self.published = true;
            // The rename is durable only once the folder itself is synced.
            Ok(self.volume.sync_folder(file::FOLDER)?)
        })
        .await
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.published {
            return;
        }
        let volume = self.volume.clone();
        let leftovers = self.leftovers.clone();
        let id = self.id;
        // A hung disk must not hold up an async thread. Whatever is left behind goes at the next start.
        if tokio::runtime::Handle::try_current().is_ok() {
            host::spawn_blocking(move || remove(&*volume, id, &leftovers));
        }
    }
}

fn remove(volume: &dyn Volume, id: GroupId, leftovers: &Leftovers) {
    if volume.remove(&path(id)).is_err() {
        let mut leftovers = leftovers.lock();
        if leftovers.len() < 4 * MAX_INCOMING {
            leftovers.push(id);
        }
    }
}

fn check_room(files: &HashMap<GroupId, Arriving>, id: GroupId, most: usize) -> Result<(), Fault> {
    let writers_own = files.keys().filter(|other| other.write().peer == id.write().peer).count();
    let busy = |what: String| {
        Err(Fault::NotYet(Error::unavailable(format!("it is already receiving {what}"))))
    };
    if files.len() >= MAX_INCOMING {
        busy(format!("{MAX_INCOMING} groups"))
    } else if writers_own >= most {
        busy(format!("{most} groups from this peer"))
    } else {
        Ok(())
    }
}

fn path(id: GroupId) -> String {
    format!("{FOLDER}/{id}")
}
