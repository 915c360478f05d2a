//! A few peers from each place where good holders are found. Their number does not grow with the fleet.

use rand::Rng;
use rand::seq::IndexedRandom;
use strew_protocol::PeerId;

use super::ranking::first_place;
use super::{is_small, is_under_cap, wide};
use crate::Peer;
use crate::methods::job::{Job, sorted_by};

/// How many peers come from each source: the centre, the reliable end, each R-tree, and chance.
const FROM_EACH: usize = 24;
/// How far down a list it goes to find them.
const SCANNED: usize = 96;
/// The busiest readers of a bucket are candidates too, with their neighbours.
const READERS: usize = 8;

pub fn shortlist<'a>(job: &Job<'a>, rng: &mut dyn Rng) -> Vec<&'a Peer> {
    let (fleet, map) = (job.fleet, job.fleet.map());
    let least_bytes = job.fixed_cut().map_or(0, |cut| cut.holder_bytes(job.size));
    let is_usable = |peer: &&Peer| {
        job.considers(peer)
            && peer.takes(least_bytes)
            && !job.request.avoid.contains(&peer.id)
            && (is_small(job) || is_under_cap(job, peer, least_bytes))
    };
    let first_of = |ids: &mut dyn Iterator<Item = PeerId>| -> Vec<&Peer> {
        let holders = ids.filter_map(|id| fleet.get(id)).filter(|peer| peer.holds);
        holders.take(SCANNED).filter(is_usable).take(FROM_EACH).collect()
    };
    let mut peers = first_of(&mut map.most_central().iter().copied().skip(first_place(job)));
    peers.extend(first_of(&mut fleet.by_reliability().map(|peer| peer.id)));

    let mut parties = job.parties();
    if job.consumers.is_empty() {
        parties.extend(fleet.readers().take(READERS).map(|(reader, _)| reader.id));
    }
    let mut named = [&parties[..], &job.request.prefer].concat();
    let knows_readers = !job.consumers.is_empty() || fleet.readers().next().is_some();
    if knows_readers {
        // The peers between the parties are near one of them, near their middle, or central.
        named.extend(parties.iter().flat_map(|&party| map.neighbours(party)));
        // A near peer may be behind a slow link, so the quickest are picked out of many.
        let quickest_around = |middle_of: &[PeerId]| {
            let around = job.search_ground(middle_of).filter_map(|id| fleet.get(id));
            let around = around.filter(|peer| peer.holds).take(2 * SCANNED).filter(is_usable);
            sorted_by(around, |peer| job.delay_through(peer).into()).into_iter().take(FROM_EACH)
        };
        peers.extend(quickest_around(&parties));
        // A holder beside the producer is on the way to every consumer.
        let producer = job.producer.filter(|_| job.consumers.len() > 1);
        peers.extend(producer.into_iter().flat_map(|producer| quickest_around(&[producer.id])));
        peers.extend(first_of(&mut job.search_plane(&parties)));
    }
    // With nobody to be near, room decides among many, so a wide draw keeps the disks in step.
    let drawn = if knows_readers { FROM_EACH } else { SCANNED };
    let drawn = drawn.max(2 * wide::most_holders(job)).max(job.replica_cut().width * 2);
    peers.extend(fleet.peers().sample(rng, drawn.max(SCANNED)).filter(is_usable).take(drawn));
    let named = named.into_iter().filter_map(|id| fleet.get(id));
    peers.extend(named.filter(|peer| job.considers(peer) && peer.takes(0)));
    peers.sort_by_key(|peer| peer.id);
    peers.dedup_by_key(|peer| peer.id);
    peers
}
