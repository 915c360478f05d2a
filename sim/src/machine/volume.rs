//! A machine's disk as one process sees it, faults included.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::io::Errno;
use strew_netsim::Disk as DiskState;
use strew_node::internals::{File, Volume};
use strew_protocol::segment::SegmentId;

use super::disk::SharedInode;
use super::{Machine, Process, outbox_segment, queued_records};
use crate::trace;

/// The data folder of a process. Nothing passes through it once the process has ended.
#[derive(Debug, Clone)]
pub struct Mount(pub Arc<Process>);

/// An open file.
#[derive(Debug)]
struct Handle {
    mount: Mount,
    inode: SharedInode,
    /// Set if it holds an outbox's small entries.
    outbox_segment: Option<SegmentId>,
}

impl Mount {
    fn machine(&self) -> &Machine {
        &self.0.machine
    }

    fn state(&self) -> DiskState {
        *self.machine().disk_state.borrow()
    }

    fn fail<T>(&self, errno: Errno) -> io::Result<T> {
        self.0.note_disk_error();
        Err(errno.into())
    }

    /// Every change passes here first.
    fn before_change(&self, bytes: &[u8]) -> io::Result<()> {
        if !self.0.has_ended() {
            self.machine().count_change();
        }
        if self.0.has_ended() {
            return Err(Errno::IO.into());
        }
        trace::absorb(&self.machine().name, bytes);
        if matches!(self.state(), DiskState::ReadOnly) { self.fail(Errno::ROFS) } else { Ok(()) }
    }

    fn before_name_change(&self, path: &str) -> io::Result<()> {
        self.machine().names_changed.notify_waiters();
        self.before_change(path.as_bytes())
    }

    /// Takes the time of a sync, and says whether it works.
    fn sync(&self, bytes: u64) -> io::Result<()> {
        let spec = self.machine().spec;
        let added = if let DiskState::Slow(delay) = self.state() { delay } else { Duration::ZERO };
        let writing = Duration::from_secs_f64(bytes as f64 / spec.bytes_per_second as f64);
        self.0.charge_sync(spec.sync_time.mul_f64(rand::random_range(0.5..1.5)) + writing + added);
        self.machine().syncs.fetch_add(1, Relaxed);
        if matches!(self.state(), DiskState::Failing) { self.fail(Errno::IO) } else { Ok(()) }
    }

    fn handle(&self, path: &str, inode: SharedInode) -> Arc<dyn File> {
        Arc::new(Handle { mount: self.clone(), inode, outbox_segment: outbox_segment(path) })
    }
}

impl Volume for Mount {
    fn open(&self, path: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.handle(path, self.machine().disk.lock().file(path).ok_or(Errno::NOENT)?))
    }

    fn create(&self, path: &str) -> io::Result<Arc<dyn File>> {
        self.before_name_change(path)?;
        Ok(self.handle(path, self.machine().disk.lock().create(path)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.before_name_change(to)?;
        let mut disk = self.machine().disk.lock();
        let refused = disk.file(from).filter(|_| to.ends_with(".refused"));
        self.machine()
            .refused_entries
            .lock()
            .extend(refused.map(|inode| inode.lock().cached.clone()));
        Ok(disk.rename(from, to).ok_or(Errno::NOENT)?)
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.before_name_change(path)?;
        self.machine().disk.lock().remove(path);
        Ok(())
    }

    fn create_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, path: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        let paths = self.machine().disk.lock().list(path).into_iter();
        Ok(Box::new(paths.map(|path| Ok(path.rsplit('/').next().unwrap_or_default().into()))))
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        self.before_change(path.as_bytes())?;
        self.sync(0)?;
        self.machine().disk.lock().sync_folder(path);
        Ok(())
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.machine().disk.lock().free_bytes())
    }

    fn is_read_only(&self) -> io::Result<bool> {
        Ok(matches!(self.state(), DiskState::ReadOnly))
    }
}

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.inode.lock().cached.size())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.mount.before_change(&size.to_le_bytes())?;
        self.inode.lock().resize(size);
        Ok(())
    }

    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let read = self.inode.lock().cached.read(offset, bytes.len());
        bytes.copy_from_slice(&read.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.mount.before_change(bytes)?;
        let growth = self.inode.lock().cached.growth(offset, bytes.len());
        if growth > 0 && growth > self.mount.free_bytes()? {
            return self.mount.fail(Errno::NOSPC);
        }
        self.inode.lock().write(offset, bytes);
        if let Some(segment) = self.outbox_segment {
            let refused = queued_records(bytes, segment.at(offset)).filter(|one| one.is_refused);
            let mut known = self.mount.machine().refused_records.lock();
            known.extend(refused.map(|one| (one.number, one.value)));
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.mount.before_change(b"sync")?;
        let mut inode = self.inode.lock();
        let result = self.mount.sync(inode.dirty_bytes());
        if result.is_ok() {
            inode.sync();
        } else if self.mount.machine().spec.forgets_failed_writes {
            inode.forget_dirty_pages();
        }
        result
    }

    fn start_writeback(&self) {
        self.inode.lock().evict();
    }
}
