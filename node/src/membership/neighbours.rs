//! Leaders confer: each asks the others for the registry, for who is silent, and for some holders.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_placement::Peer;
use strew_protocol::calls::leader::{Confer, Conferred, Offer};
use strew_protocol::{Extended, Name, PeerId, Vitals};
use tokio::time::Instant;

use super::{Liveness, Roster};
use crate::catalog::{Catalogs, MAX_CONSUMERS, Subscribers};

const CONFER_EVERY: Duration = Duration::from_millis(700);
const TIMEOUT: Duration = Duration::from_secs(3);
/// Enough for the widest code.
const OFFERED: usize = 16;

/// Runs on the leader.
pub async fn confer(
    roster: &Roster,
    liveness: &Liveness,
    catalogs: &Catalogs,
    subscribers: &Subscribers,
) {
    // What this peer heard when it last led is no reason to give up on anyone.
    liveness.forget_neighbours();
    let (mut registries, mut met, mut meetings) =
        (roster.watch_registry(), BTreeSet::from([roster.zone().clone()]), FuturesUnordered::new());
    loop {
        let zones = registries.borrow_and_update().zone_names();
        let new = zones.into_iter().filter(|zone| met.insert(zone.clone()));
        meetings.extend(new.map(|zone| confer_with(zone, roster, liveness, catalogs, subscribers)));
        tokio::select! {
            _ = registries.changed() => {}
            Some(zone) = meetings.next() => drop(met.remove(&zone)),
        }
    }
}

/// Gives the zone back once it has no members.
async fn confer_with(
    zone: Name,
    roster: &Roster,
    liveness: &Liveness,
    catalogs: &Catalogs,
    subscribers: &Subscribers,
) -> Name {
    let (mut round_trips, mut is_behind) = (VecDeque::new(), false);
    liveness.expect_neighbour(&zone);
    loop {
        let (registry, began) = (roster.registry(), Instant::now());
        if registry.in_zone(&zone).next().is_none() {
            return zone;
        }
        let about = subscribers
            .of(None)
            .into_iter()
            .filter(|&peer| registry.zone_of(peer) == Some(&zone))
            .collect();
        let call = Confer {
            have: registry.version,
            registry: roster.signed_registry().filter(|_| is_behind),
            about,
        };
        let call = Extended::<Confer>::from(call);
        let answer = catalogs.ask(&zone, &call, catalogs.deadline(&zone, TIMEOUT)).await;
        // A zone that is newer than its leader's registry, or the other way round, may not know whom to ask.
        is_behind = answer.as_ref().is_ok_and(|answer| answer.have < registry.version);
        if let Ok(mut answer) = answer {
            round_trips.push_front(began.elapsed());
            round_trips.truncate(8);
            answer.base.registry.take().into_iter().for_each(|newer| roster.learn_registry(newer));
            answer
                .base
                .seats
                .take()
                .into_iter()
                .filter(|seats| seats.zone == zone)
                .for_each(|seats| roster.learn_seats(seats));
            liveness.hear_neighbour(
                &zone,
                answer,
                round_trips.iter().copied().min().unwrap_or_default(),
            );
        }
        tokio::time::sleep(CONFER_EVERY).await;
    }
}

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
