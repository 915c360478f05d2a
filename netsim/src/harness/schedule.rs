//! The faults that a scenario and a seed give.

use std::fmt;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::Scenario;
use super::scenario::{FaultKind, RandomFaults};

/// Random departures stop here, so that a target can still be met.
const FEWEST_PEERS: usize = 5;

/// One fault, in seconds from the start.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Fault {
    pub kind: FaultKind,
    pub peers: Vec<String>,
    pub from_s: f64,
    pub until_s: f64,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:5.1} s to {:5.1} s: {} {}",
            self.from_s,
            self.until_s,
            self.kind,
            self.peers.join(", ")
        )
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FaultKind {
    /// Whether it can take stored bytes with it.
    pub(super) fn destroys(self) -> bool {
        matches!(self, Self::LoseDisk | Self::TearDatabase | Self::FlipBytes | Self::Destroy)
    }

    /// Whether it happens at a moment, and has no end.
    pub(super) fn is_instant(self) -> bool {
        matches!(self, Self::FlipBytes | Self::Join | Self::Leave | Self::Destroy)
    }
}

impl Scenario {
    /// The timed faults and the drawn ones, in order.
    pub fn schedule(&self, seed: u64) -> Vec<Fault> {
        let fault = |kind: FaultKind, peers, at: Duration, lasting: Option<Duration>| {
            let until = if kind.is_instant() {
                at
            } else {
                lasting.map_or(self.duration.0, |lasting| self.duration.0.min(at + lasting))
            };
            Fault { kind, peers, from_s: at.as_secs_f64(), until_s: until.as_secs_f64() }
        };
        let mut faults: Vec<_> = self
            .faults
            .iter()
            .map(|timed| {
                fault(timed.kind, timed.peers.clone(), timed.at.0, timed.lasting.map(|time| time.0))
            })
            .collect();
        if let Some(RandomFaults { kinds, among, every, lasting }) = &self.random_faults {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut cast =
                Cast::new(self.founders().into_iter().map(|(name, _)| name).collect(), rng);
            let mut at = every.0.mul_f64(rng.random());
            while at < self.duration.0 {
                let (kind, length) = (
                    kinds[rng.random_range(..kinds.len())],
                    lasting.0.mul_f64(rng.random_range(0.1..1.9)),
                );
                let struck = among
                    .choose(rng)
                    .map(|set| vec![set.clone()])
                    .or_else(|| cast.choose(kind, rng));
                faults.extend(struck.map(|peers| fault(kind, peers, at, Some(length))));
                at += every.0.mul_f64(rng.random_range(0.1..1.9));
            }
        }
        faults.sort_by(|a, b| a.from_s.total_cmp(&b.from_s));
        faults
    }
}

/// Who is there to be struck.
struct Cast {
    present: Vec<String>,
    /// The one peer whose bytes may be destroyed. No store outlives the loss of every copy, and a
    /// write during a partition may have only two.
    victim: String,
    joined: usize,
}

impl Cast {
    fn new(present: Vec<String>, rng: &mut StdRng) -> Self {
        Self { victim: present.choose(rng).cloned().unwrap_or_default(), present, joined: 0 }
    }

    fn choose(&mut self, kind: FaultKind, rng: &mut StdRng) -> Option<Vec<String>> {
        let peers = match kind {
            FaultKind::Join => {
                self.joined += 1;
                vec![format!("joiner{}", self.joined)]
            }
            FaultKind::Leave | FaultKind::Destroy if self.present.len() <= FEWEST_PEERS => {
                return None;
            }
            _ if kind.destroys() => {
                vec![self.present.iter().find(|peer| **peer == self.victim)?.clone()]
            }
            FaultKind::Leave | FaultKind::Drain => vec![self.present.choose(rng)?.clone()],
            FaultKind::Partition | FaultKind::Stall => {
                let count = rng.random_range(1..=(self.present.len() / 2).max(1));
                self.present.iter().cloned().sample(rng, count)
            }
            _ if rng.random_bool(0.35) => vec!["leader".into()],
            _ => vec![self.present.choose(rng)?.clone()],
        };
        if matches!(kind, FaultKind::Leave | FaultKind::Destroy) {
            self.present.retain(|peer| !peers.contains(peer));
        }
        Some(peers)
    }
}
