//! What the leader checks before it logs an action, and how its log keeps up with the safeguards.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::command::{Command, Outcome, RegistryChange, Rehoming, Rejection};
use strew_protocol::log::Amendment;
use strew_protocol::{
    Act, Action, BucketName, Error, Level, LifecycleRule, Name, Need, PeerId, Result, Rotation,
    Safeguards, SettingChange, Spread, Version, VersioningChange,
};

use super::client::RETRY_PAUSE;
use super::permission::{check_stamp, only_if};
use super::{Catalogs, Manager, Service, state};
use crate::identity::verify;
use crate::tasks::Deadline;

impl Service {
    pub(super) async fn act(
        self: Arc<Self>,
        caller: PeerId,
        mut act: Act,
    ) -> Result<Outcome, Fault> {
        let manager = self.supervisor.leader()?;
        check_stamp(caller, Some(&act.stamp))?;
        let mut must_survive = false;
        match act.action.object().cloned() {
            Some(name) => {
                self.check_object_action(caller, &name.bucket, &mut act.action)?;
                must_survive = self.rules_of(&name.bucket).await?.spread == Spread::Survive;
            }
            None => {
                self.check_keeps_registry()?;
                self.check_registry_action(caller, &act.action)?;
            }
        }
        // A new leader may not have applied the entry that raised the level.
        drop(manager.check_level(Level::VERSIONS).await);
        let action = act.action.clone();
        let outcomes = manager.amend_for_outcomes(Amendment::Act(Box::new(act))).await?;
        let outcome = outcomes.into_iter().next().ok_or(Fault::Interrupted)?;
        if must_survive && outcome.is_ok() && !self.record_action(&manager, action).await? {
            // The sender's retry gets the same outcome, and another try at recording it.
            return Err(Fault::Interrupted);
        }
        Ok(outcome)
    }

    fn check_object_action(
        &self,
        caller: PeerId,
        bucket: &BucketName,
        action: &mut Action,
    ) -> Result<()> {
        only_if(!bucket.is_hidden())?;
        self.cluster.allow(caller, Need::Write(bucket))?;
        // Some programs always ask for this, so it fails only where a lock is in the way.
        if let Action::Erase { bypass_governance, .. } | Action::SetLock { bypass_governance, .. } =
            action
        {
            *bypass_governance &= self.cluster.allow(caller, Need::Admin("lift a lock")).is_ok();
        }
        if matches!(action, Action::Erase { .. } | Action::SetLegalHold { is_on: false, .. })
            && !self.cluster.is_trusted(caller)
        {
            return Err(Error::denied("a limited peer may not erase a version, or release one")
                .note("it can delete an object, which its bucket then keeps as an old version"));
        }
        Ok(())
    }

    fn check_registry_action(&self, caller: PeerId, action: &Action) -> Result<()> {
        let need = match action {
            Action::SetVersioning { bucket, change, seen } => {
                self.need_for_versioning(bucket, *change, *seen)?
            }
            Action::AppendOnly(RegistryChange::Invite { rights, .. }) => {
                rights.check()?;
                only_if(rights.grant.read_only)?;
                Need::Admin("invite")
            }
            Action::AppendOnly(RegistryChange::CreateKey { record, .. }) => {
                only_if(record.grant.read_only)?;
                Need::Admin("manage S3 keys")
            }
            Action::ChangeSetting { change: SettingChange::Lifecycle(rules), .. }
                if rules.iter().any(LifecycleRule::deletes_data) =>
            {
                Need::Admin("give a bucket a lifecycle that deletes data")
            }
            // Such a member can read every bucket, and could serve it to anyone in any case.
            Action::ChangeSetting { .. } => Need::Trust,
            Action::ReplaceKey { .. } => Need::Admin("manage S3 keys"),
            Action::Appoint(signed) => {
                let own = self.cluster.pass(caller).map(|pass| pass.key);
                only_if(
                    own.is_some_and(|own| verify(signed, &own).is_some_and(|it| it.by == own)),
                )?;
                Need::Admin("promote or demote a peer")
            }
            Action::Rotate(rotation) => {
                only_if(self.is_own_rotation(caller, rotation))?;
                Need::Admin("turn the cluster key")
            }
            _ => return only_if(false),
        };
        self.cluster.allow(caller, need)
    }

    /// Any member that may manage can protect a bucket better, as an S3 client expects to.
    fn need_for_versioning(
        &self,
        bucket: &BucketName,
        change: VersioningChange,
        seen: Version,
    ) -> Result<Need<'static>> {
        only_if(!bucket.is_hidden())?;
        let safeguards = self.cluster.safeguards();
        // The log checks that it has nothing later than what the caller saw, and so than this.
        if safeguards.changed < seen {
            return Err(Error::unavailable("the leader's registry is behind").note("try again"));
        }
        let before = safeguards.versioning(bucket);
        let after = change.apply(before, Default::default())?;
        let weakens =
            after.zip(before).is_some_and(|(after, before)| after.is_weaker_than(&before));
        Ok(if weakens { Need::Admin("weaken a bucket's versions or locks") } else { Need::Trust })
    }

    /// A rotation that nobody would follow would leave the registry unsigned for good.
    fn is_own_rotation(&self, caller: PeerId, rotation: &Rotation) -> bool {
        let check = || {
            let previous = rotation.claimed()?.previous;
            let key = self.cluster.pass(caller)?.key;
            let generation = verify(&verify(rotation, &previous)?, &key)?;
            // A retry may come after the rotation has taken effect.
            let rotations = self.cluster.rotations();
            let is_next = previous == self.cluster.current_key()
                && !self.cluster.has_had_key(&generation.key);
            Some(generation.by == key && (is_next || rotations.contains(rotation)))
        };
        check().unwrap_or(false)
    }

    /// An erased version that a zone's loss brings back does no harm. The one that took its place
    /// is recorded, since it would otherwise be old again, and expire.
    async fn record_action(&self, manager: &Manager, action: Action) -> Result<bool, Fault> {
        let name = match action {
            Action::MarkDeleted { name } => Some(name),
            Action::Erase { name, .. } => {
                let key = name.clone();
                let is_there = manager.read(move |rows| rows.has(&state::OBJECTS, &key)).await;
                is_there.map_err(|_| Fault::Interrupted)?.then_some(name)
            }
            Action::SetLock { name, version, .. } | Action::SetLegalHold { name, version, .. } => {
                let find = strew_protocol::calls::versions::FindVersion::new(name, version);
                let found = manager.read(move |rows| state::find_version(rows, &find, 0)).await;
                found.map_err(|_| Fault::Interrupted)?.map(|info| info.stored_name())
            }
            _ => None,
        };
        let Some(name) = name else { return Ok(true) };
        Ok(self.record_on_holders(manager, &name, true).await.unwrap_or(false))
    }
}

impl Manager {
    /// The safeguards that the next entry must bring with it, if the catalog's copy is out of date.
    pub fn newer_safeguards(&self) -> Option<Arc<Safeguards>> {
        let totals = self.apply_watch.totals();
        let cluster = &self.cluster;
        // The zone that keeps the registry makes them, and takes nobody's word for them.
        if totals.level < Level::VERSIONS || cluster.registry().zone == *cluster.zone() {
            return None;
        }
        let was_deceived = totals.cluster_key.is_some_and(|key| !cluster.has_had_key(&key));
        Some(cluster.safeguards()).filter(|known| {
            cluster.has_registry() && (known.age() > totals.safeguards || was_deceived)
        })
    }

    /// A catalog that is new, or was just recovered, cannot learn of the safeguards until its level
    /// has risen. Until then it must not replace what they may protect, or take the registry over.
    pub(super) fn check_can_keep_versions(&self, command: &Command) -> Result<(), Fault> {
        if self.level() >= Level::VERSIONS {
            return Ok(());
        }
        let (safeguards, registry) = (self.cluster.safeguards(), self.cluster.registry());
        let is_here =
            |bucket| registry.bucket(bucket).is_some_and(|it| it.home == *self.cluster.zone());
        let must_wait = match command {
            Command::Put(put) => safeguards.versioning(&put.name.bucket).is_some(),
            Command::Delete { name, .. } | Command::SetMeta { name, .. } => {
                safeguards.versioning(&name.bucket).is_some()
            }
            Command::Expire { .. } => safeguards.versioning.keys().any(is_here),
            Command::Rehome(step) => match **step {
                Rehoming::Forget { .. } => false,
                Rehoming::Begin { registry: Some(_), .. } => *safeguards != Safeguards::default(),
                _ => safeguards.needs_every_peer(),
            },
            _ => false,
        };
        let error = || {
            Error::unavailable(format!("zone {} cannot keep versions yet", self.cluster.zone()))
                .note(
                    "all its managers must be up on this release for a moment; see `strew status`",
                )
        };
        if must_wait { Err(Fault::NotYet(error())) } else { Ok(()) }
    }
}

impl Catalogs {
    /// As [`Self::change`], for an action.
    pub async fn act(&self, zone: &Name, action: Action, deadline: Deadline) -> Result<Outcome> {
        let mut epoch = self.cluster.latest_epoch(zone);
        loop {
            let write = self.open_write(deadline).await?;
            let act = Act::new(write.stamp(epoch), action.clone());
            match self.commit_call(zone, &act, deadline).await? {
                Err(Rejection::OtherEpoch(current)) if current > epoch => epoch = current,
                Err(Rejection::OldRun(_)) if deadline.pause(RETRY_PAUSE).await => {}
                outcome => return Ok(outcome),
            }
        }
    }

    /// As [`Self::change_registry`], for an action.
    pub async fn act_on_registry(&self, action: Action, deadline: Deadline) -> Result<Outcome> {
        let zone = self.cluster.registry().zone.clone();
        let outcome = self.act(&zone, action, deadline).await;
        let outcome = outcome.map_err(|error| self.needs_registry(error, &zone))?;
        drop(self.fresh_registry(deadline).await);
        Ok(outcome)
    }
}
