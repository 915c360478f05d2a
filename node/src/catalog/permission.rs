//! Which peer may propose which change.

use std::collections::BTreeSet;
use strew_placement::distinct_layouts;
use strew_protocol::command::{Command, Proposal, RegistryChange, Rehoming, Stamp};
use strew_protocol::limits::MAX_OPEN_WRITES;
use strew_protocol::{
    Attributes, BucketRules, Error, Need, ObjectName, PeerId, Result, Standing, UploadName,
};

use super::Service;

/// In all the distinct layouts of one object.
const MAX_LIMITED_SHARES: usize = 256;
const RECOVER: Need<'_> = Need::Admin("recover a zone");
pub(super) const SET_RULES: Need<'_> = Need::Admin("manage a bucket's policy");

impl Service {
    pub(super) fn check_rights(&self, caller: PeerId, proposal: &Proposal) -> Result<()> {
        check_stamp(caller, proposal.stamp.as_ref())?;
        self.check_may_publish(caller, &proposal.command)?;
        let name = match &proposal.command {
            Command::Put(put) => {
                let (name, parts) = (&put.name, &put.manifest.parts);
                let upload = put.upload.iter().map(|upload| &upload.object);
                only_if(upload.chain([name]).all(|name| !name.bucket.is_archive()))?;
                self.cluster.allow_adding(caller, &name.bucket)?;
                let holders = parts.iter().flat_map(|part| &part.groups).map(|group| group.holder);
                let shares =
                    || distinct_layouts(parts).keys().map(|layout| layout.shares.len()).sum();
                return self.check_holders(caller, name, holders, shares);
            }
            Command::Relayout(relayout) => {
                self.cluster.allow(caller, Need::Trust)?;
                &relayout.name
            }
            Command::AbortUpload(UploadName { object: name, .. })
            | Command::Enquire { name, .. }
            | Command::BeginUpload { name, .. } => {
                only_if(!name.bucket.is_archive())?;
                return self.cluster.allow_adding(caller, &name.bucket);
            }
            Command::SetMeta { name, .. } if name.bucket.is_archive() => {
                only_if(self.cluster.safeguards().versioning(&name.bucket).is_some())?;
                self.cluster.allow(caller, Need::Trust)?;
                name
            }
            Command::SetMeta { name, .. } | Command::Delete { name, .. } => {
                only_if(!name.bucket.is_archive())?;
                name
            }
            Command::Damaged { holder, .. } => return only_if(*holder == caller),
            Command::Registry(change) => return self.check_registry_rights(caller, change),
            Command::Rehome(step) => {
                // `propose` checks that the admins are lost.
                if !self.claims_admin(caller, step) {
                    self.cluster.allow(caller, RECOVER)?;
                }
                return only_if(self.cluster.may_manage(caller, self.cluster.zone()));
            }
            Command::Abort { .. }
            | Command::Notified { .. }
            | Command::Mended { .. }
            | Command::Reviewed { .. }
            | Command::Expire { .. } => return only_if(false),
        };
        self.cluster.allow(caller, Need::Write(&name.bucket))
    }

    /// A limited peer could otherwise show the world what only it was meant to read.
    fn check_may_publish(&self, caller: PeerId, command: &Command) -> Result<()> {
        let attributes = match command {
            Command::Put(put) => &put.manifest.header.attributes,
            Command::BeginUpload { upload, .. } => &upload.header.attributes,
            Command::SetMeta { attributes, .. } => attributes,
            _ => return Ok(()),
        };
        if attributes.contains_key(Attributes::PUBLIC) && !self.cluster.is_trusted(caller) {
            return Err(Error::denied("a limited peer may not write or change a public object"));
        }
        Ok(())
    }

    /// Whether a peer that is no admin is taking over a lost zone's registry, with itself made one.
    pub(super) fn claims_admin(&self, caller: PeerId, step: &Rehoming) -> bool {
        let Rehoming::Begin { registry: Some(registry), .. } = step else { return false };
        self.cluster.allow(caller, RECOVER).is_err()
            && registry.members.get(&caller).is_some_and(|member| member.rights.admin)
    }

    /// A limited writer may name only real holders, and not so many that judging them takes long.
    pub(super) fn check_holders(
        &self,
        writer: PeerId,
        name: &ObjectName,
        holders: impl Iterator<Item = PeerId>,
        shares: impl FnOnce() -> usize,
    ) -> Result<()> {
        if self.cluster.is_trusted(writer) {
            return Ok(());
        } else if shares() > MAX_LIMITED_SHARES {
            return Err(Error::refused(format!("{name} is spread over too many sets of holders")));
        }
        let is_real = |holder| self.cluster.allow(holder, Need::Write(&name.bucket)).is_ok();
        holders.collect::<BTreeSet<_>>().into_iter().all(is_real).then_some(()).ok_or_else(|| {
            Error::unavailable(format!("a holder of {name} is not a member that may hold it"))
                .note("try again")
        })
    }

    fn check_registry_rights(&self, caller: PeerId, change: &RegistryChange) -> Result<()> {
        let registry = self.cluster.registry();
        let need = match change {
            RegistryChange::Join { .. } => return only_if(false),
            RegistryChange::Describe { peer, .. } => return only_if(*peer == caller),
            RegistryChange::Observe { peer, .. } => {
                return only_if(
                    registry
                        .zone_of(*peer)
                        .is_some_and(|zone| self.cluster.may_manage(caller, zone)),
                );
            }
            RegistryChange::Invite { rights, .. } => {
                rights.check()?;
                Need::Admin("invite")
            }
            RegistryChange::RevokeInvite { .. } => Need::Admin("revoke an invite"),
            RegistryChange::SetStanding { standing: Standing::Removed, .. } => {
                Need::Admin("remove a peer")
            }
            RegistryChange::SetStanding { standing: Standing::Active, .. }
                if !self.cluster.is_trusted(caller) =>
            {
                Need::Admin("cancel a drain")
            }
            RegistryChange::SetStanding { peer, .. } if *peer == caller => return Ok(()),
            RegistryChange::SetStanding { .. } => Need::Admin("drain another peer"),
            RegistryChange::CreateKey { .. } | RegistryChange::RevokeKey { .. } => {
                Need::Admin("manage S3 keys")
            }
            RegistryChange::Rehome { .. } | RegistryChange::Arrived { .. } => RECOVER,
            RegistryChange::SetBucket { .. } => SET_RULES,
            // A writer may make a bucket as its first put would, or bring one back as it was.
            RegistryChange::CreateBucket { name, record } => {
                let is_plain = record.rules == BucketRules::default()
                    && registry.zone_of(caller) == Some(&record.home);
                let is_as_before =
                    registry.bucket(name).is_some_and(|old| old.rules == record.rules);
                only_if(!name.is_archive())?;
                if is_plain || is_as_before {
                    return self.cluster.allow_adding(caller, name);
                }
                SET_RULES
            }
            // Removing a bucket and making it again would be a way to drop its policy.
            RegistryChange::RemoveBucket { name }
                if registry.rules(name) == BucketRules::default()
                    && !name.is_archive()
                    && self.cluster.safeguards().versioning(name).is_none() =>
            {
                let has_settings = self.cluster.safeguards().settings.contains_key(name);
                if has_settings { Need::Trust } else { Need::Write(name) }
            }
            RegistryChange::RemoveBucket { .. } => SET_RULES,
        };
        self.cluster.allow(caller, need)
    }
}

pub(super) fn check_stamp(caller: PeerId, stamp: Option<&Stamp>) -> Result<()> {
    only_if(
        stamp.is_some_and(|it| it.write.peer == caller && it.stragglers.len() <= MAX_OPEN_WRITES),
    )
}

pub(super) fn only_if(is_allowed: bool) -> Result<()> {
    is_allowed.then_some(()).ok_or_else(|| Error::denied("this peer may not make that change"))
}
