//! What the studies build their fleets and their demand from. A peer's id is its number.

use std::sync::Arc;

use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand_distr::{Exp1, StandardNormal};
use strew_node::{Error, Result};
use strew_placement::{Delays, Fleet, Map, Peer, Request, place};
use strew_protocol::{Layout, PeerId};

pub const MB: u64 = 1_000_000;
pub const GB: u64 = 1000 * MB;
/// Bytes a second.
pub const DISK_RATE: f64 = 100e6;

pub fn id(number: usize) -> PeerId {
    PeerId(number as u64)
}

pub fn number(id: PeerId) -> usize {
    id.0 as usize
}

/// `delays` are the round trips between the peers, in their order.
pub fn fleet(peers: Vec<Peer>, delays: Delays) -> Fleet {
    let map = Arc::new(Map::new(peers.iter().map(|peer| peer.id).collect(), delays, None));
    Fleet::from_iter(peers).with_map(map)
}

/// Milliseconds from one peer to another, in a fleet that is numbered from 0.
pub fn one_way_ms(fleet: &Fleet, from: PeerId, to: PeerId) -> f64 {
    f64::from(fleet.delay(&fleet.peers()[number(from)], &fleet.peers()[number(to)])) / 2.0
}

/// Places an object, and books it.
pub fn store(request: &Request, fleet: &mut Fleet, rng: &mut StdRng) -> Result<Layout> {
    let plan = place(request, fleet, rng).map_err(|refusal| {
        Error::refused(refusal.cause())
            .context(format!("{} cannot place an object in this setting", request.strategy))
    })?;
    fleet.charge(request, &plan.layout);
    Ok(plan.layout)
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (count, sum) =
        values.into_iter().fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    sum / count
}

pub fn normal(mean: f64, deviation: f64, rng: &mut StdRng) -> f64 {
    mean + deviation * rng.sample::<f64, _>(StandardNormal)
}

/// The time to the next event of a Poisson process.
pub fn gap(rate: f64, rng: &mut StdRng) -> f64 {
    rng.sample::<f64, _>(Exp1) / rate
}

/// Draws ranks from 0.
pub fn zipf(count: usize, exponent: f64) -> Result<WeightedIndex<f64>> {
    WeightedIndex::new((1..=count).map(|rank| (rank as f64).powf(-exponent)))
        .map_err(Error::invalid)
}
