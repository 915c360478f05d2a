//! The leader's answers about invites, joiners and secrets.

use std::sync::Arc;

use strew_protocol::admission::{Admitted, Application, Pass};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{FetchSecret, Invites};
use strew_protocol::calls::rights::Terms;
use strew_protocol::command::{Command, RegistryChange, Rejection};
use strew_protocol::encoding::encode;
use strew_protocol::limits::{MAX_MEMBERS, MAX_ZONES};
use strew_protocol::report::InviteInfo;
use strew_protocol::{Error, Extended, KeyRecord, Need, PeerId, Signed};

use super::{Service, rejected, state};
use crate::identity::verify;

impl Service {
    pub(super) async fn admit(
        self: Arc<Self>,
        relay: PeerId,
        application: Application,
    ) -> Result<Admitted, Fault> {
        // The answer may have the cluster key, and passes through whoever relays it.
        self.cluster.allow(relay, Need::Trust)?;
        let manager = self.supervisor.leader()?;
        self.check_keeps_registry()?;
        let Application { key, invite, proof, profile, exact_name, zone } = application;
        let proof =
            Signed { bytes: encode(&key).into(), signature: proof, content: Default::default() };
        let name = profile.name.clone();
        let outcome = match verify(&proof, &invite) == Some(key) {
            true => {
                manager
                    .decree(Command::Registry(RegistryChange::Join {
                        key,
                        invite,
                        profile,
                        exact_name,
                        zone,
                    }))
                    .await?
            }
            false => Err(Rejection::UnknownInvite),
        };
        let new_invite = "make a new one with `strew invite` on an admin";
        match outcome {
            Ok(_) => tracing::info!("{} has joined", self.cluster.registry().name_of(key.id())),
            Err(Rejection::Exists) => {}
            Err(rejection) => {
                return Err(Fault::Failed(match rejection {
                    Rejection::UnknownInvite => {
                        Error::refused("the cluster does not know this invite, or it was revoked")
                            .note("removing an admin revokes the invites that it made, and turning the key all")
                            .note(new_invite)
                    }
                    Rejection::InviteExpired => {
                        Error::refused("the invite has expired").note(new_invite)
                    }
                    Rejection::InviteUsedUp => {
                        Error::refused("the invite has been used as often as it allows")
                            .note(new_invite)
                    }
                    Rejection::NameTaken => Error::refused(format!("another peer is named {name}"))
                        .note(format!("if this machine takes that peer's place, as after a new image, first run `strew remove {name}` on an admin"))
                        .note("otherwise choose another --name"),
                    Rejection::TooMany => Error::refused(format!(
                        "the cluster is full: it has had {MAX_MEMBERS} members, its limit"
                    ))
                    .note("found a second cluster for this peer"),
                    Rejection::TooManyZones => {
                        Error::refused(format!("the cluster has {MAX_ZONES} zones, its limit"))
                            .note("join one of them")
                    }
                    Rejection::CannotFound => Error::refused("a limited peer cannot found a zone")
                        .note("check --zone, or first join a peer that may manage there"),
                    other => rejected(&other),
                }));
            }
        }
        let cluster_key = self.cluster.signing_key().ok();
        let pass: Option<Pass> = self.cluster.pass(key.id());
        let (Some(cluster_key), Some(pass), Some(registry)) =
            (cluster_key, pass, self.cluster.signed_registry())
        else {
            return Err(Fault::NotYet(Error::unavailable("the registry is not at hand")));
        };
        Ok(Admitted {
            pass: cluster_key.sign(&pass),
            registry,
            seats: self.cluster.all_seats(),
            cluster_key: (!pass.rights.limited).then(|| cluster_key.to_bytes().into()),
        })
    }

    pub(super) async fn fetch_secret(
        self: Arc<Self>,
        caller: PeerId,
        call: FetchSecret,
    ) -> Result<String, Fault> {
        let is_approved =
            |key: &KeyRecord| key.access_key == call.access_key && key.gateways.contains(&caller);
        let refusal = || {
            Error::denied("this peer is limited, and was not approved to serve that key")
                .note("make a key with `strew key create NAME --gateway PEER`")
        };
        if !self.cluster.is_trusted(caller)
            && !self.cluster.registry().keys.values().any(is_approved)
        {
            return Err(refusal().into());
        }
        // With no record of the key, it would not be known which cluster key its secret follows from.
        let is_known =
            self.cluster.registry().keys.values().any(|it| it.access_key == call.access_key);
        let secret = self.cluster.s3_secret(&call.access_key).filter(|_| is_known);
        secret
            .ok_or_else(|| Fault::NotYet(Error::unavailable("the key's secret is not at hand yet")))
    }

    pub(super) async fn invites(
        self: Arc<Self>,
        caller: PeerId,
        _: Extended<Invites>,
    ) -> Result<Vec<Extended<InviteInfo, Terms>>, Fault> {
        self.cluster.allow(caller, Need::Admin("list the invites"))?;
        let (manager, now_ms) = (self.confirmed_leader().await?, self.liveness.time_ms());
        self.check_keeps_registry()?;
        Ok(manager.read(move |rows| state::invites(rows, now_ms)).await?)
    }
}
