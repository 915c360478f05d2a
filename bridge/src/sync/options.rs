//! What a sync is to do.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use strew_node::{Ack, Bucket, EncryptionKey, Error, PutRequest, Result, printable};

use super::filter::Filter;
use crate::files::{show, unwritable};

/// How many files are under way at once, and how many of those may be large.
pub const AT_ONCE: usize = 32;
pub const LARGE_AT_ONCE: usize = 2;
pub const LARGE_BYTES: u64 = 1 << 20;

/// Copies what has changed from a folder to a bucket, or back.
#[derive(Clone)]
#[non_exhaustive]
pub struct FolderSync {
    pub(super) folder: PathBuf,
    pub(super) bucket: Bucket,
    pub(super) prefix: String,
    pub(super) is_encrypted: bool,
    /// Copies from the bucket to the folder.
    pub down: bool,
    /// Goes on for ever.
    pub watch: bool,
    /// Deletes each file once its bytes are stored, and at their target.
    ///
    /// It then never writes over an object. A file whose name is taken by other bytes gets a key beside it.
    pub moves: bool,
    /// Deletes at the destination what the source no longer has.
    pub delete: bool,
    /// Tells the job what would be done, and changes nothing.
    pub dry_run: bool,
    /// Which files it is about. It neither copies nor deletes any other.
    pub filter: Filter,
    /// For how long a file must have been left alone, before it is watched or moved away.
    pub settle: Duration,
    /// When a put counts as done.
    pub ack: Ack,
    /// How long each object lasts. One that has expired is not sent again while its file stays the same.
    pub ttl: Option<Duration>,
    /// Gives each put its other options, such as a policy.
    pub prepare: Arc<dyn Fn(PutRequest) -> PutRequest + Send + Sync>,
}

impl FolderSync {
    /// The default for [`Self::settle`].
    pub const SETTLE: Duration = Duration::from_secs(3);

    /// Each file's key is `prefix`, and then its path in the folder.
    pub fn new(folder: impl Into<PathBuf>, bucket: Bucket, prefix: impl Into<String>) -> Self {
        Self {
            folder: folder.into(),
            bucket,
            prefix: prefix.into(),
            is_encrypted: false,
            down: false,
            watch: false,
            moves: false,
            delete: false,
            dry_run: false,
            filter: Filter::default(),
            settle: Self::SETTLE,
            ack: Ack::Target,
            ttl: None,
            prepare: Arc::new(|put| put),
        }
    }

    /// Encrypts what it stores, and decrypts what it reads.
    #[must_use]
    pub fn encrypted(self, key: EncryptionKey) -> Self {
        Self { bucket: self.bucket.encrypted(key), is_encrypted: true, ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.dry_run && self.watch {
            return Err(Error::invalid("--dry-run and --watch do not go together")
                .note("a dry run makes one pass"));
        }
        if self.moves { Self::check_move(self.ack, self.delete, self.down) } else { Ok(()) }
    }

    /// Fails unless [`Self::moves`] can go with these options.
    pub fn check_move(ack: Ack, delete: bool, down: bool) -> Result<()> {
        let (mistake, why) = if ack != Ack::Target {
            ("--move needs --ack target", "a file is deleted only once its object is at its target")
        } else if delete {
            (
                "--move and --delete do not go together",
                "each file that was moved would then be deleted from the bucket",
            )
        } else if down {
            ("--move and --down do not go together", "only a local file can be moved")
        } else {
            return Ok(());
        };
        Err(Error::invalid(mistake).note(why))
    }

    /// The folder's true path. It must not be the peer's own, or in that.
    pub(super) fn root(&self, data_folder: &Path) -> Result<PathBuf> {
        if self.down && !self.dry_run && !self.folder.exists() {
            std::fs::create_dir_all(&self.folder).map_err(unwritable(&self.folder))?;
        }
        let root = match self.folder.canonicalize() {
            Err(_) if self.down && self.dry_run => std::path::absolute(&self.folder)?,
            root => root.map_err(|error| super::scan::unreadable(&self.folder, error))?,
        };
        if root.exists() && !root.is_dir() {
            return Err(Error::invalid(format!("{} is not a folder", show(&self.folder)))
                .note("`strew put` and `strew get` take single files"));
        } else if data_folder.canonicalize().is_ok_and(|own| root.starts_with(own)) {
            return Err(Error::invalid(format!(
                "{} is in the peer's own data folder",
                show(&self.folder)
            ))
            .note("name another"));
        }
        Ok(root)
    }

    /// What tells its state from that of other syncs. A disk that is not mounted must not change it.
    pub(super) fn identity(&self) -> Result<String> {
        let folder: PathBuf = std::path::absolute(&self.folder)?.components().collect();
        Ok(format!(
            "{:?}",
            (folder, self.bucket.name().as_str(), &self.prefix, self.down, self.is_encrypted)
        ))
    }

    pub(super) fn key_of(&self, path: &str) -> String {
        format!("{}{path}", self.prefix)
    }

    pub(super) fn place(&self) -> String {
        format!("{}/{}", self.bucket.name(), printable(&self.prefix))
    }
}

impl fmt::Display for FolderSync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (folder, place) = (show(&self.folder), self.place());
        if self.down {
            write!(f, "sync {place} to {folder}")
        } else {
            write!(f, "sync {folder} to {place}")
        }
    }
}
