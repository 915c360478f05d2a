//! A model of a zone, for fleets too large to run as real peers.
//!
//! The placement code decides everything, but its leader knows every true delay and every peer's room
//! at once. Links and holders are queues, and processors cost nothing.

pub(super) mod feeding;
mod filling;
pub(super) mod queues;
pub(super) mod readers;
pub(super) mod reading;

use rand::rngs::StdRng;
use strew_node::Result;
use strew_placement::Request;
use strew_protocol::Strategy;

use super::case::{Case, Method, Metric, Object, Outcome, Workload};
use super::world::{id, mean};

impl Case {
    /// What the model makes of one method.
    pub fn model(&self, method: Method, rng: &mut StdRng) -> Result<Outcome> {
        let site = &self.site;
        Ok(match &self.workload {
            Workload::Filling(objects) => filling::play(site, objects, method.strategy, rng),
            Workload::Reading(workload) => {
                let played = reading::play(site, workload, method, reading::Leader::LIVE, rng)?;
                let seconds = mean(played.reads.iter().map(|read| read.seconds()));
                Outcome::from([
                    (Metric::ReadTime, 1000.0 * seconds),
                    (Metric::Overhead, played.overhead),
                    (Metric::Fullest, played.fullest),
                ])
            }
            Workload::Feeding(workload) => {
                let played = feeding::play(site, workload, method.strategy, |_, _| {}, rng)?;
                let chunks = || played.chunks.iter();
                let watched = chunks().filter(|chunk| !chunk.end_to_end_ms.is_empty());
                let end_to_end = chunks().flat_map(|chunk| chunk.end_to_end_ms.iter().copied());
                Outcome::from([
                    (Metric::OverallLatency, mean(watched.map(|chunk| chunk.overall_ms))),
                    (Metric::EndToEnd, mean(end_to_end)),
                    (Metric::Overhead, mean(chunks().map(|chunk| chunk.copies as f64))),
                    (Metric::Fullest, played.fullest),
                ])
            }
        })
    }
}

fn request(&Object { producer, size, policy, group, .. }: &Object, strategy: Strategy) -> Request {
    Request { size, policy, strategy, group, producer: Some(id(producer)), ..Request::default() }
}
