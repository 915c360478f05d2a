//! Places objects until one is refused.

use rand::rngs::StdRng;
use strew_placement::{place, stored_bytes};
use strew_protocol::Strategy;

use super::request;
use crate::study::case::{Metric, Object, Outcome, Site, gigabytes};

pub fn play(site: &Site, objects: &[Object], strategy: Strategy, rng: &mut StdRng) -> Outcome {
    let mut fleet = site.fleet.clone();
    let mut outcome = Outcome::new();
    let largest = Object::largest(objects);
    let (mut held, mut stored) = (0, 0);
    for object in objects {
        let request = request(object, strategy);
        let Ok(plan) = place(&request, &fleet, rng) else { break };
        fleet.charge(&request, &plan.layout);
        held += object.size;
        stored += stored_bytes(&plan.layout, object.size);
        let is_any_full = || fleet.peers().iter().any(|peer| peer.holds && peer.room < largest);
        if outcome.is_empty() && is_any_full() {
            let fullest = site.fullest(fleet.peers().iter().map(|peer| peer.used));
            outcome
                .extend([(Metric::HeldAtFirstFull, gigabytes(held)), (Metric::Fullest, fullest)]);
        }
    }
    outcome.insert(Metric::HeldAtRefusal, gigabytes(held));
    outcome.insert(Metric::Overhead, stored as f64 / held as f64);
    outcome
}
