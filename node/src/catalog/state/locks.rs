//! Locks, which keep a version from being erased.
//!
//! A lock ends by the catalog's age, which no clock can hurry. Every path that erases a version asks
//! [`Locks::allow_erasing`] first, but for the replacing of a null version: a bucket that can have
//! locks is never suspended.

use serde::{Deserialize, Serialize};
use strew_protocol::command::Rejection;
use strew_protocol::{
    Action, BucketName, Header, Lock, LockMode, LockRule, ObjectName, Version, VersionFacts,
    VersionId,
};

use super::accounts::Account;
use super::version_query::{Located, locate};
use super::{Machine, Verdict, manifest};
use crate::storage::StoreResult;

/// A lock on every version that a bucket had at one moment. It spares the rewriting of each.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct BlanketLock {
    /// The catalog's age at that moment, and at the lock's end.
    began_ms: u64,
    pub end_ms: u64,
    until_ms: u64,
}

impl BlanketLock {
    pub fn new(earlier: Option<Self>, ms: u64, (age_ms, time_ms): (u64, u64)) -> Self {
        let ms = ms.max(earlier.map_or(0, |earlier| earlier.end_ms.saturating_sub(age_ms)));
        Self {
            began_ms: age_ms,
            end_ms: age_ms.saturating_add(ms),
            until_ms: time_ms.saturating_add(ms),
        }
    }
}

/// Judges one bucket's versions at one age of the catalog.
#[derive(Debug, Clone, Copy)]
pub struct Locks {
    is_lockable: bool,
    blanket: Option<BlanketLock>,
    age_ms: u64,
}

impl Locks {
    pub fn new(account: &Account, age_ms: u64) -> Self {
        Self {
            is_lockable: account.versioning.is_some_and(|versioning| versioning.lockable),
            blanket: account.blanket_lock.filter(|blanket| blanket.end_ms > age_ms),
            age_ms,
        }
    }

    pub fn are_possible(self) -> bool {
        self.is_lockable
    }

    /// The age at which a version's own lock and hold no longer keep it.
    pub fn end_of_own(header: &Header) -> u64 {
        let facts = header.facts();
        let end_ms = facts.lock.map_or(0, |lock| header.born_ms.saturating_add(lock.ms));
        if facts.legal_hold { u64::MAX } else { end_ms }
    }

    /// The blanket lock, with the time that is left of it.
    pub fn blanket(self) -> Option<Lock> {
        let blanket = self.blanket?;
        let mut lock =
            LockRule::new(LockMode::Compliance, Default::default()).from_time(blanket.until_ms);
        lock.ms = blanket.end_ms - self.age_ms;
        Some(lock)
    }

    /// A version's lock, with the time that is left of it.
    pub fn on(self, header: &Header) -> Option<Lock> {
        let own = self.own(header);
        let blanket = self.blanket.filter(|blanket| header.born_ms <= blanket.began_ms);
        let Some(mut lock) = blanket.and(self.blanket()) else { return own };
        if let Some(own) = own {
            (lock.ms, lock.until_ms) = (lock.ms.max(own.ms), lock.until_ms.max(own.until_ms));
        }
        Some(lock)
    }

    fn own(self, header: &Header) -> Option<Lock> {
        let mut lock = header.facts().lock.filter(|_| self.is_lockable)?;
        lock.ms = header.born_ms.saturating_add(lock.ms).saturating_sub(self.age_ms);
        Some(lock)
    }

    pub fn allow_erasing(self, header: &Header, bypass_governance: bool) -> bool {
        !self.is_lockable
            || !header.facts().legal_hold
                && self.on(header).is_none_or(|lock| can_lift(lock, bypass_governance))
    }
}

fn can_lift(lock: Lock, bypass_governance: bool) -> bool {
    lock.ms == 0 || lock.mode == LockMode::Governance && bypass_governance
}

impl Machine<'_> {
    pub(super) fn locks(&mut self, bucket: &BucketName) -> StoreResult<Locks> {
        let age_ms = self.totals.clock.age_ms;
        Ok(Locks::new(self.account(&bucket.owner())?, age_ms))
    }

    pub(super) fn set_lock(
        &mut self,
        name: &ObjectName,
        version: VersionId,
        mut wanted: Option<Lock>,
        bypass_governance: bool,
        now: Version,
    ) -> Verdict {
        let locks = self.locks(&name.bucket)?;
        self.change_facts(name, version, now, |header, facts| {
            if let Some(old) = locks.on(header).filter(|old| !can_lift(*old, bypass_governance)) {
                // The dates are compared, since that is what people see. They may be wrong, so the
                // time that is left never shrinks either.
                let longer = wanted
                    .as_mut()
                    .filter(|new| new.mode == old.mode && new.until_ms >= old.until_ms);
                let new = longer.ok_or(Action::LOCKED)?;
                new.ms = new.ms.max(old.ms);
            }
            facts.lock = wanted.map(|mut lock| {
                lock.ms = lock.ms.saturating_add(locks.age_ms.saturating_sub(header.born_ms));
                lock
            });
            Ok(())
        })
    }

    pub(super) fn set_legal_hold(
        &mut self,
        name: &ObjectName,
        version: VersionId,
        is_on: bool,
        now: Version,
    ) -> Verdict {
        self.change_facts(name, version, now, |_, facts| {
            facts.legal_hold = is_on;
            Ok(())
        })
    }

    fn change_facts(
        &mut self,
        name: &ObjectName,
        version: VersionId,
        now: Version,
        change: impl FnOnce(&Header, &mut VersionFacts) -> Result<(), Rejection>,
    ) -> Verdict {
        if !self.locks(&name.bucket)?.is_lockable {
            return Ok(Err(Rejection::Malformed));
        }
        let Some(Located::Object(stored, header)) = locate(&self.rows, name, version)? else {
            return Ok(Err(Rejection::NotFound));
        };
        let mut facts = header.facts();
        facts.id = Some(header.id());
        let verdict = change(&header, &mut facts);
        if let Some(old) = manifest(&self.rows, &stored)?.filter(|_| verdict.is_ok()) {
            self.rewrite((&stored, &old), &stored, &facts, now)?;
        }
        Ok(verdict)
    }
}
