//! Calls that a holder answers.

use serde::{Deserialize, Serialize};

use crate::{Epoch, GroupId, Label, Name, ObjectName, Version};

calls! {
    20 Write: Reserve => ();
    21 Write: Append => ();
    22 Write: Store => ();
    23 Read: Read => Queue;
    24 Catalog: Notify => ();
    25 Urgent: Renew => ();
}

/// Sets room aside for a group that will arrive slice by slice.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reserve {
    pub group: GroupId,
    pub name: ObjectName,
    pub bytes: u64,
}

/// Writes the payload into a reserved group.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Append {
    pub group: GroupId,
    pub offset: u64,
}

/// Makes a group durable. The payload is the end of its content: all of it, unless it was reserved.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Store {
    pub group: GroupId,
    pub label: Label,
}

/// Asks for some of a group's content, which comes as the reply's payload.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Read {
    pub group: GroupId,
    pub offset: u64,
    pub bytes: u32,
}

/// How busy a holder was as it answered.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Queue {
    pub waiting: u32,
}

/// The catalog's word on some of a holder's groups.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Notify {
    pub zone: Name,
    pub epoch: Epoch,
    pub notices: Vec<(Version, Notice)>,
}

/// What happened to one object's groups on one holder.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub name: ObjectName,
    pub event: Event,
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

/// Extends the grace of an object's superseded groups, for a read that is under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renew {
    pub name: ObjectName,
    pub write: crate::WriteId,
}
