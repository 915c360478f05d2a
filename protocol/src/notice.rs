//! What a catalog tells a holder about its groups. Both the log and the holder's calls carry it.

use serde::{Deserialize, Serialize};

use crate::{GroupId, ObjectName};

/// What happened to one object's groups on one holder.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub name: ObjectName,
    pub event: Event,
    /// With none, it is every committed group of the object that is older than the notice.
    pub groups: Vec<GroupId>,
}

/// The kinds of [`Notice`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// The object was overwritten or deleted: let the groups go, and keep a tombstone.
    Superseded,
    /// The groups were replaced by others: let them go.
    Moved,
    /// The header changed: fetch it again.
    Relabelled,
}
