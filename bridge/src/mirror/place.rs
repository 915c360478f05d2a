//! How far a mirror has come.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strew_node::{Cursor, Result, Version};
use tokio::time::Instant;

use super::options::Mirror;
use crate::Job;
use crate::job::blocking;
use crate::state::StateFile;

/// Each save wears the disk, and what came after the last is only done again.
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// What is kept between runs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Place {
    /// Every change up to here has been dealt with, or is left to the listing.
    pub cursor: Option<Cursor>,
    pub listing: Option<Listing>,
    /// The objects that failed by themselves, and are to be tried again.
    pub deferred: BTreeMap<String, Version>,
    pub upload: Option<OpenUpload>,
    /// How many objects a ring buffer dropped before they were copied.
    pub missed: u64,
}

/// A listing that is under way.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Listing {
    /// The last key that was dealt with.
    pub after: String,
    /// How many objects the bucket had ever dropped when it began.
    pub dropped: u64,
    /// Whether the catalog has been recovered since the last cursor, and so may have lost objects.
    pub follows_recovery: bool,
}

/// An upload in parts that is under way.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OpenUpload {
    pub key: String,
    /// Of the object that it is a copy of.
    pub fingerprint: String,
    pub id: String,
    pub etags: Vec<String>,
}

/// Keeps a [`Place`] on disk.
pub struct Bookmark {
    file: Arc<StateFile>,
    saved: Place,
    saved_at: Instant,
}

impl Bookmark {
    pub async fn open(mirror: &Mirror, job: &Job) -> Result<(Self, Place)> {
        // With other conditions, or with deletes, what lies behind the cursor must be looked at again.
        let identity = format!("{mirror} {:?} {}", mirror.conditions, mirror.delete);
        let folder = job.folder().to_owned();
        blocking(move || {
            let file = Arc::new(StateFile::open(&folder, "mirror", &identity)?);
            let place: Place = serde_json::from_slice(&file.read()).unwrap_or_default();
            Ok((Self { file, saved: place.clone(), saved_at: Instant::now() }, place))
        })
        .await
    }

    pub async fn save_if_due(&mut self, place: &Place) {
        if self.saved_at.elapsed() >= SAVE_EVERY {
            self.save(place).await;
        }
    }

    /// A disk that is full or worn costs only the resuming, so that stops nothing.
    pub async fn save(&mut self, place: &Place) {
        if *place == self.saved {
            return;
        }
        self.saved_at = Instant::now();
        let (file, bytes) = (self.file.clone(), serde_json::to_vec(place).unwrap_or_default());
        match blocking(move || Ok(file.replace(&bytes)?)).await {
            Ok(()) => self.saved.clone_from(place),
            Err(error) => tracing::debug!("a mirror cannot save its place: {error:#}"),
        }
    }
}
