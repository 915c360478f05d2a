//! Where a large group's file is. [`group_file`] says what is in it.

use strew_protocol::{GroupId, Label, group_file};

use crate::storage::{File, StoreResult};

pub const FOLDER: &str = "groups";

pub fn path(id: GroupId) -> String {
    format!("{FOLDER}/{id}")
}

/// The id and the label as they were when the group was stored.
pub fn read_trailer(file: &dyn File) -> StoreResult<(GroupId, Label)> {
    group_file::read_trailer(file.size()?, |offset, length| Ok(file.read(offset, length)?))
}
