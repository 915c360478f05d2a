//! The check that a member must pass before it may take the place of lost admins.

use std::time::Duration;

use strew_protocol::calls::peer::Ping;
use strew_protocol::{Error, PeerId, Result};

use crate::net::Net;

const ADMIN_ANSWERS_WITHIN: Duration = Duration::from_secs(3);

/// Refuses if some admin other than `claimant` answers.
pub async fn check_admins_lost(net: &Net, claimant: PeerId) -> Result<()> {
    net.cluster().check_has_registry()?;
    let registry = net.registry();
    let admins = registry.current().filter(|&(id, member)| member.rights.admin && id != claimant);
    let pings = admins.map(|(id, member)| async move {
        let timeout = net.allow_peer(id, ADMIN_ANSWERS_WITHIN);
        net.call(id, &Ping {}, timeout).await.ok().map(|_| &member.profile.name)
    });
    let answers = futures::future::join_all(pings.collect::<Vec<_>>()).await;
    answers.into_iter().flatten().next().map_or(Ok(()), |admin| {
        Err(Error::denied(format!("{admin} is an admin, and is up"))
            .note("an admin can be claimed only when every other is lost; run this there"))
    })
}
