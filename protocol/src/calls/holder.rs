//! Calls that a holder answers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::leader::Row;
use crate::command::Applied;
pub use crate::notice::{Event, Notice};
use crate::{
    BucketName, Epoch, GroupId, Label, Layout, Name, ObjectName, PeerId, Version, WriteId,
};

calls! {
    20 Write: Reserve => ();
    21 Write: Append => ();
    22 Write: Store => ();
    23 Read: Read => Queue;
    24 Catalog: Notify => ();
    25 Urgent: Renew => ();
    26 Catalog: Committed => ();
    27 Catalog: Mend => ();
    28 Catalog: Check => ();
    29 Catalog: TakeStock => Inventory;
    30 Catalog: Witness => ();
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

/// Extends the grace of an object's superseded groups, for a read that is under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renew {
    pub name: ObjectName,
    pub write: WriteId,
}

/// A writer's word that its groups were committed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Committed {
    pub groups: Vec<(GroupId, Applied)>,
}

/// The leader's order to rebuild some shares of a part, and to commit the new row.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mend {
    pub row: Row,
    pub add: Layout,
    pub keep: Vec<GroupId>,
    /// Whether the new groups are extra replicas.
    pub extra: bool,
    /// The holders that should be read only as a last resort.
    pub absent: Vec<PeerId>,
    pub epoch: Epoch,
    /// The most bytes a second to read.
    pub rate: Option<u64>,
    pub within: Duration,
}

/// A reader found this group altered or missing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Check {
    pub group: GroupId,
    pub bucket: BucketName,
}

/// Asks for a page of what a holder has: of one object, or else of all.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TakeStock {
    pub of: Option<ObjectName>,
    pub after: Option<GroupId>,
    pub tombstone: Option<ObjectName>,
}

/// A page of groups and a page of tombstones.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Inventory {
    pub held: Vec<Held>,
    pub tombstones: Vec<(ObjectName, Version)>,
    /// Where the next page of groups begins.
    pub last: Option<GroupId>,
    pub more: bool,
}

/// One group of an [`Inventory`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Held {
    pub id: GroupId,
    pub label: Label,
    /// Whether a catalog has let it go.
    pub retired: bool,
    /// Whether a catalog has said that a manifest names it.
    pub settled: bool,
}

/// The leader has a holder put a commit on its disk.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Witness {
    pub zone: Name,
    pub epoch: Epoch,
    pub groups: Vec<(GroupId, Row)>,
}
