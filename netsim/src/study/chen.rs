//! Chen et al., "A Data Replication Placement Strategy for the Distributed Storage System in
//! Cloud-Edge-Terminal Orchestrated Computing Environments".

use rand::RngExt;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;
use std::collections::BTreeSet;
use strew_node::Result;
use strew_placement::{Delays, Fleet, Peer, Request, at_least, place, stored_bytes};
use strew_protocol::{Fragments, Layout, PeerId, Policy, Reliability, Role, Share, Strategy};

use super::case::{self, Case, MANAGERS, Metric, Object, Site, Workload};
use super::findings::Notes;
use super::model::queues::{Job, Leg, Queues};
use super::world::{GB, MB, fleet, gap, id, mean, normal, number};
use super::{Experiment, within};

const TARGETS: [f64; 5] = [0.9, 0.93, 0.95, 0.99, 0.999];
const SIZES_MB: [u64; 10] = [10, 10, 10, 10, 10, 30, 30, 30, 50, 50];
const BLOCKS_AN_HOUR: f64 = 1.0;

#[derive(Debug, clap::Args, Serialize)]
pub struct Chen {
    /// Managing edge nodes. Each has a zone
    #[arg(long, default_value_t = 20, value_parser = within(1_usize, 128))]
    zones: usize,
    /// Edge nodes in each zone, the managing one included
    #[arg(long, default_value_t = 5, value_parser = within(1_usize, 100))]
    edges: usize,
    /// Terminals in each zone
    #[arg(long, default_value_t = 200, value_parser = within(16_usize, 1000))]
    terminals: usize,
    /// Divides every device's room, so that the fleet fills sooner
    #[arg(long, default_value_t = 30, value_parser = within(1_u64, 100))]
    shrink: u64,
    /// It ends once this many devices are full. It also reports on the first, where the paper ends
    #[arg(long, default_value_t = 40, value_parser = within(1_usize, 10_000))]
    full: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Ours(Strategy),
    Random,
    Dcaba,
    Clb,
}

#[derive(Clone)]
struct City {
    zones: Vec<Fleet>,
    /// Each device's bytes a second to its zone's managing node.
    rates: Vec<f64>,
    /// Where each zone lies, on a square with sides of 1.
    places: Vec<[f64; 2]>,
}

/// What a method had done when some number of devices were full.
#[derive(Default, Clone)]
struct Tally {
    blocks: f64,
    copies: f64,
    unreliable: f64,
    delay_s: f64,
    fill: f64,
    /// The fullest device's fill, over the mean.
    fullest: f64,
}

/// One zone, whose blocks are a twentieth as large and whose devices have a 1,200th of the room.
pub fn case(peers: usize, rng: &mut StdRng) -> Case {
    const BLOCKS_A_SECOND: f64 = 0.025;
    let terminals = peers - MANAGERS;
    let chen = Chen { zones: 1, edges: MANAGERS, terminals, shrink: 1200, full: 1 };
    let devices = chen.city(rng).zones.remove(0).peers().to_vec();
    let mut room: f64 = devices.iter().map(Peer::capacity).sum();
    let mut blocks = Vec::new();
    let mut at = 0.0;
    while room > 0.0 {
        at += gap(BLOCKS_A_SECOND * terminals as f64, rng);
        let (target, size) = block(rng);
        let (producer, policy) = (rng.random_range(..terminals), Policy::Reliability(target));
        blocks.push(Object { at, producer, size: size / 20, policy, group: 1 });
        room -= (size / 20) as f64;
    }
    let fleet = fleet(devices, Delays::from_locations(vec![None; peers]));
    Case {
        site: Site { limits_receiving: true, ..Site::new(fleet, terminals..peers) },
        workload: Workload::Filling(blocks),
        methods: [Strategy::Auto, Strategy::Drps, Strategy::Random].map(case::Method::of).to_vec(),
        measure: Metric::HeldAtFirstFull,
    }
}

/// A block's target and size.
fn block(rng: &mut StdRng) -> (Reliability, u64) {
    let target = Reliability::clamped(TARGETS[rng.random_range(..TARGETS.len())]);
    (target, SIZES_MB[rng.random_range(..SIZES_MB.len())] * MB)
}

impl Experiment for Chen {
    const NAME: &str = "chen";
    const TITLE: &str = "Chen et al.: replicas by reliability";
    const METHOD: &str = "Terminals make blocks of 10 to 50 MB with targets from 0.9 to 0.999, until some devices are full. \
        Delay is the time until every holder has its share, over the producer's radio, the cable and the holder's radio. \
        A block is unreliable if three copies' worth of its layout miss its target. The baselines keep the producer's \
        copy, and add replicas until the target is met. ACO is left out, since the paper does not define it. \
        Assumed: radios of 23 dBm, and edge nodes of 64 GB at 0.95.";
    const RUNS: usize = 4;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let (city, seed) = (self.city(rng), rng.random());
        let methods = [
            ("auto", Method::Ours(Strategy::Auto)),
            ("drps", Method::Ours(Strategy::Drps)),
            ("random", Method::Ours(Strategy::Random)),
            ("random replicas", Method::Random),
            ("DCABA", Method::Dcaba),
            ("CLB", Method::Clb),
        ];
        let tallies = methods.map(|(name, method)| {
            (name, self.fill(city.clone(), method, &mut StdRng::seed_from_u64(seed)))
        });
        report("", &tallies.each_ref().map(|(name, [_, last])| (*name, last)), notes);
        let at_first = tallies.each_ref().map(|(name, [first, _])| (*name, first));
        report(", at the first full device", &at_first, notes);
        Ok(())
    }
}

/// `when` ends each name.
fn report(when: &str, tallies: &[(&str, &Tally); 6], notes: &mut Notes) {
    for (name, tally) in tallies {
        let mut bar =
            |what: &str, unit, value| notes.bar(&format!("{what}{when}"), unit, name, value);
        bar("Blocks stored until the first devices are full", "blocks", tally.blocks);
        bar("Room used by then", "%", 100.0 * tally.fill);
        bar("Bytes stored for each byte", "copies", tally.copies / tally.blocks);
        bar("Delay of a write", "s", tally.delay_s);
        bar(
            "Blocks that three copies leave under target",
            "%",
            100.0 * tally.unreliable / tally.blocks,
        );
        bar(Metric::Fullest.label().0, "times", tally.fullest);
    }
    type Claim = (&'static str, &'static str, fn(&Tally) -> f64, fn(f64, f64) -> f64);
    let claims: [Claim; 5] = [
        ("delay", "−39.9%", |tally| tally.delay_s, f64::min),
        ("replicas placed", "+43.3%", |tally| tally.copies, f64::max),
        ("utilisation", "+27.5%", |tally| tally.fill, f64::max),
        ("unreliable blocks", "−82%", |tally| tally.unreliable / tally.blocks, f64::min),
        ("blocks stored", "", |tally| tally.blocks, f64::max),
    ];
    let [(_, auto), (_, drps), _, baselines @ ..] = tallies;
    for (what, paper, measure, better) in claims {
        let best = baselines.iter().map(|(_, tally)| measure(tally)).fold(f64::NAN, better);
        let against = format!("against the best baseline, {what}{when}");
        notes.claim(format!("drps {against}"), paper, measure(drps), best);
        notes.claim(format!("auto {against}"), "", measure(auto), best);
    }
}

impl Chen {
    fn width(&self) -> usize {
        self.terminals + self.edges
    }

    fn city(&self, rng: &mut StdRng) -> City {
        let device = |at: usize| {
            let (role, room, reliability, rate) = match at % self.width() < self.terminals {
                true => (
                    Role::Terminal,
                    rng.random_range(8 * GB..64 * GB),
                    normal(0.9, 0.04, rng).min(0.999),
                    radio_rate(rng),
                ),
                false => (Role::Edge, 64 * GB, 0.95, rng.random_range(100e6..200e6)),
            };
            Peer {
                role,
                reliability: Reliability::clamped(reliability),
                bandwidth: Some(rate as u64),
                ..Peer::new(id(at), room / self.shrink)
            }
        };
        let devices: Vec<Peer> = (0..self.zones * self.width()).map(device).collect();
        City {
            zones: devices
                .chunks(self.width())
                .map(|zone| zone.iter().cloned().collect())
                .collect(),
            rates: devices.iter().map(|device| device.bandwidth.unwrap_or(1) as f64).collect(),
            places: (0..self.zones).map(|_| rng.random()).collect(),
        }
    }

    /// Gives the tally at the first full device, and at the last.
    fn fill(&self, mut city: City, method: Method, rng: &mut StdRng) -> [Tally; 2] {
        let mut at_first = None;
        let (mut tally, mut queues, mut now) =
            (Tally::default(), Queues::new(city.rates.len()), 0.0);
        let (mut fills, mut full) = (vec![0.0; self.zones], BTreeSet::new());
        while full.len() < self.full {
            now += gap(BLOCKS_AN_HOUR / 3600.0 * city.rates.len() as f64, rng);
            let home = rng.random_range(..self.zones);
            let producer = id(home * self.width() + rng.random_range(..self.terminals));
            let (target, size) = block(rng);
            let mut request = Request {
                size,
                policy: Policy::Reliability(target),
                producer: Some(producer),
                ..Request::default()
            };
            let layout = if let Method::Ours(strategy) = method {
                request.strategy = strategy;
                let Ok(plan) = place(&request, &city.zones[home], rng) else { break };
                plan.layout
            } else {
                let Some(layout) =
                    city.replicate(producer, target, city.choice_of(method, home, &fills), rng)
                else {
                    break;
                };
                layout
            };
            // Writers are no limit here, so none is booked.
            request.producer = None;
            for &share in &layout.shares {
                let (zone, alone) =
                    (city.zone_of(share.holder), Layout { need: layout.need, shares: vec![share] });
                city.zones[zone].charge(&request, &alone);
                fills[zone] +=
                    stored_bytes(&alone, size) as f64 / city.device(share.holder).capacity();
                full.extend(Some(share.holder).filter(|&holder| !city.has_room(holder)));
            }
            let copies = stored_bytes(&layout, size) as f64 / size as f64;
            let within_three = layout.holders().take(3 * usize::from(layout.need));
            let reached = at_least(
                layout.need.into(),
                within_three.map(|holder| (city.device(holder).reliability.get(), 1)),
            );
            (tally.blocks, tally.copies) = (tally.blocks + 1.0, tally.copies + copies);
            tally.unreliable += f64::from(!reached.meets(target));
            let bytes = size as f64 / f64::from(layout.need);
            queues.begin(
                now,
                layout
                    .holders()
                    .filter(|&holder| holder != producer)
                    .map(|holder| city.leg(producer, holder, bytes)),
            );
            if at_first.is_none() && !full.is_empty() {
                at_first = Some(city.with_fills(tally.clone()));
            }
        }
        let writes = queues.finish();
        let at_last = city.with_fills(tally);
        [at_first.unwrap_or(at_last.clone()), at_last].map(|tally| {
            let delays = writes.iter().take(tally.blocks as usize).copied().map(Job::seconds);
            Tally { delay_s: mean(delays), ..tally }
        })
    }
}

impl City {
    fn with_fills(&self, tally: Tally) -> Tally {
        let devices = || self.zones.iter().flat_map(Fleet::peers);
        let fill =
            mean(devices().map(|device| device.used as f64)) / mean(devices().map(Peer::capacity));
        Tally { fill, fullest: devices().map(Peer::fill).fold(0.0, f64::max) / fill, ..tally }
    }

    fn width(&self) -> usize {
        self.rates.len() / self.zones.len()
    }

    fn zone_of(&self, device: PeerId) -> usize {
        number(device) / self.width()
    }

    fn device(&self, device: PeerId) -> &Peer {
        &self.zones[self.zone_of(device)].peers()[number(device) % self.width()]
    }

    /// From 20 to 200 ms, by distance.
    fn cable_s(&self, from: usize, to: usize) -> f64 {
        let ([ax, ay], [bx, by]) = (self.places[from], self.places[to]);
        if from == to { 0.0 } else { 0.02 + 0.18 * (ax - bx).hypot(ay - by) / 2_f64.sqrt() }
    }

    /// The zones that a baseline draws devices from.
    fn choice_of(&self, method: Method, home: usize, fills: &[f64]) -> Vec<usize> {
        let mut zones: Vec<usize> = (0..self.zones.len()).collect();
        let (score, kept): (&dyn Fn(usize) -> f64, _) = match method {
            Method::Dcaba => (&|zone| fills[zone], 1),
            Method::Clb => (&|zone| self.cable_s(home, zone), 3),
            _ => return zones,
        };
        zones.sort_by(|&a, &b| score(a).total_cmp(&score(b)));
        zones.truncate(kept);
        zones
    }

    fn has_room(&self, device: PeerId) -> bool {
        self.device(device).room >= 50 * MB
    }

    fn replicate(
        &self,
        producer: PeerId,
        target: Reliability,
        zones: Vec<usize>,
        rng: &mut StdRng,
    ) -> Option<Layout> {
        let draw = || {
            id(zones[rng.random_range(..zones.len())] * self.width()
                + rng.random_range(..self.width()))
        };
        let mut drawn = std::iter::once(producer).chain(std::iter::repeat_with(draw)).take(1000);
        let mut holders = Vec::new();
        while !at_least(1, holders.iter().map(|&holder| (self.device(holder).reliability.get(), 1)))
            .meets(target)
        {
            holders
                .push(drawn.find(|&device| self.has_room(device) && !holders.contains(&device))?);
        }
        Some(Layout {
            need: 1,
            shares: holders
                .into_iter()
                .map(|holder| Share { holder, fragments: Fragments::whole(1) })
                .collect(),
        })
    }

    fn leg(&self, producer: PeerId, holder: PeerId, bytes: f64) -> Leg {
        let back = self.cable_s(self.zone_of(producer), self.zone_of(holder))
            + bytes / self.rates[number(holder)];
        Leg {
            server: Some(number(producer)),
            there: 0.0,
            service: bytes / self.rates[number(producer)],
            back,
        }
    }
}

/// Shannon's rate over 2 MHz with the paper's path loss, in bytes a second. A link under 0 dB is taken for one at 0.
fn radio_rate(rng: &mut StdRng) -> f64 {
    const POWER_OVER_NOISE_DB: f64 = 23.0 + 111.0;
    let loss_db = 140.7 + 36.7 * rng.random_range(0.02..0.4_f64).log10() + normal(0.0, 8.0, rng);
    2e6 * (1.0 + 10_f64.powf((POWER_OVER_NOISE_DB - loss_db).max(0.0) / 10.0)).log2() / 8.0
}
