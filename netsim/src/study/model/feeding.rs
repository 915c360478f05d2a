//! Has the live matchmaker place each chunk of some feeds, as the leader does.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use strew_node::{Error, Result};
use strew_placement::{Fleet, Peer, Request, match_subscribers};
use strew_protocol::{PeerId, Strategy};

use crate::study::case::{Feeding, Site};
use crate::study::world::{id, number};

/// For this many seconds a leader remembers that a holder serves a producer or a subscriber.
const LOADS_FOR: f64 = 30.0;

pub struct Played {
    /// In the order of writing.
    pub chunks: Vec<Chunk>,
    pub fullest: f64,
}

pub struct Chunk {
    pub copies: usize,
    /// Huang et al.'s measure: the delay to every holder, and from the nearest to every consumer.
    pub overall_ms: f64,
    /// Sreekumar et al.'s, for each consumer: through the holder that it was given, or else the nearest.
    pub end_to_end_ms: Vec<f64>,
}

/// `observe` sees each request, and the fleet as the decision will.
pub fn play(
    site: &Site,
    workload: &Feeding,
    strategy: Strategy,
    mut observe: impl FnMut(&Request, &Fleet),
    rng: &mut StdRng,
) -> Result<Played> {
    let feeds = workload.feeds.iter();
    let mut due: Vec<_> =
        feeds.flat_map(|feed| feed.chunks.iter().map(move |&at| (at, feed))).collect();
    due.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut peers = site.fleet.peers().to_vec();
    // When each pair of a user and a holder was last matched.
    let mut reading = BTreeMap::<(PeerId, PeerId), f64>::new();
    let mut writing = reading.clone();
    let mut chunks = Vec::new();
    for (now, feed) in due {
        let subscribed = feed.consumers.iter().filter(|&&(_, from)| from < now);
        let request = Request {
            size: workload.chunk_bytes,
            policy: workload.policy,
            strategy,
            producer: Some(id(feed.producer)),
            consumers: subscribed.map(|&(consumer, _)| id(consumer)).collect(),
            ..Request::default()
        };
        reading.retain(|(user, _), at| now - *at < LOADS_FOR && !request.consumers.contains(user));
        writing.retain(|_, at| now - *at < LOADS_FOR);
        let fleet = loaded(site, peers.clone(), &reading, &writing);
        observe(&request, &fleet);
        let matched = match_subscribers(&request, &fleet, rng).map_err(|refusal| {
            Error::refused(refusal.cause()).context(format!("{strategy} cannot place a chunk"))
        })?;
        let shares = matched.plan.layout.shares.iter().chain(&matched.extras);
        let holders: Vec<usize> = shares.map(|share| number(share.holder)).collect();
        for &holder in &holders {
            let Peer { used, room, .. } = &mut peers[holder];
            (*used, *room) = (*used + request.size, room.saturating_sub(request.size));
        }
        if !request.consumers.is_empty() {
            reading.extend(matched.given.iter().map(|&pair| (pair, now)));
            writing.extend(holders.iter().map(|&holder| ((id(feed.producer), id(holder)), now)));
        }
        let consumers: Vec<_> = request.consumers.iter().copied().map(number).collect();
        let end_to_end = |&consumer: &usize| {
            let given = matched.given.iter().find(|&&(user, _)| user == id(consumer));
            let holder =
                given.map_or_else(|| site.nearest(&holders, consumer), |pair| number(pair.1));
            site.one_way_ms(feed.producer, holder) + site.one_way_ms(holder, consumer)
        };
        chunks.push(Chunk {
            copies: holders.len(),
            overall_ms: site.overall_ms(feed.producer, &holders, &consumers),
            end_to_end_ms: consumers.iter().map(end_to_end).collect(),
        });
    }
    Ok(Played { chunks, fullest: site.fullest(peers.iter().map(|peer| peer.used)) })
}

fn loaded(
    site: &Site,
    mut peers: Vec<Peer>,
    reading: &BTreeMap<(PeerId, PeerId), f64>,
    writing: &BTreeMap<(PeerId, PeerId), f64>,
) -> Fleet {
    for &(user, holder) in reading.keys().filter(|(user, holder)| user != holder) {
        peers[number(holder)].readers.push(user);
    }
    for &(user, holder) in writing.keys().filter(|(user, holder)| user != holder) {
        peers[number(holder)].writers.push(user);
    }
    site.fleet.with_peers(peers)
}
