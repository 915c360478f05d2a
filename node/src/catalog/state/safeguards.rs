//! Changes the safeguards where the registry is kept, and follows them everywhere else.

use std::sync::Arc;

use strew_protocol::command::{Applied, Rejection};
use strew_protocol::encoding::{encode, is_default};
use strew_protocol::limits::{
    MAX_BUCKET_SETTINGS_BYTES, MAX_GENERATIONS_BYTES, MAX_SETTINGS_BYTES,
};
use strew_protocol::{
    Appointment, BucketName, Name, Registry, Rotation, Safeguards, SettingChange, Signed, Version,
    VersioningChange,
};

use super::locks::BlanketLock;
use super::registry::current_member;
use super::{Machine, REGISTRY, SAFEGUARDS, Verdict, is_empty};
use crate::storage::StoreResult;

/// They are for members that were asleep, and every registry carries them.
const KEPT_APPOINTMENTS: usize = 32;

impl Machine<'_> {
    pub(super) fn safeguards(&self) -> StoreResult<Safeguards> {
        Ok(self.rows.get(&SAFEGUARDS, &())?.unwrap_or_default())
    }

    /// Takes in the safeguards that the leader knows of, unless the catalog's own are later.
    pub(super) fn follow_safeguards(&mut self, known: &Safeguards) -> StoreResult<()> {
        let own = self.safeguards()?;
        if !own.generations.starts_with(&known.generations) {
            // What it has under another key may be a thief's, and must never be signed with this one.
            self.rows.remove(&REGISTRY, &())?;
        } else if known.age() <= own.age() {
            return Ok(());
        }
        self.save_safeguards(known)
    }

    /// For a recovery, which knows the newest that any member has. A rotation that only the old
    /// catalog knows of never took effect, and its key may be lost.
    pub fn restore_safeguards(&mut self, known: &Safeguards) -> StoreResult<()> {
        let own = self.safeguards()?.generations;
        match own.len() > known.generations.len() && own.starts_with(&known.generations) {
            true => self.save_safeguards(known),
            false => self.follow_safeguards(known),
        }
    }

    /// Each bucket's account gets its own part, so that a put need not read the whole.
    fn save_safeguards(&mut self, new: &Safeguards) -> StoreResult<()> {
        let old = self.safeguards()?;
        for bucket in old.versioning.keys().filter(|bucket| new.versioning(bucket).is_none()) {
            // A bucket that was removed with something in it comes back, and must still keep that.
            if is_empty(&self.rows, bucket)? {
                let account = self.account(bucket)?;
                (account.versioning, account.blanket_lock) = (None, None);
            }
        }
        let now = (self.totals.clock.age_ms, self.time_ms);
        for (bucket, mut versioning) in new.versioning.iter().map(|(name, &it)| (name, it)) {
            let before = old.versioning(bucket);
            if before == Some(versioning) {
                continue;
            }
            let has_content = !is_empty(&self.rows, bucket)?;
            let account = self.account(bucket)?;
            // A registry that was recovered from an old copy may not know that there are locks.
            if has_content && account.versioning.is_some_and(|had| had.lockable) {
                (versioning.lockable, versioning.suspended) = (true, false);
            }
            account.versioning = Some(versioning);
            if let Some((_, ms)) = versioning.blanket_lock
                && before.is_none_or(|before| before.blanket_lock != versioning.blanket_lock)
            {
                let blanket = BlanketLock::new(account.blanket_lock, ms, now);
                account.blanket_lock = Some(blanket);
                self.totals.locked_until_ms = self.totals.locked_until_ms.max(blanket.end_ms);
            }
        }
        self.follow_lifecycles(new)?;
        self.totals.safeguards = new.age();
        self.totals.cluster_key = new.generations.last().and_then(|it| Some(it.claimed()?.key));
        self.rows.put(&SAFEGUARDS, &(), new)
    }

    /// Stores a registry that has changed at `now`, with its safeguards.
    pub(super) fn save_registry(
        &mut self,
        mut registry: Registry,
        mut safeguards: Safeguards,
        now: Version,
    ) -> StoreResult<()> {
        if safeguards != self.safeguards()? {
            safeguards.changed = now;
            self.save_safeguards(&safeguards)?;
        }
        registry.version = now;
        self.effects.registry = true;
        self.rows.put(&REGISTRY, &(), &registry)
    }

    fn change_safeguards(
        &mut self,
        now: Version,
        change: impl FnOnce(&mut Registry, &mut Safeguards) -> Result<(), Rejection>,
    ) -> Verdict {
        let Some(mut registry) = self.rows.get(&REGISTRY, &())? else {
            return Ok(Err(Rejection::Malformed));
        };
        let mut safeguards = self.safeguards()?;
        let verdict = change(&mut registry, &mut safeguards);
        if verdict.is_ok() {
            self.save_registry(registry, safeguards, now)?;
        }
        Ok(verdict)
    }

    pub(super) fn set_versioning(
        &mut self,
        bucket: &BucketName,
        change: VersioningChange,
        seen: Version,
        now: Applied,
    ) -> Verdict {
        self.change_safeguards(now.version, |registry, safeguards| {
            if registry.buckets.get(bucket).is_none_or(|record| record.removed) {
                return Err(Rejection::NotFound);
            } else if safeguards.changed != seen {
                return Err(Rejection::Condition(Some(safeguards.changed)));
            }
            let after = change.apply(safeguards.versioning(bucket), (now.version, now.time_ms));
            let after = after.map_err(|_| Rejection::Malformed)?;
            safeguards.versioning.extend(after.map(|after| (bucket.clone(), after)));
            Ok(())
        })
    }

    pub(super) fn change_setting(
        &mut self,
        bucket: &BucketName,
        change: &SettingChange,
        now: Version,
    ) -> Verdict {
        self.change_safeguards(now, |registry, safeguards| {
            if registry.buckets.get(bucket).is_none_or(|record| record.removed) {
                return Err(Rejection::NotFound);
            }
            let mut settings = Arc::unwrap_or_clone(safeguards.settings(bucket));
            settings.apply(change.clone()).map_err(|_| Rejection::Malformed)?;
            let own_bytes = encode(&settings).len();
            let grows = own_bytes > encode(&safeguards.settings(bucket)).len();
            match is_default(&settings) {
                true => safeguards.settings.remove(bucket),
                false => safeguards.settings.insert(bucket.clone(), Arc::new(settings)),
            };
            // A block is small, and closing a bucket must never fail for lack of room.
            let fits = !grows
                || matches!(change, SettingChange::Block(_))
                || own_bytes <= MAX_BUCKET_SETTINGS_BYTES
                    && encode(&safeguards.settings).len() <= MAX_SETTINGS_BYTES;
            fits.then_some(()).ok_or(Rejection::TooMany)
        })
    }

    /// The leader has checked its signature.
    pub(super) fn appoint(&mut self, signed: &Signed<Appointment>, now: Version) -> Verdict {
        let Some(Appointment { member, is_admin, seen, .. }) = signed.claimed() else {
            return Ok(Err(Rejection::Malformed));
        };
        let peer = member.id();
        let verdict = self.change_safeguards(now, |registry, safeguards| {
            if !is_admin && registry.is_last_admin(peer) {
                return Err(Rejection::LastAdmin);
            } else if safeguards.changed != seen {
                return Err(Rejection::Condition(Some(safeguards.changed)));
            }
            let appointments = &mut safeguards.appointments;
            appointments.push(signed.clone());
            appointments.drain(..appointments.len().saturating_sub(KEPT_APPOINTMENTS));
            let rights = &mut current_member(registry, peer)?.rights;
            rights.admin = is_admin;
            rights.check().map_err(|_| Rejection::Malformed)
        })?;
        if verdict.is_ok() && !is_admin {
            self.revoke_invites(|_, invite| invite.by == peer)?;
        }
        Ok(verdict)
    }

    /// The leader has checked its signatures. The members are checked here, since its admin knew
    /// them only from a registry that a thief could have signed.
    pub(super) fn rotate(&mut self, rotation: &Rotation, now: Version) -> Verdict {
        let verdict = self.change_safeguards(now, |registry, safeguards| {
            let generation = rotation.claimed().ok_or(Rejection::Malformed)?;
            let last = safeguards.generations.last().and_then(Rotation::claimed);
            if last.is_some_and(|last| last.key != generation.previous)
                || generation.members != registry.members_digest()
                || generation.admins != registry.admins()
            {
                return Err(Rejection::Condition(Some(registry.version)));
            }
            safeguards.generations.push(rotation.clone());
            let fits = encode(&safeguards.generations).len() <= MAX_GENERATIONS_BYTES;
            fits.then_some(()).ok_or(Rejection::TooMany)
        })?;
        if verdict.is_ok() {
            self.revoke_invites(|_, _| true)?;
        }
        Ok(verdict)
    }

    pub(super) fn replace_key(&mut self, name: &Name, access_key: &str, now: Applied) -> Verdict {
        self.change_safeguards(now.version, |registry, safeguards| {
            let record = registry.keys.get_mut(name).ok_or(Rejection::NotFound)?;
            let old = safeguards.keys.remove(&record.access_key).unwrap_or_default();
            (record.access_key, record.created_ms) = (access_key.to_owned(), now.time_ms);
            note_key(safeguards, access_key, old.append_only);
            Ok(())
        })
    }
}

/// Records the terms of an S3 key that is made now.
pub fn note_key(safeguards: &mut Safeguards, access_key: &str, append_only: bool) {
    let mut terms = safeguards.terms(access_key);
    (terms.generation, terms.append_only) = (safeguards.age().0, append_only);
    if terms != Default::default() {
        safeguards.keys.insert(access_key.to_owned(), terms);
    }
}
