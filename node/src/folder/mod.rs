//! A peer's data folder: its lock, its format, and the small files that say who the peer is.
//!
//! [`Folder::open`] refuses a folder that is in use, or of a newer format. `settings` remembers the
//! options from one run to the next, and `ports` keeps the peer on the port that it first took.

pub mod ports;
pub mod settings;

use std::fs::{self, TryLockError};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strew_protocol::admission::Pass;
use strew_protocol::encoding::is_default;
use strew_protocol::limits::DISK_FORMAT;
use strew_protocol::{
    Address, Error, Limits, Location, Name, PublicKey, Reliability, Result, Role, Run, Signed,
    WhenFull, printable,
};

use crate::identity::SecretKey;
use crate::net::Advertised;
use crate::storage::{LocalVolume, Volume};

const LOCK: &str = "lock";
const FORMAT: &str = "format";
const IDENTITY: &str = "identity";
const WITHOUT_IDENTITY: &str = "restore that file; or move the folder aside, run `strew remove` with this peer's name on an admin, and join again. The cluster will repair what it held";

/// A folder that this process has locked.
pub struct Folder {
    pub path: PathBuf,
    pub volume: Arc<dyn Volume>,
    _lock: Option<fs::File>,
}

/// The peer's key, and how far it has come in getting a place in a cluster.
#[derive(Clone, Serialize, Deserialize)]
pub struct IdentityRecord {
    pub secret: SecretKey,
    pub cluster: PublicKey,
    /// `None` until the peer is admitted.
    pub pass: Option<Signed<Pass>>,
    pub cluster_key: Option<SecretKey>,
    /// The key that signed the pass, if that was not the cluster's first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub joined_under: Option<PublicKey>,
    /// Set until a founder's first catalog is written.
    pub founding: bool,
}

/// What is remembered from one start to the next.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub run: Run,
    pub name: Option<Name>,
    pub role: Option<Role>,
    pub domain: Option<Name>,
    pub reliability: Option<Reliability>,
    pub capacity: Option<u64>,
    pub location: Option<Location>,
    pub limits: Limits,
    pub outbox_capacity: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub outbox_when_full: Option<WhenFull>,
    /// Each address as it was asked for, with the port that it got.
    pub listen: Vec<(String, u16)>,
    /// Whether those were given, and are not the default. Release 0.1 did not note that.
    #[serde(skip_serializing_if = "is_default")]
    pub is_listen_given: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub advertise: Option<Vec<Advertised>>,
    /// Bytes a second. Zero is no cap.
    #[serde(skip_serializing_if = "is_default")]
    pub uplink_rate: Option<u64>,
}

impl Settings {
    pub fn listen_sockets(&self) -> impl Iterator<Item = (SocketAddr, u16)> {
        self.listen.iter().filter_map(|(asked, port)| Some((asked.parse().ok()?, *port)))
    }

    pub fn advertised(&self) -> Vec<Address> {
        let port = self.listen.first().map_or(0, |&(_, port)| port);
        self.advertise.iter().flatten().filter_map(|one| one.address(port)).collect()
    }
}

impl Folder {
    /// Locks a folder, unless a `volume` stands in for it. Only with `create` may it be missing or empty.
    pub fn open(path: &Path, volume: Option<Arc<dyn Volume>>, create: bool) -> Result<Self> {
        let is_local = volume.is_none();
        let volume = volume.unwrap_or_else(|| Arc::new(LocalVolume(path.into())));
        let unusable = |error: io::Error| {
            Error::other_from(error)
                .context(format!("cannot use the folder {}", show(path)))
                .note("check its path and permissions, or name another with --dir")
        };
        let is_torn = check_format(&*volume, path)
            .map_err(|error| error.downcast().unwrap_or_else(unusable))?;
        if !volume.exists(IDENTITY).map_err(unusable)? {
            if volume.exists(crate::disk::DATABASE).map_err(unusable)? {
                return Err(Error::other(format!(
                    "{} holds a peer's data, but its `{IDENTITY}` file is missing",
                    show(path)
                ))
                .note(WITHOUT_IDENTITY));
            } else if !create {
                return Err(not_initialised(path));
            }
            volume.create_folder("").map_err(unusable)?;
            // A new folder's own name is durable only once its parent is synced.
            drop(volume.sync_folder(".."));
        }
        let lock = is_local.then(|| lock(path)).transpose().map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::other(format!("another peer is running on {}", show(path)))
                    .note("stop it first, or give this one its own --dir")
            }
            TryLockError::Error(error) => unusable(error),
        })?;
        let write_format = || volume.replace(FORMAT, current_format().as_bytes());
        if is_torn {
            let outcome = match write_format() {
                Ok(()) => "has been written again".to_owned(),
                Err(error) => format!("cannot be written yet: {error}"),
            };
            tracing::warn!("{} was damaged, and {outcome}", show(&path.join(FORMAT)));
        } else if !volume.exists(FORMAT).map_err(unusable)? {
            write_format().map_err(unusable)?;
        }
        Ok(Self { path: path.into(), volume, _lock: lock })
    }

    pub fn has_older_format(&self) -> io::Result<bool> {
        let format = self.volume.read(FORMAT)?.as_deref().and_then(parse_format);
        Ok(format.is_some_and(|format| format < DISK_FORMAT.into()))
    }

    /// Says that the folder is of this release's format, which older ones then refuse.
    pub fn raise_format(&self) -> Result<()> {
        let raising = || match self.has_older_format()? {
            true => self.volume.replace(FORMAT, current_format().as_bytes()),
            false => Ok(()),
        };
        raising().map_err(|error| self.unwritable(error))
    }

    pub fn identity(&self) -> Result<Option<IdentityRecord>> {
        self.volume.load(IDENTITY).map_err(|error| {
            let damaged = self.damaged_identity().context(&error);
            error.keep_in(damaged)
        })
    }

    pub fn damaged_identity(&self) -> Error {
        Error::other(format!("cannot read {}", show(&self.path.join(IDENTITY))))
            .note(WITHOUT_IDENTITY)
    }

    pub fn save_identity(&self, record: &IdentityRecord) -> Result<()> {
        self.volume.save(IDENTITY, record).map_err(|error| self.unwritable(error))
    }

    pub fn unwritable(&self, cause: impl Into<Error>) -> Error {
        cause
            .into()
            .context(format!("cannot write to {}", show(&self.path)))
            .note("check that its disk has room and is writable")
    }
}

pub fn not_initialised(path: &Path) -> Error {
    Error::invalid(format!("{} has no peer", show(path)))
        .note("if it should have one, check that its disk is mounted")
        .note("otherwise found a cluster with `strew run --init`, or join one with `strew run --join INVITE`")
}

/// Whether some process has the folder locked.
pub fn is_in_use(path: &Path) -> bool {
    fs::File::open(path.join(LOCK))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// A path, safe to print.
pub fn show(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

fn lock(path: &Path) -> Result<fs::File, TryLockError> {
    let mut options = fs::OpenOptions::new();
    let file = options
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path.join(LOCK))
        .map_err(TryLockError::Error)?;
    // A command that checks `is_in_use` holds the lock for a moment.
    for _ in 0..10 {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(30)),
            result => return result.map(|()| file),
        }
    }
    Err(TryLockError::WouldBlock)
}

fn current_format() -> String {
    format!("strew {DISK_FORMAT}\n")
}

fn parse_format(text: &[u8]) -> Option<u64> {
    String::from_utf8_lossy(text).strip_prefix("strew ")?.trim().parse().ok()
}

/// Fails unless this release may use the folder. Says whether the file that tells needs mending.
fn check_format(volume: &dyn Volume, path: &Path) -> io::Result<bool> {
    let Some(text) = volume.read(FORMAT)? else { return Ok(false) };
    let error = match parse_format(&text) {
        Some(format) if format <= DISK_FORMAT.into() => return Ok(false),
        Some(format) => Error::other(format!(
            "{} has disk format {format}, and this release reads up to {DISK_FORMAT}",
            show(path)
        ))
        .note("a newer Strew wrote it; run that release or a later one. Nothing was changed"),
        // Every start saves the options. A later format must give them a newer format byte, so ones
        // that can be read show that no newer release has run.
        None if settings::load(volume).is_some() => return Ok(true),
        None if volume.exists(IDENTITY)? || volume.exists(LOCK)? => {
            Error::other(format!("{} is damaged", show(&path.join(FORMAT))))
                .note("it says which release wrote the folder, and no other file here can")
                .note("unless a newer Strew has run here, delete that file and start again; otherwise run that release")
        }
        None => Error::other(format!(
            "{} is not a Strew folder: its `{FORMAT}` file is something else",
            show(path)
        ))
        .note("name another with --dir"),
    };
    Err(error.into())
}
