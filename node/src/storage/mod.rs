//! Files and databases, behind a seam that lets tests cut the power.
//!
//! Bytes reach the disk through a [`Volume`]. [`LocalVolume`] is a real folder, and the one in
//! `simulated` tells what was written from what was synced. [`DiskMonitor`] wraps either, and times
//! each operation to tell a hung, failing or read-only disk.
//!
//! A [`Database`] has typed tables (`rows`). A commit changes the `memtable`, and a sync appends the
//! changes so far to the `journal`. Now and then the `engine` makes a `checkpoint`, which packs the
//! changed rows into compressed blocks (`block`) and keeps those in redb. A start reads only the
//! journal since the last one.
//!
//! A [`SegmentStore`] keeps small values in append-only segments, with a database as an index that
//! can be rebuilt from them. `compaction` gives the room of erased records back.
//!
//! [`Ballast`] holds some space back, so that a full disk can still record a delete. `fitness`
//! turns a file system down before a peer comes to depend on it.

mod ballast;
mod block;
mod block_file;
mod checkpoint;
mod compaction;
mod database;
#[cfg(test)]
mod database_tests;
mod engine;
mod fitness;
mod format_1;
mod journal;
mod key;
mod memtable;
mod monitor;
mod overlay;
mod rows;
mod segment_files;
mod segment_store;
#[cfg(test)]
mod segment_store_tests;
#[cfg(test)]
pub mod simulated;
mod view;
mod volume;

use std::io;

pub use ballast::Ballast;
pub use database::Database;
pub use fitness::check_file_system;
pub use format_1::OldDatabase;
pub use key::RowKey;
pub use monitor::{DiskMonitor, disk_error};
pub use rows::{Imported, ReadRows, Readable, Rows, Table, Transaction, WriteRows};
pub use segment_files::{Entry, SEGMENT_BYTES, SegmentFiles};
pub use segment_store::{Schema, SegmentStore};
use strew_protocol::calls::Fault;
use strew_protocol::encoding::DecodeError;
use strew_protocol::{Error, ErrorKind};
pub use volume::{File, LocalVolume, Volume};

/// How many spaces a database has.
const SPACES: usize = 4;

/// A set of tables that can be replaced as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Space(u8);

impl Space {
    /// A space's number is part of the disk format.
    pub const fn new(number: u8) -> Self {
        assert!((number as usize) < SPACES);
        Self(number)
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..SPACES as u8).map(Self)
    }

    fn index(self) -> usize {
        self.0.into()
    }
}

/// When a commit reaches the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// With the next sync.
    Later,
    Synced,
    /// Synced twice, so that later damage to it is reported and not taken for a torn write.
    TwoPhase,
}

pub type StoreResult<T> = Result<T, StoreError>;

/// Why a disk could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
    #[error("the database is damaged: {0}")]
    Damaged(String),
    #[error(transparent)]
    Record(#[from] DecodeError),
    #[error("the database is closed")]
    Closed,
    /// One record of a segment. The rest of the store is none the worse.
    #[error("its bytes do not match their checksum, or are gone")]
    BadRecord,
    /// A read that may not wait would have needed the disk.
    #[error("the rows are not in memory")]
    NotInMemory,
}

impl StoreError {
    pub fn is_full(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }

    /// Whether stored bytes are wrong, so that trying again cannot help.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Record(DecodeError::Damaged))
    }

    /// The same error, for a second caller.
    pub fn copy(&self) -> Self {
        match self {
            Self::Io(cause) => io::Error::new(cause.kind(), cause.to_string()).into(),
            Self::Damaged(cause) => Self::Damaged(cause.clone()),
            Self::Record(cause) => Self::Record(cause.clone()),
            Self::Closed => Self::Closed,
            Self::BadRecord => Self::BadRecord,
            Self::NotInMemory => Self::NotInMemory,
        }
    }

    /// Makes this the source of `error`. No program can name this type, so the error inside it is
    /// given where there is one.
    pub fn keep_in(self, error: Error) -> Error {
        match self {
            Self::Io(source) => error.with_source(source),
            Self::Record(source) => error.with_source(source),
            _ => error.with_source(self),
        }
    }
}

impl From<redb::Error> for StoreError {
    fn from(error: redb::Error) -> Self {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match error {
            redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
                Self::Damaged(error.to_string())
            }
            redb::Error::Io(error) => Self::Io(error),
            redb::Error::Corrupted(cause) => Self::Damaged(cause),
            redb::Error::DatabaseClosed => Self::Closed,
            other => Self::Io(io::Error::other(other.to_string())),
        }
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for StoreError {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}
from_redb!(CommitError, DatabaseError, CompactionError, StorageError, TableError, TransactionError);

/// Keeps only the words. These errors go to openraft, which would print a source a second time.
impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        io::Error::other(error.to_string())
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let worded = Error::other(&error);
        error.keep_in(worded)
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        if error.is_full() {
            Fault::Full
        } else {
            Fault::NotYet(Error::from(error).with_kind(ErrorKind::Unavailable))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    fn failed() -> StoreError {
        io::Error::new(io::ErrorKind::TimedOut, "no answer").into()
    }

    fn io_kind(error: &Error) -> Option<io::ErrorKind> {
        error.source()?.downcast_ref().map(io::Error::kind)
    }

    #[test]
    fn a_failed_disk_has_its_io_error_as_the_source() {
        let error = Error::from(failed());
        assert_eq!(error, Error::other("the disk failed: no answer"));
        assert_eq!(io_kind(&error), Some(io::ErrorKind::TimedOut));
    }

    #[test]
    fn a_fault_keeps_the_io_error_too() {
        let Fault::NotYet(error) = failed().into() else { panic!("it may be tried again") };
        assert_eq!(error, Error::unavailable("the disk failed: no answer"));
        assert_eq!(io_kind(&error), Some(io::ErrorKind::TimedOut));
    }
}
