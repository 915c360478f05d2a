//! What a leader tells another zone's leader: the registry, who is silent, and some holders.

use std::cmp::Reverse;
use std::collections::HashMap;

use strew_placement::Peer;
use strew_protocol::calls::leader::{Confer, Conferred, Offer};
use strew_protocol::{Extended, PeerId, Vitals};

use super::MAX_CONSUMERS;
use crate::cluster::{Liveness, Roster};

/// Enough for the widest code.
const OFFERED: usize = 16;

/// A leader's side of a conference.
pub fn answer_neighbour(
    roster: &Roster,
    liveness: &Liveness,
    call: Confer,
) -> Extended<Conferred, Vec<(PeerId, Vitals)>> {
    call.registry.into_iter().for_each(|newer| roster.learn_registry(newer));
    let registry = roster.registry();
    let signs = registry.in_zone(roster.zone()).map(|(id, member)| (liveness.sign(id), member));
    let (heard, silent): (Vec<_>, Vec<_>) = signs.partition(|(sign, _)| sign.fresh().is_some());
    let mut peers: Vec<Peer> =
        heard.iter().map(|(sign, member)| sign.peer(member)).filter(|peer| peer.takes(0)).collect();
    peers.sort_by_key(|peer| Reverse(peer.room));
    // The roomiest of every domain comes before the second of any.
    let mut turns = HashMap::new();
    peers.sort_by_cached_key(|peer| {
        *turns.entry(peer.domain).and_modify(|turn| *turn += 1).or_insert(0)
    });
    let about = &call.about[..call.about.len().min(MAX_CONSUMERS)];
    let offered =
        peers.iter().enumerate().filter(|(at, peer)| *at < OFFERED || about.contains(&peer.id));
    let troubled = heard.iter().filter(|(sign, _)| {
        sign.vitals.disk.is_some() || sign.vitals.unaudited || sign.vitals.unlisted > 0
    });
    let troubled = troubled.map(|(sign, member)| (member.key.id(), sign.vitals)).collect();
    let conferred = Conferred {
        have: registry.version,
        seats: roster.seats(roster.zone()),
        registry: roster.signed_registry().filter(|_| registry.version > call.have),
        offers: offered
            .map(|(_, peer)| Offer {
                peer: peer.id,
                used: peer.used,
                room: peer.room,
                load: peer.load,
            })
            .collect(),
        silent: silent.into_iter().map(|(sign, member)| (member.key.id(), sign.silence)).collect(),
    };
    Extended::new(conferred, troubled)
}
