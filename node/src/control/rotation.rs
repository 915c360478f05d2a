//! Requests that change who is trusted: admins, and the cluster key.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::Within;
use strew_protocol::calls::leader::Survey;
use strew_protocol::calls::rights::{OfferKey, Rotate, Rotated, SetAdmin};
use strew_protocol::command::Rejection;
use strew_protocol::{Action, Appointment, Error, Generation, Need, PeerId, Registry, Result};

use super::Operations;
use crate::catalog::rejected;
use crate::identity::SecretKey;
use crate::tasks::Deadline;

const OFFER_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

impl Operations {
    pub(super) async fn set_admin(
        self: Arc<Self>,
        _: PeerId,
        call: Within<SetAdmin>,
    ) -> Result<(), Fault> {
        let (SetAdmin { peer, is_admin, .. }, deadline) =
            (call.request, Deadline::after(call.timeout));
        let (_, member) = self.member(&peer, deadline).await?;
        self.cluster.allow(self.cluster.me(), Need::Admin("promote or demote a peer"))?;
        if member.rights.limited && is_admin {
            let error = Error::refused(format!(
                "{} is limited, and cannot be an admin",
                member.profile.name
            ));
            return Err(error
                .note("remove it, and join the machine again by `strew invite --admin`")
                .into());
        }
        let own = &self.cluster.identity().secret;
        loop {
            let now = (self.cluster.current_key(), self.cluster.safeguards().changed);
            let signed = own.sign(&Appointment::new((member.key, is_admin), own.public(), now));
            match self.catalogs.act_on_registry(Action::Appoint(signed), deadline).await? {
                Ok(_) => break,
                Err(Rejection::Condition(_)) if deadline.pause(RETRY_PAUSE).await => {}
                Err(rejection) => return Err(rejected(&rejection).into()),
            }
        }
        self.tell_everyone().await;
        Ok(())
    }

    pub(super) async fn rotate(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Rotate>,
    ) -> Result<Rotated, Fault> {
        let keeper =
            self.catalogs.fresh_registry(Deadline::after(call.timeout)).await?.zone.clone();
        self.cluster.allow(self.cluster.me(), Need::Admin("turn the cluster key"))?;
        self.check_upgraded("turning the key", &[&keeper], Deadline::after(call.timeout)).await?;
        let deadline = Deadline::after(call.timeout);
        let new_key = loop {
            match self.try_rotating(deadline).await? {
                Ok(key) => break key,
                Err(_) if deadline.pause(RETRY_PAUSE).await => {}
                Err(error) => return Err(error.context("the key was not turned").into()),
            }
        };
        while !self.cluster.has_had_key(&new_key.public()) {
            if !deadline.pause(RETRY_PAUSE).await {
                let error = Error::outcome_unknown(
                    "the key was turned, but the registry could not be read back",
                );
                return Err(error.note("the members will hear of it by themselves").into());
            }
            // Another admin's offers may have pushed the key out before the rotation was logged.
            if self
                .catalogs
                .fresh_registry(Deadline::after(deadline.left().min(OFFER_TIMEOUT)))
                .await
                .is_err()
            {
                drop(self.offer(&self.cluster.registry(), &new_key, deadline).await);
            }
        }
        let unreached = self.tell_everyone().await;
        let registry = self.cluster.registry();
        let trusted = registry.current().filter(|(_, member)| !member.rights.limited);
        let mut rotated = Rotated::default();
        rotated.generation = self.cluster.safeguards().age().0;
        rotated.key_holders = trusted.map(|(id, _)| registry.name_of(id)).collect();
        rotated.unreached = unreached.into_iter().map(|id| registry.name_of(id)).collect();
        rotated.exposed_keys = self.exposed_keys();
        rotated.key_holders.sort();
        rotated.unreached.sort();
        Ok(rotated)
    }

    /// After an inner error nothing has changed. Each try has a key of its own, since the last may
    /// have been offered to a peer that turned out not to be a member.
    async fn try_rotating(&self, deadline: Deadline) -> Result<Result<SecretKey>> {
        let registry = self.catalogs.fresh_registry(deadline).await?;
        let new = SecretKey::generate();
        let old = match self.cluster.signing_key() {
            Ok(old) => old,
            Err(error) => return Ok(Err(error)),
        };
        if let Err(error) = self.offer(&registry, &new, deadline).await {
            return Ok(Err(error));
        }
        let own = &self.cluster.identity().secret;
        let generation = Generation::new(new.public(), old.public(), own.public(), &registry);
        let rotation = old.sign(&own.sign(&generation));
        match self.catalogs.act_on_registry(Action::Rotate(rotation), deadline).await? {
            Ok(_) => Ok(Ok(new)),
            Err(Rejection::Condition(_)) => {
                let error = Error::unavailable("this peer's list of members is not the catalog's");
                Ok(Err(error.note(
                    "try again; if this lasts, the list may be forged, so use another admin",
                )))
            }
            Err(Rejection::TooMany) => {
                Err(Error::refused("the record of the cluster's keys is full"))
            }
            Err(other) => Err(rejected(&other)),
        }
    }

    /// Has most of the registry's managers store a key, so that any later majority can sign with it.
    async fn offer(&self, registry: &Registry, key: &SecretKey, deadline: Deadline) -> Result<()> {
        let managers =
            self.catalogs.ask(&registry.zone, &Survey {}, deadline).await?.seats.managers;
        let (net, offer) = (&self.reader.net, &OfferKey::new(key.to_bytes()));
        let is_eligible =
            |peer: &&PeerId| registry.eligible(&registry.zone).any(|(id, _)| id == **peer);
        let ask = |&peer| net.call(peer, offer, net.allow_peer(peer, OFFER_TIMEOUT));
        let offers: Vec<_> = managers.iter().filter(is_eligible).map(ask).collect();
        self.cluster.learn_secret(key.clone());
        let stored = futures::future::join_all(offers).await.iter().flatten().count();
        (2 * stored > managers.len()).then_some(()).ok_or_else(|| {
            Error::unavailable(format!("too few managers of zone {} could store it", registry.zone))
                .note("`strew status` shows them, and any faults of their disks")
        })
    }
}
