//! Hears from the kernel of changes in a folder.
//!
//! They are hints, since the kernel may drop some and a network's file system sends none. They say when
//! to scan, and which files have been written to and not closed, whoever's process that is.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::scan::Found;
use super::writers::can_see_writer_of;

/// A file can be cut or stamped without being opened, and then no close will come.
const TAKEN_FOR_CLOSED_AFTER: Duration = Duration::from_secs(600);
const MAX_FILES_HEARD_OF: usize = 65_536;
/// The kernel merges a file's writes while they wait, so a busy writer costs few wake-ups.
const READ_EVERY: Duration = Duration::from_millis(50);

/// The last that was heard of a file.
#[derive(Clone, Copy)]
enum Heard {
    /// It was made: by a writer that has it open, or as a link to one that is finished.
    Created(Instant),
    Written(Instant),
    /// It was closed, or came by a rename.
    Closed,
}

pub struct Events {
    /// `None` if the kernel has no more to give. Scans alone must then do.
    inotify: Option<AsyncFd<OwnedFd>>,
    folders: Mutex<HashMap<i32, PathBuf>>,
    files: Mutex<HashMap<PathBuf, Heard>>,
    /// Rung when a scan may find something new.
    pub changed: Notify,
}

impl Events {
    #[allow(
        deprecated,
        reason = "its successor is unsafe, for a risk that an `OwnedFd` does not have"
    )]
    pub fn new() -> Self {
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
        Self {
            inotify: inotify.and_then(|inotify| AsyncFd::new(inotify).ok()),
            folders: Mutex::default(),
            files: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// Listens in one more folder, or to one that has been renamed under its new name.
    pub fn watch(&self, folder: &Path) {
        let wanted = WatchFlags::CREATE
            | WatchFlags::MODIFY
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::ATTRIB
            | WatchFlags::MOVE
            | WatchFlags::DELETE;
        // Held throughout, so that the folder is known by the time that its first event is read.
        let mut folders = self.folders.lock();
        if let Some(Ok(watch)) =
            self.inotify.as_ref().map(|inotify| inotify::add_watch(inotify, folder, wanted))
        {
            folders.insert(watch, folder.into());
        }
    }

    pub fn is_open(&self, path: &Path, file: &Found) -> bool {
        let since = match self.files.lock().get(path) {
            Some(&Heard::Written(at)) => at,
            Some(&Heard::Created(at)) if file.stamp.size == 0 => at,
            _ => return false,
        };
        // Where the writer cannot be looked for, nothing but its close shows that it is done.
        since.elapsed() < TAKEN_FOR_CLOSED_AFTER || !can_see_writer_of(file)
    }

    pub fn was_closed(&self, path: &Path) -> bool {
        matches!(self.files.lock().get(path), Some(Heard::Closed))
    }

    /// Forgets a close, once its file has been dealt with.
    pub fn forget_close(&self, path: &Path) {
        let mut files = self.files.lock();
        if matches!(files.get(path), Some(Heard::Closed)) {
            files.remove(path);
        }
    }

    pub async fn listen<T>(&self) -> T {
        let Some(inotify) = &self.inotify else { return std::future::pending().await };
        let mut buffer = vec![MaybeUninit::uninit(); 16 << 10];
        while let Ok(mut ready) = inotify.readable().await {
            self.drain(inotify.get_ref(), &mut buffer);
            ready.clear_ready();
            sleep(READ_EVERY).await;
        }
        std::future::pending().await
    }

    fn drain(&self, inotify: &OwnedFd, buffer: &mut [MaybeUninit<u8>]) {
        let mut reader = inotify::Reader::new(inotify, buffer);
        // A rename is two events, of which the first says whether the file is open.
        let mut renamed = None;
        while let Ok(event) = reader.next() {
            let what = event.events();
            if !what.contains(ReadFlags::MODIFY) {
                self.changed.notify_one();
            }
            let mut folders = self.folders.lock();
            if what.contains(ReadFlags::IGNORED) {
                folders.remove(&event.wd());
            }
            let name = event
                .file_name()
                .filter(|_| !what.intersects(ReadFlags::ISDIR | ReadFlags::ATTRIB));
            let Some((folder, name)) = folders.get(&event.wd()).zip(name) else { continue };
            let path = folder.join(OsStr::from_bytes(name.to_bytes()));
            let mut files = self.files.lock();
            let before = files.remove(&path);
            let heard = match what {
                ReadFlags::CREATE => Heard::Created(Instant::now()),
                ReadFlags::MODIFY => Heard::Written(Instant::now()),
                ReadFlags::CLOSE_WRITE => Heard::Closed,
                ReadFlags::MOVED_TO => {
                    let same = renamed.take_if(|(cookie, _)| *cookie == event.cookie());
                    same.map_or(Heard::Closed, |(_, heard)| heard)
                }
                _ => {
                    renamed = before.map(|heard| (event.cookie(), heard));
                    continue;
                }
            };
            if files.len() >= MAX_FILES_HEARD_OF {
                files.retain(|_, heard| !matches!(heard, Heard::Closed));
            }
            if files.len() < MAX_FILES_HEARD_OF {
                files.insert(path, heard);
            }
        }
    }
}
