//! The changes that a peer may ask of a catalog, beyond release 0.1's commands.

use serde::{Deserialize, Serialize};

use crate::command::{RegistryChange, Rejection, Stamp};
use crate::{
    Appointment, BucketName, Lock, Name, ObjectName, Rotation, SettingChange, Signed, Version,
    VersionId, VersioningChange,
};

/// As a [`Command`](crate::command::Command), it has an outcome, and takes effect once however often it is sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Erases a version or a delete marker. If that was the latest, the one before it becomes current.
    Erase {
        name: ObjectName,
        version: VersionId,
        bypass_governance: bool,
    },
    /// Adds a delete marker, even to a key that has no object.
    MarkDeleted {
        name: ObjectName,
    },
    /// Gives a version another lock, or none.
    SetLock {
        name: ObjectName,
        version: VersionId,
        lock: Option<Lock>,
        bypass_governance: bool,
    },
    SetLegalHold {
        name: ObjectName,
        version: VersionId,
        is_on: bool,
    },
    /// It is rejected if the safeguards have changed since `seen`, which its sender's rights were judged by.
    SetVersioning {
        bucket: BucketName,
        change: VersioningChange,
        seen: Version,
    },
    /// Makes an invite or an S3 key, whose rights say read-only, that may also add keys.
    AppendOnly(RegistryChange),
    /// It is rejected if the safeguards have changed since its admin saw them.
    Appoint(Signed<Appointment>),
    /// Turns the cluster key, and ends every invite. It is rejected if the members have changed.
    Rotate(Rotation),
    /// Gives an S3 key another access key, and so a secret that follows from the newest cluster key.
    ReplaceKey {
        name: Name,
        access_key: String,
    },
    /// It is rejected if the bucket's public-access block forbids it, or the settings would grow too large.
    ChangeSetting {
        bucket: BucketName,
        change: SettingChange,
    },
}

impl Action {
    /// How one is turned down if a lock is in its way. No kind can be added to the rejections.
    pub const LOCKED: Rejection = Rejection::Exists;

    /// The key that it changes, unless it changes the registry.
    pub fn object(&self) -> Option<&ObjectName> {
        match self {
            Self::Erase { name, .. }
            | Self::MarkDeleted { name }
            | Self::SetLock { name, .. }
            | Self::SetLegalHold { name, .. } => Some(name),
            _ => None,
        }
    }
}

/// An action, and the write that it belongs to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Act {
    pub stamp: Stamp,
    pub action: Action,
}

impl Act {
    pub fn new(stamp: Stamp, action: Action) -> Self {
        Self { stamp, action }
    }
}
