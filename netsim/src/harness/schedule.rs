//! The faults that a scenario and a seed give.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::Scenario;
use super::scenario::{FaultKind, LEADER, MANAGERS, RandomFaults, TimedFault};

/// Random departures stop here, so that a target can still be met.
const FEWEST_PEERS: usize = 5;
const DAY_S: f64 = 86_400.0;
/// The ranges that random faults draw from. Strew is meant to work untuned up to their ends.
const SYNC_DELAYS_MS: RangeInclusive<u64> = 50..=1000;
const LINK_DELAYS_MS: RangeInclusive<u64> = 50..=400;
const LONGEST_STEP_DAYS: f64 = 20.0 * 365.0;

/// One fault, in seconds from the start.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Fault {
    pub kind: FaultKind,
    pub peers: Vec<String>,
    pub from_s: f64,
    pub until_s: f64,
    /// What a slow disk adds to each sync, or a slow link to each direction.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay_ms: Option<u64>,
    /// How far a clock steps ahead, or back if negative.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step_s: Option<i64>,
}

impl Fault {
    pub fn strikes(&self, peer: &str) -> bool {
        self.peers.iter().any(|name| name == peer)
    }

    pub(super) fn delay(&self) -> Duration {
        Duration::from_millis(self.delay_ms.unwrap_or(0))
    }

    /// Its kind, and its size if it has one.
    pub fn label(&self) -> String {
        match (self.delay_ms, self.step_s) {
            (Some(ms), _) => format!("{} ({ms} ms)", self.kind),
            (_, Some(seconds)) if (seconds.abs() as f64) < DAY_S => {
                format!("{} ({seconds:+} s)", self.kind)
            }
            (_, Some(seconds)) => format!("{} ({:+.1} days)", self.kind, seconds as f64 / DAY_S),
            _ => self.kind.to_string(),
        }
    }

    /// Only the kinds that have a size draw one, so the others' seeds give what they always gave.
    #[must_use]
    pub fn with_drawn_size(mut self, rng: &mut StdRng) -> Self {
        match self.kind {
            FaultKind::SlowDisk => self.delay_ms = Some(rng.random_range(SYNC_DELAYS_MS)),
            FaultKind::SlowLink => self.delay_ms = Some(rng.random_range(LINK_DELAYS_MS)),
            FaultKind::ClockStep => {
                // Even on a log scale, so that days are as likely as years.
                let seconds = (DAY_S * LONGEST_STEP_DAYS.powf(rng.random())) as i64;
                self.step_s = Some(if rng.random() { seconds } else { -seconds });
            }
            _ => {}
        }
        self
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:5.1} s to {:5.1} s: {} {}",
            self.from_s,
            self.until_s,
            self.label(),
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
        matches!(
            self,
            Self::LoseDisk | Self::TearDatabase | Self::FlipBytes | Self::Destroy | Self::Restore
        )
    }

    /// Whether its peers are down until it ends.
    pub fn keeps_down(self) -> bool {
        self.stops_gently()
            || matches!(
                self,
                Self::Kill
                    | Self::PowerCut
                    | Self::LoseDisk
                    | Self::TearDatabase
                    | Self::NewAddress
            )
    }

    /// Whether it asks its peers to stop, with SIGTERM.
    pub(super) fn stops_gently(self) -> bool {
        matches!(self, Self::Restart | Self::Upgrade)
    }

    /// Whether a peer that starts under it may refuse to run.
    pub(super) fn fails_writes(self) -> bool {
        matches!(self, Self::FailingDisk | Self::ReadOnlyDisk)
    }

    /// Whether it is carried out through a [`Machine`](crate::Machine).
    pub(super) fn needs_machine(self) -> bool {
        self.fails_writes() || matches!(self, Self::SlowDisk | Self::HungDisk | Self::ClockStep)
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
            Fault {
                kind,
                peers,
                from_s: at.as_secs_f64(),
                until_s: until.as_secs_f64(),
                delay_ms: None,
                step_s: None,
            }
        };
        let timed = |timed: &TimedFault| Fault {
            delay_ms: timed.delay.map(|delay| delay.0.as_millis() as u64),
            step_s: timed.by.map(|step| step.0),
            ..fault(timed.kind, timed.peers.clone(), timed.at.0, timed.lasting.map(|time| time.0))
        };
        let mut faults: Vec<_> = self.faults.iter().map(timed).collect();
        if let Some(RandomFaults { kinds, among, every, lasting }) = &self.random_faults {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut cast = Cast::new(self, rng);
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
                faults.extend(
                    struck.map(|peers| fault(kind, peers, at, Some(length)).with_drawn_size(rng)),
                );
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
    /// The peers that are still to be upgraded.
    old: Vec<String>,
}

impl Cast {
    fn new(scenario: &Scenario, rng: &mut StdRng) -> Self {
        let present: Vec<_> = scenario.founders().into_iter().map(|(name, _)| name).collect();
        let victim = present.choose(rng).cloned().unwrap_or_default();
        Self { victim, present, joined: 0, old: scenario.old_peers() }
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
            FaultKind::Upgrade => {
                self.old.retain(|peer| self.present.contains(peer));
                let chosen = (0..self.old.len()).choose(rng)?;
                vec![self.old.remove(chosen)]
            }
            FaultKind::PowerCut => vec!["*".into()],
            FaultKind::RestoreManagers => vec![MANAGERS.into()],
            FaultKind::SlowLink if rng.random() => vec![MANAGERS.into()],
            // A fleet shares its time source, and its batch of cards.
            FaultKind::ClockStep | FaultKind::SlowDisk if rng.random() => vec!["*".into()],
            FaultKind::ClockStep if rng.random() => {
                let count = rng.random_range(1..=self.present.len());
                self.present.iter().cloned().sample(rng, count)
            }
            FaultKind::Partition | FaultKind::Stall => {
                let count = rng.random_range(1..=(self.present.len() / 2).max(1));
                self.present.iter().cloned().sample(rng, count)
            }
            _ if rng.random_bool(0.35) => vec![LEADER.into()],
            _ => vec![self.present.choose(rng)?.clone()],
        };
        if matches!(kind, FaultKind::Leave | FaultKind::Destroy) {
            self.present.retain(|peer| !peers.contains(peer));
        }
        Some(peers)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;

    use super::*;

    fn drawn(kind: &str) -> Vec<Fault> {
        let text = format!(
            "duration = 100
            peers = [{{ name = 'p', count = 4 }}, {{ name = 'o', count = 3, release = 'old' }}]
            workload = [{{}}]
            random_faults = {{ kinds = ['{kind}'], every = 1, lasting = 1 }}"
        );
        Scenario::parse(&text, Path::new("")).unwrap().schedule(1)
    }

    #[test]
    fn clocks_step_both_ways_by_days_to_years() {
        let days: Vec<_> =
            drawn("clock-step").iter().map(|fault| fault.step_s.unwrap() / 86_400).collect();
        assert!(days.iter().all(|days| (1..=7300).contains(&days.abs())), "{days:?}");
        for range in [-7300..-365, -30..0, 1..30, 365..7300] {
            assert!(days.iter().any(|days| range.contains(days)), "none in {range:?}");
        }
    }

    #[test]
    fn clocks_step_alone_or_together() {
        let faults = drawn("clock-step");
        assert!(faults.iter().any(|fault| fault.peers == ["*"]));
        assert!(faults.iter().any(|fault| fault.peers.len() > 1));
        assert!(faults.iter().any(|fault| fault.peers == [LEADER]));
    }

    #[test]
    fn random_restores_all_strike_one_peer() {
        let struck: BTreeSet<_> = drawn("restore").into_iter().flat_map(|f| f.peers).collect();
        assert_eq!(struck.len(), 1, "{struck:?}");
    }

    #[test]
    fn each_old_peer_is_upgraded_once() {
        let mut struck: Vec<_> = drawn("upgrade").into_iter().flat_map(|f| f.peers).collect();
        struck.sort();
        assert_eq!(struck, ["o1", "o2", "o3"]);
    }
}
