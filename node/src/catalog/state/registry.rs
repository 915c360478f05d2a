//! Commands that change the registry.

use serde::{Deserialize, Serialize};
use strew_protocol::calls::rights::Terms;
use strew_protocol::command::{Applied, RegistryChange, Rejection};
use strew_protocol::encoding::{encode, is_default};
use strew_protocol::limits::{
    MAX_ADDRESSES, MAX_BUCKETS, MAX_INVITES, MAX_KEYS, MAX_MEMBERS, MAX_NAME_BYTES,
    MAX_REGISTRY_BYTES, MAX_ZONES,
};
use strew_protocol::report::InviteInfo;
use strew_protocol::{
    BucketName, BucketRecord, Epoch, Extended, KeyRecord, Member, Name, PeerId, Profile, PublicKey,
    Registry, Rights, Standing, WriteId,
};

use super::safeguards::note_key;
use super::{INVITES, Machine, REGISTRY, Verdict};
use crate::storage::{Readable, Rows, StoreResult};

/// An expired invite is remembered this long, so that a late joiner is told what is wrong.
const REMEMBER_EXPIRED_MS: u64 = 30 * 86_400_000;

/// An invite that may still be used, unless it has expired.
#[derive(Debug, Serialize, Deserialize)]
pub struct OpenInvite {
    zone: Name,
    expires_ms: u64,
    uses_left: Option<u32>,
    rights: Rights,
    #[serde(default)]
    pub(super) by: PeerId,
    #[serde(default, skip_serializing_if = "is_default")]
    append_only: bool,
}

impl Machine<'_> {
    /// `append_only` is for the invite or the S3 key that it makes.
    pub(super) fn change_registry(
        &mut self,
        change: &RegistryChange,
        write: Option<WriteId>,
        append_only: bool,
        now: Applied,
    ) -> Verdict {
        let Some(mut registry) = self.rows.get(&REGISTRY, &())? else {
            return Ok(Err(Rejection::Malformed));
        };
        let verdict = match change {
            RegistryChange::Invite { key, zone, valid_ms, uses, rights } => {
                let expires_ms = now.time_ms.saturating_add(*valid_ms);
                let invite = OpenInvite {
                    zone: zone.clone(),
                    expires_ms,
                    uses_left: *uses,
                    rights: rights.clone(),
                    by: write.unwrap_or_default().peer,
                    append_only,
                };
                return self.add_invite(key, &invite, now.time_ms);
            }
            RegistryChange::Join { key, invite, profile, exact_name, zone } => self.join(
                &mut registry,
                *key,
                invite,
                (profile, *exact_name, zone.as_ref()),
                now.time_ms,
            )?,
            RegistryChange::Describe { peer, profile } => describe(&mut registry, *peer, profile),
            RegistryChange::RevokeInvite { id } => {
                return Ok(self
                    .revoke_invites(|key, _| key.id() == *id)?
                    .then_some(())
                    .ok_or(Rejection::NotFound));
            }
            RegistryChange::SetStanding { peer, standing: Standing::Removed }
                if registry.is_last_admin(*peer) =>
            {
                Err(Rejection::LastAdmin)
            }
            RegistryChange::SetStanding { peer, standing } => {
                if *standing == Standing::Removed {
                    self.revoke_invites(|_, invite| invite.by == *peer)?;
                }
                current_member(&mut registry, *peer).map(|member| member.standing = *standing)
            }
            RegistryChange::Observe { peer, downtime } => {
                current_member(&mut registry, *peer).map(|member| member.downtime = *downtime)
            }
            RegistryChange::CreateBucket { name, record } => {
                create_bucket(&mut registry, name, record, now.time_ms)
            }
            RegistryChange::SetBucket { name, change } => {
                current_bucket(&mut registry, name).map(|record| {
                    if change.spread.is_some_and(|spread| spread != record.rules.spread) {
                        record.respread = now.version;
                    }
                    record.rules = change.apply(record.rules);
                })
            }
            RegistryChange::RemoveBucket { name } => {
                current_bucket(&mut registry, name).map(|record| record.removed = true)
            }
            RegistryChange::Rehome { buckets, from, to, epoch } => {
                rehome(&mut registry, buckets, from, to, *epoch)
            }
            RegistryChange::CreateKey { name, record } => create_key(
                &mut registry,
                name,
                KeyRecord { created_ms: now.time_ms, ..record.clone() },
            ),
            RegistryChange::RevokeKey { name } => {
                registry.keys.remove(name).map(drop).ok_or(Rejection::NotFound)
            }
            RegistryChange::Arrived { zone, epoch } => {
                let arrived = registry
                    .buckets
                    .values_mut()
                    .filter(|record| record.home == *zone && record.epoch == *epoch);
                arrived.for_each(|record| record.arriving_from = None);
                Ok(())
            }
        };
        let grows = matches!(
            change,
            RegistryChange::Join { .. }
                | RegistryChange::Describe { .. }
                | RegistryChange::CreateBucket { .. }
                | RegistryChange::CreateKey { .. }
        );
        if grows && encode(&registry).len() > MAX_REGISTRY_BYTES {
            return Ok(Err(Rejection::TooMany));
        }
        if verdict.is_err() {
            return Ok(verdict);
        }
        let mut safeguards = self.safeguards()?;
        match change {
            RegistryChange::Join { key, invite, .. } => {
                let invite = self.rows.get(&INVITES, invite)?;
                safeguards.append_only.extend(invite.filter(|it| it.append_only).map(|_| key.id()));
            }
            RegistryChange::CreateKey { record, .. } => {
                note_key(&mut safeguards, &record.access_key, append_only);
            }
            RegistryChange::RevokeKey { .. } => safeguards
                .keys
                .retain(|kept, _| registry.keys.values().any(|key| key.access_key == *kept)),
            // A bucket that comes back because a put reached it as it was removed keeps its versions.
            RegistryChange::CreateBucket { name, record } if !record.removed => {
                safeguards.versioning.remove(name);
            }
            // These take room in every registry, and whoever may remove the bucket may drop them.
            RegistryChange::RemoveBucket { name } => drop(safeguards.settings.remove(name)),
            _ => {}
        }
        self.save_registry(registry, safeguards, now.version).map(Ok)
    }

    pub(super) fn promote(&mut self, peer: PeerId) -> StoreResult<()> {
        let Some(mut registry) = self.rows.get(&REGISTRY, &())? else { return Ok(()) };
        let Ok(member) = current_member(&mut registry, peer) else { return Ok(()) };
        member.rights.admin = !member.rights.limited;
        registry.version = self.next_version();
        self.effects.registry = true;
        self.rows.put(&REGISTRY, &(), &registry)
    }

    /// Says whether there were any.
    pub(super) fn revoke_invites(
        &mut self,
        is_chosen: impl Fn(&PublicKey, &OpenInvite) -> bool,
    ) -> StoreResult<bool> {
        let mut chosen = self.rows.scan(INVITES.all(), None)?.collect::<StoreResult<Vec<_>>>()?;
        chosen.retain(|(key, invite)| is_chosen(key, invite));
        chosen.iter().try_for_each(|(key, _)| self.rows.remove(&INVITES, key).map(drop))?;
        Ok(!chosen.is_empty())
    }

    fn add_invite(&mut self, key: &PublicKey, invite: &OpenInvite, now_ms: u64) -> Verdict {
        let known = self.rows.scan(INVITES.all(), None)?.collect::<StoreResult<Vec<_>>>()?;
        let crowded = known.len() >= MAX_INVITES;
        let mut open = 0;
        for (key, old) in known {
            let spent = old.expires_ms <= now_ms || old.uses_left == Some(0);
            if (crowded && spent) || old.expires_ms.saturating_add(REMEMBER_EXPIRED_MS) <= now_ms {
                self.rows.remove(&INVITES, &key)?;
            } else {
                open += 1;
            }
        }
        if open >= MAX_INVITES {
            return Ok(Err(Rejection::TooMany));
        }
        self.rows.put(&INVITES, key, invite).map(Ok)
    }

    fn join(
        &mut self,
        registry: &mut Registry,
        key: PublicKey,
        invite_key: &PublicKey,
        (profile, exact_name, zone): (&Profile, bool, Option<&Name>),
        now_ms: u64,
    ) -> Verdict {
        let Some(mut invite) = self.rows.get(&INVITES, invite_key)? else {
            return Ok(Err(Rejection::UnknownInvite));
        };
        let name = free_name(registry, &profile.name);
        let asked = zone.unwrap_or(&invite.zone);
        let known =
            registry.members.values().map(|member| &member.zone).find(|zone| zone.is_like(asked));
        let (was_used, zone) = (known.is_some(), known.unwrap_or(asked).clone());
        let is_new_zone = registry.in_zone(&zone).next().is_none();
        let rejection = match registry.members.get(&key.id()) {
            Some(member) if member.key != key => Rejection::Malformed,
            Some(member) if member.standing == Standing::Removed => Rejection::Removed,
            // The joiner missed the first answer, and must not use the invite up twice.
            Some(_) => Rejection::Exists,
            None if invite.expires_ms <= now_ms => Rejection::InviteExpired,
            None if invite.uses_left == Some(0) => Rejection::InviteUsedUp,
            None if registry.members.len() >= MAX_MEMBERS => Rejection::TooMany,
            None if is_new_zone && registry.zone_names().len() >= MAX_ZONES => {
                Rejection::TooManyZones
            }
            None if invite.rights.limited && registry.eligible(&zone).next().is_none() => {
                Rejection::CannotFound
            }
            None if exact_name && name != profile.name => Rejection::NameTaken,
            None => {
                invite.uses_left = invite.uses_left.map(|uses| uses - 1);
                self.rows.put(&INVITES, invite_key, &invite)?;
                let profile = bounded(Profile { name, ..profile.clone() });
                if is_new_zone {
                    let record = registry.zones.entry(zone.clone()).or_default();
                    record.founder = Some(key.id());
                    // Its first seats must be newer than those of the zone that had this name.
                    record.epoch = record.epoch.next().filter(|_| was_used).unwrap_or(record.epoch);
                }
                let member = Member {
                    key,
                    zone,
                    profile,
                    rights: invite.rights,
                    standing: Standing::Active,
                    downtime: Default::default(),
                };
                registry.members.insert(key.id(), member);
                return Ok(Ok(()));
            }
        };
        Ok(Err(rejection))
    }
}

pub fn invites(
    rows: &Rows<impl Readable>,
    now_ms: u64,
) -> StoreResult<Vec<Extended<InviteInfo, Terms>>> {
    let (registry, mut open) = (rows.get(&REGISTRY, &())?, Vec::new());
    for row in rows.scan(INVITES.all(), None)? {
        let (key, OpenInvite { expires_ms, uses_left, rights, by, append_only, .. }) = row?;
        if expires_ms > now_ms && uses_left != Some(0) {
            let by = registry.as_ref().map(|registry| registry.name_of(by)).unwrap_or_default();
            let mut terms = Terms::default();
            terms.append_only = append_only;
            let info = InviteInfo {
                id: key.id().to_string(),
                by,
                expires_ms,
                uses_left,
                rights: (&rights).into(),
            };
            open.push(Extended::new(info, terms));
        }
    }
    open.sort_by_key(|invite| invite.expires_ms);
    Ok(open)
}

fn describe(registry: &mut Registry, peer: PeerId, profile: &Profile) -> Result<(), Rejection> {
    if registry.current().any(|(id, member)| id != peer && member.profile.name == profile.name) {
        return Err(Rejection::NameTaken);
    }
    current_member(registry, peer).map(|member| member.profile = bounded(profile.clone()))
}

pub fn current_member(registry: &mut Registry, peer: PeerId) -> Result<&mut Member, Rejection> {
    match registry.members.get_mut(&peer) {
        Some(member) if member.standing == Standing::Removed => Err(Rejection::Removed),
        member => member.ok_or(Rejection::NotFound),
    }
}

fn create_bucket(
    registry: &mut Registry,
    name: &BucketName,
    record: &BucketRecord,
    created_ms: u64,
) -> Result<(), Rejection> {
    let is_full = registry.buckets.len() >= MAX_BUCKETS;
    match registry.buckets.get_mut(name) {
        Some(old) if old.removed => {
            (old.removed, old.rules, old.created_ms) = (false, record.rules, created_ms)
        }
        Some(_) => return Err(Rejection::Exists),
        None if name.is_hidden() => return Err(Rejection::Malformed),
        None if is_full => return Err(Rejection::TooMany),
        None => {
            let record =
                BucketRecord { created_ms, ..BucketRecord::new(record.home.clone(), record.rules) };
            registry.buckets.insert(name.clone(), record);
        }
    }
    Ok(())
}

fn create_key(registry: &mut Registry, name: &Name, record: KeyRecord) -> Result<(), Rejection> {
    if registry.keys.contains_key(name) {
        return Err(Rejection::Exists);
    } else if registry.keys.len() >= MAX_KEYS {
        return Err(Rejection::TooMany);
    }
    registry.keys.insert(name.clone(), record);
    Ok(())
}

fn current_bucket<'a>(
    registry: &'a mut Registry,
    name: &BucketName,
) -> Result<&'a mut BucketRecord, Rejection> {
    registry.buckets.get_mut(name).filter(|record| !record.removed).ok_or(Rejection::NotFound)
}

/// Of two zones that would take a bucket over, only the first does.
fn rehome(
    registry: &mut Registry,
    buckets: &[BucketName],
    from: &Name,
    to: &Name,
    epoch: Epoch,
) -> Result<(), Rejection> {
    for name in buckets {
        let may_move = |record: &&mut BucketRecord| {
            record.epoch < epoch
                && (record.home == *from || (record.home == *to && record.arriving_from.is_some()))
        };
        let record = registry.buckets.get_mut(name).filter(may_move).ok_or(Rejection::Exists)?;
        (record.home, record.epoch, record.arriving_from) = (to.clone(), epoch, Some(from.clone()));
    }
    let zone = registry.zones.entry(to.clone()).or_default();
    zone.epoch = zone.epoch.max(epoch);
    Ok(())
}

fn bounded(mut profile: Profile) -> Profile {
    profile.addresses.truncate(MAX_ADDRESSES);
    profile
}

/// `wanted`, or the first of `wanted-2`, `wanted-3` and so on that no member has.
fn free_name(registry: &Registry, wanted: &Name) -> Name {
    let taken: std::collections::HashSet<&Name> =
        registry.current().map(|(_, member)| &member.profile.name).collect();
    let stem = &wanted.as_str()[..wanted.as_str().floor_char_boundary(MAX_NAME_BYTES - 5)];
    let numbered =
        (2..=MAX_MEMBERS + 1).filter_map(|number| format!("{stem}-{number}").parse().ok());
    std::iter::once(wanted.clone())
        .chain(numbered)
        .find(|name| !taken.contains(name))
        .unwrap_or_else(|| wanted.clone())
}
