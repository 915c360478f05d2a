//! Admins turn the cluster key while everything else goes on.

use std::rc::Rc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use strew_netsim::harness::Answer;
use strew_node::Client;

use super::{Workload, answer_of};
use crate::fleet::{Fleet, Verdict, insist, require};
use crate::rule::Rule;
use crate::trace;
use crate::world::Rights;

const PAUSE: Duration = Duration::from_secs(8);
const S3_KEY: &str = "probe";

pub async fn client(workload: Rc<Workload>, mut rng: StdRng) {
    let fleet = &workload.fleet;
    loop {
        let admins =
            fleet.peers.iter().filter(|it| it.spec.rights == Rights::Admin && fleet.stays(it));
        let admin = admins.choose(&mut rng).unwrap_or(&fleet.peers[0]);
        let Some((session, _turn)) = workload.next_turn(admin, PAUSE, &mut rng).await else {
            return;
        };
        let rotated = session.call(async |client| client.rotate().await).await;
        trace::note(admin.name(), format!("turns the key: {rotated:?}"));
        workload.count(&rotated.map_or_else(|error| answer_of(&error), |_| Answer::Done));
    }
}

/// The key can be turned once more, that ends the invites, and every member that may manage comes to
/// have the new key: each then gives the same secret for a new S3 key.
pub async fn check(fleet: &Fleet) -> Verdict {
    if !fleet.world.load.has_rotations {
        return Ok(());
    }
    let rotating = async |client: Client| {
        client.invite().await?;
        client.rotate().await?;
        require(client.invites().await?.is_empty(), || "an invite is still open".into())?;
        drop(client.revoke_key(S3_KEY).await);
        client.create_key(S3_KEY).await
    };
    let attempt = async || fleet.peers[0].call(&rotating).await;
    let key = insist(Rule::Rotation, "the key is turned", attempt).await?;
    for peer in fleet.in_service().filter(|peer| peer.spec.rights.may_manage()) {
        let comparing = async |client: Client| {
            let own = client.resolve_key(&key.access_key).await?;
            require(own.is_some_and(|own| own.secret_key == key.secret_key), || {
                "its secret differs".into()
            })
        };
        let attempt = async || peer.call(&comparing).await;
        insist(Rule::Rotation, &format!("{} has the new key", peer.name()), attempt).await?;
    }
    Ok(())
}
