//! Requests about invites.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{NewInvite, RevokeInvite, Within};
use strew_protocol::calls::leader::Invites;
use strew_protocol::calls::rights::{AppendOnly, Terms};
use strew_protocol::command::{Outcome, RegistryChange, Rejection};
use strew_protocol::limits::MAX_INVITES;
use strew_protocol::report::InviteInfo;
use strew_protocol::{Action, Address, Error, Extended, Invite, PeerId, Result};

use super::Operations;
use crate::catalog::rejected;
use crate::identity::SecretKey;
use crate::tasks::Deadline;

/// Enough to outlive a peer or two, and few enough to paste.
const INVITE_ADDRESSES: usize = 4;
/// Besides those, for a joiner that is outside this peer's NAT.
const INVITE_RELAYS: usize = 2;

impl Operations {
    pub(super) async fn invites(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Extended<Invites>>,
    ) -> Result<Vec<Extended<InviteInfo, Terms>>, Fault> {
        Ok(self
            .catalogs
            .ask(&self.cluster.registry().zone, &call.request, Deadline::after(call.timeout))
            .await?)
    }

    pub(super) async fn revoke_invite(
        self: Arc<Self>,
        _: PeerId,
        call: Within<RevokeInvite>,
    ) -> Result<(), Fault> {
        let given = call.request.invite.trim();
        let id = match u64::from_str_radix(given, 16) {
            Ok(id) => PeerId(id),
            Err(_) => {
                let invite: Invite = given
                    .parse()
                    .map_err(|error: Error| error.note("or give an id from `strew invite list`"))?;
                SecretKey::of_invite(&invite.secret).public().id()
            }
        };
        let outcome = self
            .catalogs
            .change_registry(RegistryChange::RevokeInvite { id }, Deadline::after(call.timeout))
            .await?;
        Ok(outcome.map(drop).map_err(|_| {
            Error::not_found(format!("there is no invite {id}"))
                .note("`strew invite list` shows them")
        })?)
    }

    pub(super) async fn invite(
        self: Arc<Self>,
        _: PeerId,
        call: Within<NewInvite>,
    ) -> Result<String, Fault> {
        self.make_invite(call.request, false, call.timeout).await
    }

    pub(super) async fn invite_append_only(
        self: Arc<Self>,
        _: PeerId,
        call: Within<AppendOnly<NewInvite>>,
    ) -> Result<String, Fault> {
        self.make_invite(call.request.request, true, call.timeout).await
    }

    /// Makes an invite or an S3 key.
    pub(super) async fn grant(
        &self,
        change: RegistryChange,
        append_only: bool,
        timeout: Duration,
    ) -> Result<Outcome> {
        if !append_only {
            return self.catalogs.change_registry(change, Deadline::after(timeout)).await;
        }
        let keeper = &self.cluster.registry().zone;
        self.check_upgraded("an append-only right", &[keeper], Deadline::after(timeout)).await?;
        self.catalogs.act_on_registry(Action::AppendOnly(change), Deadline::after(timeout)).await
    }

    async fn make_invite(
        &self,
        NewInvite { valid_for, uses, rights }: NewInvite,
        append_only: bool,
        timeout: Duration,
    ) -> Result<String, Fault> {
        let secret = rand::random();
        let (key, zone) = (SecretKey::of_invite(&secret).public(), self.cluster.zone().clone());
        let valid_ms = u64::try_from(valid_for.as_millis()).unwrap_or(u64::MAX);
        let change = RegistryChange::Invite { key, zone, valid_ms, uses, rights };
        match self.grant(change, append_only, timeout).await? {
            Ok(_) => {
                Ok(Invite { cluster: self.cluster.current_key(), secret, addresses: self.doors() }
                    .to_string())
            }
            Err(Rejection::TooMany) => Err(Error::refused(format!(
                "{MAX_INVITES} invites are open, which is the limit"
            ))
            .note("one invite can admit many peers; use one that you have, or let some expire")
            .into()),
            Err(rejection) => Err(rejected(&rejection).into()),
        }
    }

    /// Where a joiner can knock: this peer's best addresses, then the relays', then its managers'.
    fn doors(&self) -> Vec<Address> {
        let mut doors = self.cluster.watch_own_addresses().borrow().clone();
        doors.truncate(INVITE_ADDRESSES);
        let mut relays = self.reader.net.relays();
        relays.truncate(INVITE_RELAYS);
        let managers = self.cluster.managers(self.cluster.zone());
        let registry = self.cluster.registry();
        let best_of =
            |peer: &PeerId| registry.members.get(peer)?.profile.addresses.first().cloned();
        doors.extend(relays.iter().filter_map(best_of));
        let others =
            managers.iter().filter(|&&peer| peer != self.cluster.me() && !relays.contains(&peer));
        doors.extend(others.filter_map(best_of).take(INVITE_ADDRESSES.saturating_sub(doors.len())));
        doors
    }
}
