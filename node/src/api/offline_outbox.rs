use std::path::{Path, PathBuf};
use std::sync::Arc;

use strew_protocol::report::Queued;
use strew_protocol::{Error, Result};

use super::{EncryptionKey, Object};
use crate::folder::{is_in_use, not_initialised, show};
use crate::outbox::{no_entry, offline, unreadable};
use crate::storage::LocalVolume;
use crate::tasks::blocking;

/// The outbox in the data folder of a peer that is not running.
///
/// It only reads, and needs no index, so it also works on a copy, or on a card that takes no more
/// writes. Each call reads through all the small entries.
///
/// ```no_run
/// # async fn rescue() -> strew_node::Result<()> {
/// let outbox = strew_node::OfflineOutbox::open("/mnt/card/strew").await?;
/// for queued in outbox.list().await? {
///     let bytes = outbox.get(queued.entry).await?.bytes().await?;
///     println!("{}/{} has {} bytes", queued.bucket, queued.key, bytes.len());
/// }
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OfflineOutbox {
    folder: PathBuf,
    key: Option<EncryptionKey>,
}

impl OfflineOutbox {
    /// Fails if a peer is running on the folder, since its files would change while they are read.
    pub async fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref().to_owned();
        blocking(move || {
            if !folder.join("outbox").try_exists()? && !folder.join("format").try_exists()? {
                return Err(not_initialised(&folder));
            } else if is_in_use(&folder) {
                return Err(Error::refused(format!("a peer is running on {}", show(&folder)))
                    .note("ask that peer for its outbox, or stop it first"));
            }
            Ok(Self { folder, key: None })
        })
        .await
    }

    /// A handle that decrypts entries with this key, and refuses those that are not encrypted.
    #[must_use]
    pub fn encrypted(&self, key: EncryptionKey) -> Self {
        Self { folder: self.folder.clone(), key: Some(key) }
    }

    /// The entries, oldest first. Why one was turned down is known only to the running peer.
    pub async fn list(&self) -> Result<Vec<Queued>> {
        let volume = Arc::new(LocalVolume(self.folder.clone()));
        blocking(move || offline::list(volume)).await.map_err(unreadable)
    }

    /// Reads one entry. It fails if there is none of that number, or if its bytes are damaged.
    pub async fn get(&self, entry: u64) -> Result<Object> {
        let volume = Arc::new(LocalVolume(self.folder.clone()));
        let found = blocking(move || offline::entry(volume, entry)).await.map_err(unreadable)?;
        let (opened, stored) = found.ok_or_else(|| no_entry(entry))?.open(None)?;
        Object::decrypted(self.key.as_ref(), opened, stored)
    }
}
