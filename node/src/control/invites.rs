//! Requests about invites.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{NewInvite, RevokeInvite, Within};
use strew_protocol::calls::leader::Invites;
use strew_protocol::command::{RegistryChange, Rejection};
use strew_protocol::limits::MAX_INVITES;
use strew_protocol::report::InviteInfo;
use strew_protocol::{Address, Error, Invite, PeerId};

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
        call: Within<Invites>,
    ) -> Result<Vec<InviteInfo>, Fault> {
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
        let NewInvite { valid_for, uses, rights } = call.request;
        let secret = rand::random();
        let (key, zone) = (SecretKey::of_invite(&secret).public(), self.cluster.zone().clone());
        let valid_ms = u64::try_from(valid_for.as_millis()).unwrap_or(u64::MAX);
        let change = RegistryChange::Invite { key, zone, valid_ms, uses, rights };
        match self.catalogs.change_registry(change, Deadline::after(call.timeout)).await? {
            Ok(_) => Ok(Invite {
                cluster: self.cluster.identity().cluster,
                secret,
                addresses: self.doors(),
            }
            .to_string()),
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
