//! The catalog's tables, and the rules by which the log changes them.
//!
//! Everything here is deterministic: it reads no clock and draws no random number.

mod accounts;
mod actions;
#[cfg(test)]
mod chain_tests;
mod chains;
mod clock;
mod eras;
mod expiry;
mod feed;
#[cfg(test)]
mod lifecycle_tests;
mod lifecycles;
mod locks;
mod marked;
mod objects;
mod query;
#[cfg(test)]
mod quota_tests;
mod quotas;
mod registry;
mod rehoming;
#[cfg(test)]
mod release_tests;
mod released;
mod restore;
mod safeguards;
mod search;
#[cfg(test)]
mod tests;
mod uploads;
mod version_expiry;
mod version_query;
#[cfg(test)]
mod version_tests;
mod versions;
mod writers;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use serde::{Deserialize, Serialize};
use strew_protocol::calls::consensus::Progress;
use strew_protocol::calls::holder::Notice;
use strew_protocol::command::{
    Applied, Batch, Command, Outcome, Proposal, Rehoming, Rejection, Stamp, Tick,
};
use strew_protocol::encoding::is_default;
use strew_protocol::log::Amendment;
use strew_protocol::{
    BucketName, ChangeKind, Epoch, Era, GroupId, Header, Key, Level, ObjectName, OpenUpload, Part,
    PeerId, Position, PublicKey, Registry, Safeguards, UploadName, Version, WriteId,
};
use writers::Writer;

use crate::storage::{Readable, Rows, Space, StoreResult, Table, WriteRows};

pub use accounts::{usage, usages, versioned_buckets};
pub use chains::chain_link;
pub use clock::Clock;
pub use eras::{has_forked, history, includes};
pub use expiry::{expired, soonest_expiry};
pub use feed::changes;
pub use lifecycles::{Lifecycle, lifecycles};
pub use marked::Marked;
pub use objects::freed_by_a_write;
pub use query::{awaits_notice, fate, has_room_for_aborts, is_confirmed, list, manifest};
pub use quotas::{admits, can_make_way, has_upkeep, oldest};
pub use registry::invites;
pub use released::repeated_notice;
pub use search::find;
pub use uploads::{describe_upload, expired_upload, pieces, uploads};
pub use version_expiry::soonest_version_expiry;
pub use version_query::{find_version, is_empty, last_replaced, list_versions};

/// The replicated rows. A snapshot is exactly these.
pub const STATE: Space = Space::new(0);

pub const PROGRESS: Table<(), Progress> = Table::new(1);
pub const TOTALS: Table<(), Totals> = Table::new(2);
pub const OBJECTS: Table<ObjectName, Header> = Table::new(3);
/// By the object's version, so that new rows go to the end.
pub const PARTS: Table<(Version, u32), Part> = Table::new(4);
/// Every group that a manifest names, by holder, with its object and part.
pub const HOLDINGS: Table<(PeerId, GroupId), (ObjectName, u32)> = Table::new(5);
const WRITERS: Table<PeerId, Writer> = Table::new(6);
/// What each holder has yet to be told.
pub const NOTICES: Table<(PeerId, Version), Notice> = Table::new(7);
/// The notices that let groups go, by object. A tombstone stays while one is left.
const UNCONFIRMED: Table<(ObjectName, (Version, PeerId)), ()> = Table::new(8);
/// Objects that may need repair though no holder is down, and when each was last marked.
pub const WANTING: Table<ObjectName, Version> = Table::new(9);
pub const REGISTRY: Table<(), Registry> = Table::new(10);
/// The reliability and domain of each peer, hashed, as of the last check of its objects.
pub const REVIEWED: Table<PeerId, u64> = Table::new(11);
const INVITES: Table<PublicKey, registry::OpenInvite> = Table::new(12);
/// The parts that have extra replicas, so that a new leader can shed them.
pub const EXTRAS: Table<(ObjectName, u32), ()> = Table::new(13);
const BUCKETS: Table<BucketName, feed::BucketRow> = Table::new(14);
const FEED: Table<(BucketName, Version), (ChangeKind, Key)> = Table::new(15);
/// The last outbox entry that each peer has forwarded to each bucket, and its latest attempt.
const TICKETS: Table<(PeerId, BucketName), (Option<u64>, WriteId)> = Table::new(16);
const BY_META: Index = Table::new(17);
const BY_PLACE: Index = Table::new(18);
const BY_TIME: Index = Table::new(19);
/// The objects that go by their bucket's TTL, by the catalog's age at their birth.
const AGES: Index = Table::new(20);
/// The objects with a TTL of their own, by the catalog's age at their end.
pub const DUE: Table<(u64, ObjectName), ()> = Table::new(21);
pub const UPLOADS: Table<UploadName, OpenUpload> = Table::new(22);
/// The open uploads, by the catalog's age at their end.
const UPLOADS_DUE: Table<(u64, UploadName), ()> = Table::new(23);
/// The latest eras, oldest first.
const ERAS: Table<(), Vec<Era>> = Table::new(24);
/// The ticket of the last entry that a chain got through, for each peer and bucket.
const CHAINS: Table<(PeerId, BucketName), u64> = Table::new(25);
const ACCOUNTS: Table<BucketName, accounts::Account> = Table::new(26);
/// A ring buffer's keys, in the order of their commits.
const OLDEST: Table<(BucketName, Version), Key> = Table::new(27);
/// The buckets that are being counted, or are ring buffers over their quotas.
pub const UPKEEP: Table<BucketName, ()> = Table::new(28);
pub const SAFEGUARDS: Table<(), Safeguards> = Table::new(29);
/// Each key's old versions and delete markers, by the complement of their ids, so the newest is first.
pub const VERSIONS: Table<(ObjectName, u64), versions::Slot> = Table::new(30);
/// Which of those is the key's null version, if one is.
const NULLS: Table<ObjectName, Version> = Table::new(31);
/// The keys in a bucket's archive that have no lock, by the catalog's age when they were replaced.
const REPLACED: Index = Table::new(32);
/// The others, by the catalog's age at the end of their locks.
const LOCKED: Table<(u64, ObjectName), ()> = Table::new(33);
const LIFECYCLES: Table<BucketName, Lifecycle> = Table::new(34);
/// The groups of earlier epochs that their holders were told to let go: in which epoch, and under what name.
pub const RELEASED: Table<(PeerId, GroupId), (Epoch, ObjectName)> = Table::new(35);
/// Each peer's first write of groups in the last epoch in which it had one.
const FIRST_WRITES: Table<PeerId, (Epoch, WriteId)> = Table::new(36);

/// A bucket's keys, in the order of some number.
type Index = Table<(BucketName, (u64, Key)), ()>;

/// Counters for the whole catalog.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// The last version given out. Its high bits are the catalog's epoch.
    pub version: Version,
    pub objects: u64,
    pub bytes: u64,
    #[serde(default)]
    pub clock: Clock,
    /// Where the last recovery began. No feed leads past it.
    #[serde(default)]
    pub recovered: Version,
    /// The registry on whose word it last forgot a bucket.
    #[serde(default)]
    pub forgot_by: Version,
    #[serde(default, skip_serializing_if = "is_default")]
    pub level: Level,
    /// The id of the era that gave out `version`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub era: Option<u32>,
    /// The [age](Safeguards::age) of its copy of the safeguards.
    #[serde(default, skip_serializing_if = "is_default")]
    pub safeguards: (u32, Version),
    /// The key that their last rotation turned to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cluster_key: Option<PublicKey>,
    /// The age at which the last of its locks ends.
    #[serde(default, skip_serializing_if = "is_default")]
    pub locked_until_ms: u64,
}

/// The age that a catalog would have if its leader logged an entry with these readings.
pub fn age_at(rows: &Rows<impl Readable>, (tick, time_ms): (Tick, u64)) -> StoreResult<u64> {
    Ok(rows.get(&TOTALS, &())?.unwrap_or_default().clock.at(tick, time_ms).age_ms)
}

impl Totals {
    pub fn position(&self) -> Position {
        (self.version, self.era).into()
    }
}

/// What a command did, if the disk allowed it.
type Verdict = StoreResult<Result<(), Rejection>>;

/// Applies log entries within one transaction.
pub struct Machine<'a> {
    rows: WriteRows<'a>,
    totals: Totals,
    writers: BTreeMap<PeerId, Writer>,
    accounts: BTreeMap<BucketName, accounts::Account>,
    effects: Effects,
    /// The zone's clock at the entry that is being applied.
    time_ms: u64,
}

/// What the entries changed that others wait for.
#[derive(Debug, Clone, Default)]
pub struct Effects {
    pub registry: bool,
    pub notices: bool,
    /// The objects that were marked for repair.
    pub marked: Marked,
    /// The bytes that each holder was told to let go.
    pub released: BTreeMap<PeerId, u64>,
    pub changes: bool,
    pub totals: Totals,
}

impl<'a> Machine<'a> {
    pub fn new(rows: WriteRows<'a>) -> StoreResult<Self> {
        let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
        Ok(Self {
            rows,
            totals,
            writers: BTreeMap::new(),
            accounts: BTreeMap::new(),
            effects: Effects::default(),
            time_ms: totals.clock.time_ms(),
        })
    }

    pub fn apply(&mut self, batch: &Batch) -> StoreResult<Vec<Outcome>> {
        self.apply_amended(batch, &[])
    }

    /// Gives the outcome of each proposal, or of the action. No other amendment can be turned down.
    pub fn apply_amended(
        &mut self,
        batch: &Batch,
        amendments: &[Amendment],
    ) -> StoreResult<Vec<Outcome>> {
        let before = self.totals.version;
        self.totals.clock = self.totals.clock.at(batch.tick, batch.time_ms);
        self.time_ms = batch.time_ms;
        let acted = amendments.iter().filter_map(|amendment| self.amend(amendment).transpose());
        let acted = acted.collect::<StoreResult<Vec<_>>>()?;
        let outcomes = if !acted.is_empty() {
            acted
        } else if amendments.contains(&Amendment::Chain) {
            self.apply_chain(&batch.proposals, batch.time_ms)?
        } else {
            let outcomes = batch.proposals.iter().map(|proposal| {
                self.apply_once(proposal, |machine, write| {
                    machine.run(&proposal.command, write, batch.time_ms)
                })
            });
            outcomes.collect::<StoreResult<_>>()?
        };
        self.note_era(batch.tick.watch, before).map(|()| outcomes)
    }

    fn amend(&mut self, amendment: &Amendment) -> StoreResult<Option<Outcome>> {
        let amended = match amendment {
            Amendment::Act(act) => return self.act(act).map(Some),
            Amendment::Safeguards(safeguards) => self.follow_safeguards(safeguards),
            Amendment::ExpireVersions => self.expire_versions(),
            Amendment::Expire(named) => self.expire_named(named),
            &Amendment::RaiseLevel(level) => {
                if self.totals.level < Level::QUOTAS && level >= Level::QUOTAS {
                    self.open_accounts()?;
                }
                self.totals.level = self.totals.level.max(level);
                // The first era begins here, so that even an idle catalog has one.
                self.next_version();
                Ok(())
            }
            Amendment::Promote(peer) => self.promote(*peer),
            Amendment::Chain => Ok(()),
            Amendment::SetQuota(change) => self.set_quota(change),
            Amendment::Upkeep(bucket) => self.upkeep(bucket),
            Amendment::DropOldest { bucket, through } => self.drop_through(bucket, *through),
            // The level keeps such an entry from this release. To skip it would be to diverge.
            _ => Err(std::io::Error::other("the log has an entry of a later release").into()),
        };
        amended.map(|()| None)
    }

    /// Writes back what was kept in memory.
    pub fn finish(mut self, progress: &Progress) -> StoreResult<Effects> {
        for (peer, writer) in &self.writers {
            self.rows.put(&WRITERS, peer, writer)?;
        }
        self.save_accounts()?;
        self.rows.put(&TOTALS, &(), &self.totals)?;
        self.rows.put(&PROGRESS, &(), progress)?;
        Ok(Effects { totals: self.totals, ..self.effects })
    }

    /// Calls `run` unless the proposal's write is over, and remembers what it gave.
    fn apply_once(
        &mut self,
        proposal: &Proposal,
        run: impl FnOnce(&mut Self, Option<WriteId>) -> StoreResult<Outcome>,
    ) -> StoreResult<Outcome> {
        let Some(stamp) = &proposal.stamp else { return run(self, None) };
        let epoch = self.totals.version.epoch();
        // A retry must still learn that it was the one to begin this epoch.
        let began_it = matches!(&proposal.command, Command::Rehome(step) if matches!(**step, Rehoming::Begin { epoch: begun, .. } if begun == epoch));
        if stamp.epoch != epoch && !began_it {
            return Ok(Err(Rejection::OtherEpoch(epoch)));
        }
        self.unless_over(stamp, |machine| run(machine, Some(stamp.write)))
    }

    fn unless_over(
        &mut self,
        stamp: &Stamp,
        run: impl FnOnce(&mut Self) -> StoreResult<Outcome>,
    ) -> StoreResult<Outcome> {
        if let Some(earlier) = self.writer(stamp.write.peer)?.admit(stamp) {
            return Ok(earlier);
        }
        let outcome = run(self)?;
        self.writer(stamp.write.peer)?.close(stamp.write, outcome.clone());
        Ok(outcome)
    }

    fn run(
        &mut self,
        command: &Command,
        write: Option<WriteId>,
        time_ms: u64,
    ) -> StoreResult<Outcome> {
        let mut now = Applied { version: self.totals.version.next(), time_ms };
        if let (Command::Put(_) | Command::Relayout(_), Some(write)) = (command, write) {
            self.note_first_write(write)?;
        }
        let verdict = match command {
            Command::Put(put) => self.put(put, write, &mut now),
            Command::SetMeta { name, if_meta_version, meta, attributes } => {
                self.set_meta(name, *if_meta_version, (meta, attributes), now.version)
            }
            Command::Delete { name, condition } => self.delete(name, *condition, now.version),
            Command::Relayout(relayout) => self.relayout(relayout, write, now.version),
            Command::Damaged { holder, groups } => self.mark_damaged(*holder, groups, now.version),
            Command::Abort { writes } => self.abort(writes),
            Command::Notified { holder, through } => self.drop_notices(*holder, *through),
            Command::Mended { objects } => self.unmark(objects),
            Command::Reviewed { short, done } => self.review(short, *done, now.version),
            Command::Registry(change) => self.change_registry(change, write, false, now),
            Command::Enquire { name, ticket } => self.check_ticket(name, write, Some(*ticket)),
            Command::Expire { ttls } => self.expire(ttls),
            Command::Rehome(step) => self.rehome(step, now),
            Command::BeginUpload { name, upload } => self.begin_upload(name, upload, now),
            Command::AbortUpload(upload) => self.abort_upload(upload),
        }?;
        Ok(self.conclude(verdict, now))
    }

    fn conclude(&mut self, verdict: Result<(), Rejection>, now: Applied) -> Outcome {
        verdict?;
        self.totals.version = self.totals.version.max(now.version);
        Ok(now)
    }

    /// A version for a second change within the one that takes effect at `now`.
    fn version_after(&mut self, now: Version) -> Version {
        self.totals.version = self.totals.version.max(now);
        self.next_version()
    }

    fn next_version(&mut self) -> Version {
        self.totals.version = self.totals.version.next();
        self.totals.version
    }

    fn abort(&mut self, writes: &[WriteId]) -> Verdict {
        for &write in writes {
            self.writer(write.peer)?.close(write, Err(Rejection::Aborted));
        }
        Ok(Ok(()))
    }

    fn writer(&mut self, peer: PeerId) -> StoreResult<&mut Writer> {
        Ok(match self.writers.entry(peer) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(self.rows.get(&WRITERS, &peer)?.unwrap_or_default()),
        })
    }
}
