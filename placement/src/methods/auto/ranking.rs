//! Puts the candidates in order for an object that has no subscribers.

use rand::{Rng, RngExt};
use strew_protocol::Role;

use super::is_under_cap;
use crate::codes::Cut;
use crate::methods::job::{Job, sorted_by};
use crate::{Peer, SAME_MS};

/// Once the readers are known, only waits this close are taken for equal.
const SAME_RATIO: f64 = 1.05;

/// The best holder first. Room decides between equals.
pub fn rank<'a>(job: &Job<'a>, peers: Vec<&'a Peer>, cut: Cut, rng: &mut dyn Rng) -> Vec<&'a Peer> {
    let peers = by_room(job, peers, rng);
    let mut peers = match job.fleet.readers().next() {
        Some(_) => by_readers(job, peers, cut),
        None => by_centrality(job, peers, cut),
    };
    peers.sort_by_key(|peer| {
        (peer.role == Role::Cloud, !is_under_cap(job, peer, cut.holder_bytes(job.size)))
    });
    peers
}

/// The producer first, whose own disk saves a transfer. The rest are drawn so that they fill in step.
fn by_room<'a>(job: &Job<'a>, peers: Vec<&'a Peer>, rng: &mut dyn Rng) -> Vec<&'a Peer> {
    let is_producer = |peer: &Peer| Some(peer.id) == job.request.producer;
    sorted_by(peers, |peer| if is_producer(peer) { 0.0 } else { draw(peer, rng) })
}

/// A lot that is the lower, on average, the more room a peer has.
pub fn draw(peer: &Peer, rng: &mut dyn Rng) -> f64 {
    -rng.random::<f64>().ln() / peer.room as f64
}

/// How many of the most central peers are left to the objects that are more popular.
pub fn first_place(job: &Job<'_>) -> usize {
    let popularity = job.request.popularity.filter(|_| job.consumers.is_empty());
    let rank = popularity.map_or(0.0, |popularity| popularity.rank);
    (rank * job.fleet.map().most_central().len() as f64 / job.fleet.crowding()) as usize
}

fn by_centrality<'a>(job: &Job<'a>, peers: Vec<&'a Peer>, cut: Cut) -> Vec<&'a Peer> {
    let fleet = job.fleet;
    let best = peers.iter().map(|peer| fleet.remoteness(peer)).fold(f32::INFINITY, f32::min);
    let reserved = first_place(job)
        .checked_sub(cut.width)
        .and_then(|place| fleet.map().remoteness(*fleet.map().most_central().get(place)?));
    sorted_by(peers, |peer| {
        let remoteness = fleet.remoteness(peer);
        let is_reserved = reserved.is_some_and(|reserved| remoteness < reserved);
        f64::from(if is_reserved { f32::MAX } else { remoteness.max(best + SAME_MS) })
    })
}

/// A reader needs only one replica, so each goes where it most helps those whom the others serve
/// badly. Fragments are needed together, and all go to the middle.
fn by_readers<'a>(job: &Job<'a>, mut peers: Vec<&'a Peer>, cut: Cut) -> Vec<&'a Peer> {
    let (fleet, bytes) = (job.fleet, cut.holder_bytes(job.size));
    let mut waits: Vec<_> =
        fleet.readers().map(|(reader, reads)| (reader, reads, f64::MAX)).collect();
    let spread = if cut.need == 1 { cut.width } else { 1 };
    for place in 0..spread.min(peers.len()) {
        let band_with = |peer: &Peer| {
            let wait = |&(reader, reads, wait): &(&Peer, f64, f64)| {
                reads * fleet.fetch_time(reader, peer, bytes).min(wait)
            };
            waits.iter().map(wait).sum::<f64>().log(SAME_RATIO).floor()
        };
        let rest = sorted_by(peers.split_off(place), band_with);
        for (reader, _, wait) in &mut waits {
            *wait = wait.min(fleet.fetch_time(reader, rest[0], bytes));
        }
        peers.extend(rest);
    }
    peers
}
