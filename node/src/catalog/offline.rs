//! A catalog's tables with no Raft round them, so that a benchmark can fill one quickly.

use std::path::Path;
use std::sync::Arc;

use strew_protocol::calls::leader::{Find, Finds};
use strew_protocol::command::{Batch, Command, Condition, Proposal, Put, Stamp, Tick};
use strew_protocol::{
    Digest, Epoch, Fragments, Group, GroupId, GroupState, Header, Manifest, ObjectName, Part,
    PeerId, Result, Shape, WriteId,
};

use super::RaftSupervisor;
use super::state::{self, Machine, STATE};
use crate::storage::{Database, Durability, LocalVolume};

/// The tables, and how many writes they have had.
pub struct OfflineCatalog {
    database: Arc<Database>,
    writes: u64,
}

impl OfflineCatalog {
    /// Makes them in `folder`, or opens those of a zone's only manager, which must be stopped.
    pub fn open(folder: &Path) -> Result<Self> {
        let database =
            RaftSupervisor::database_at(Arc::new(LocalVolume(folder.into())), "catalog.redb");
        database.open()?;
        Ok(Self { database, writes: 0 })
    }

    /// Commits one-byte objects with these headers, each at its own `time_ms`. Their three holders do not exist.
    pub fn put(&mut self, objects: impl Iterator<Item = (ObjectName, Header)>) -> Result<()> {
        let writes = &mut self.writes;
        let putting = self.database.write_blocking(Durability::Synced, |transaction| {
            let progress = transaction.rows(STATE)?.get(&state::PROGRESS, &())?.unwrap_or_default();
            let mut machine = Machine::new(transaction.rows(STATE)?)?;
            for (name, header) in objects {
                *writes += 1;
                let write = WriteId { sequence: *writes, ..WriteId::default() };
                let group = |serial| Group {
                    id: GroupId(write, serial),
                    holder: PeerId(serial.into()),
                    fragments: Fragments::whole(1),
                    digest: Digest::of(&[]),
                    state: GroupState::Whole,
                };
                let (time_ms, parts) = (
                    header.time_ms,
                    vec![Part { shape: Shape::new(1, 1), groups: (0..3).map(group).collect() }],
                );
                let manifest =
                    Manifest { header: Header { write, size: 1, parts: 1, ..header }, parts };
                let put = Put {
                    name,
                    manifest,
                    condition: Condition::Always,
                    short: false,
                    upload: None,
                };
                let stamp =
                    Stamp { write, epoch: Epoch(0), floor: *writes, stragglers: Vec::new() };
                let proposals =
                    vec![Proposal { stamp: Some(stamp), command: Command::Put(Box::new(put)) }];
                machine.apply(&Batch { time_ms, proposals, tick: Tick::default() })?;
            }
            machine.finish(&progress).map(drop)
        });
        Ok(putting?)
    }

    /// One page, as the leader would give it.
    pub fn find(&self, find: &Find) -> Result<Finds> {
        Ok(self.database.read_blocking(STATE, |rows| state::find(rows, find))?)
    }
}
