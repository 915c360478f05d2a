//! What a leader tells another zone's leader: the registry, who is silent, and some holders.

use std::cmp::Reverse;
use std::collections::HashMap;

use strew_placement::Peer;
use strew_protocol::calls::leader::{Confer, Conferred, Offer};
use strew_protocol::{Extended, PeerId, Vitals};

use super::MAX_CONSUMERS;
use crate::cluster::{ClusterView, Liveness};

/// Enough for the widest code.
const OFFERED: usize = 16;

/// Answers another zone's leader.
pub fn answer_zone_sync(
    cluster: &ClusterView,
    liveness: &Liveness,
    call: Confer,
) -> Extended<Conferred, Vec<(PeerId, Vitals)>> {
    call.registry.into_iter().for_each(|newer| cluster.learn_registry(newer));
    let registry = cluster.registry();
    let seen =
        registry.in_zone(cluster.zone()).map(|(id, member)| (liveness.last_seen(id), member));
    let (heard, silent): (Vec<_>, Vec<_>) =
        seen.partition(|(last_seen, _)| last_seen.fresh().is_some());
    let mut peers: Vec<Peer> = heard
        .iter()
        .map(|(last_seen, member)| last_seen.peer(member))
        .filter(|peer| peer.takes(0))
        .collect();
    peers.sort_by_key(|peer| Reverse(peer.room));
    // The roomiest of every domain comes before the second of any.
    let mut turns = HashMap::new();
    peers.sort_by_cached_key(|peer| {
        *turns.entry(peer.domain).and_modify(|turn| *turn += 1).or_insert(0)
    });
    let about = &call.about[..call.about.len().min(MAX_CONSUMERS)];
    let offered =
        peers.iter().enumerate().filter(|(at, peer)| *at < OFFERED || about.contains(&peer.id));
    let troubled = heard.iter().filter(|(last_seen, _)| {
        last_seen.vitals.disk.is_some()
            || last_seen.vitals.room_unknown
            || last_seen.vitals.unaudited
            || last_seen.vitals.unlisted > 0
    });
    let troubled =
        troubled.map(|(last_seen, member)| (member.key.id(), last_seen.vitals)).collect();
    let conferred = Conferred {
        have: registry.version,
        seats: cluster.seats(cluster.zone()),
        registry: cluster.signed_registry().filter(|_| cluster.is_registry_wanted(call.have)),
        offers: offered
            .map(|(_, peer)| Offer {
                peer: peer.id,
                used: peer.used,
                room: peer.room,
                load: peer.load,
            })
            .collect(),
        silent: silent
            .into_iter()
            .map(|(last_seen, member)| (member.key.id(), last_seen.silence))
            .collect(),
    };
    Extended::new(conferred, troubled)
}
