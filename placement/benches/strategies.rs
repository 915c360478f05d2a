//! How `auto` compares, and what a decision costs.
//!
//! `cargo bench -p strew-placement [-- MATRIX]`, where `MATRIX` is a file of round trips in
//! milliseconds, one row a line. It exits with 1 if a figure misses its goal.

#![allow(clippy::unwrap_used, reason = "a benchmark fails by panicking")]

#[path = "../tests/support/mod.rs"]
mod support;

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use strew_placement::{Delays, Fleet, Peer, Request, place};
use strew_protocol::{Location, PeerId, Reliability, Strategy};
use support::{
    Fog, bytes_before_refusal, clustered, exhaustive, lower_bound, mapped, measured,
    reads_from_anywhere,
};

fn main() -> ExitCode {
    let mut missed = false;
    let mut line = |text: String, met: bool| {
        missed |= !met;
        println!("{text}{}", if met { "" } else { "  MISSED" });
    };
    for (name, in_pairs, goal) in [("a ring", false, 1.01), ("pairs", true, 1.02)] {
        let fog = Fog::new(1000, in_pairs);
        for consumers in [1, 5, 15, 30, 50] {
            let (yardstick, least): (_, fn(&_) -> f64) =
                if consumers <= 5 { ("optimum", exhaustive) } else { ("lower bound", lower_bound) };
            let [auto, multicopy] = [Strategy::Auto, Strategy::Multicopy]
                .map(|strategy| fog.cost_ratio(strategy, consumers, 40, least));
            line(
                format!(
                    "fog, regions in {name}, {consumers} consumers: cost over the {yardstick}: auto {auto:.4}, multicopy {multicopy:.4}"
                ),
                auto <= goal,
            );
        }
    }

    let [auto, drps] = [Strategy::Auto, Strategy::Drps]
        .map(|strategy| bytes_before_refusal(strategy, 200, 16, 1) as f64);
    line(
        format!(
            "user bytes before the first refusal: auto {:.0} GB, drps {:.0} GB: {:.2} times",
            auto / 1e9,
            drps / 1e9,
            auto / drps
        ),
        auto >= 1.8 * drps,
    );

    let row = |text: &str| text.split_whitespace().map(|ms| ms.parse().unwrap()).collect();
    let file = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let given = file.map(|file| {
        (
            "the given matrix",
            measured(&std::fs::read_to_string(file).unwrap().lines().map(row).collect::<Vec<_>>()),
        )
    });
    for (name, fleet) in [("a made-up matrix", clustered(300))].into_iter().chain(given) {
        let [random, auto, space] = [Strategy::Random, Strategy::Auto, Strategy::VirtualSpace]
            .map(|strategy| reads_from_anywhere(&fleet, strategy, 2000));
        for (strategy, (ms, fullest), is_bound) in
            [("random", random, false), ("virtual-space", space, false), ("auto", auto, true)]
        {
            let text = format!(
                "4+2 reads on {name}: {strategy} {ms:.0} ms, {:.2} of random; fullest peer {fullest:.2} times the mean",
                ms / random.0
            );
            line(text, !is_bound || ms <= 0.8 * random.0 && fullest <= 2.0);
        }
    }

    let (small, large) = (scattered(500), scattered(5000));
    for (what, size, consumers) in
        [("small object, 5 consumers", 1 << 10, 5), ("coded object", 16 << 20, 0)]
    {
        let [few, many] =
            [&small, &large].map(|fleet| decision_us(fleet, Strategy::Auto, size, consumers));
        line(
            format!(
                "auto, {what}: {few:.0} µs among 500 peers, {many:.0} µs among 5,000: {:.2} times",
                many / few
            ),
            many <= 3.0 * few,
        );
    }
    let [spatial, latency] = [Strategy::Spatial, Strategy::Latency]
        .map(|strategy| decision_us(&large, strategy, 1 << 10, 5));
    line(
        format!(
            "among 5,000 peers: spatial {spatial:.0} µs, latency {latency:.0} µs: {:.1} times",
            latency / spatial
        ),
        latency >= 5.0 * spatial,
    );
    ExitCode::from(u8::from(missed))
}

/// Unequal peers, all over a continent.
fn scattered(count: u64) -> Fleet {
    let rng = &mut StdRng::seed_from_u64(count);
    let peer = |id| Peer {
        reliability: Reliability::clamped(rng.random_range(0.85..0.99)),
        ..Peer::new(PeerId(id), rng.random_range(8 << 30..64 << 30))
    };
    let peers = (0..count).map(peer).collect();
    mapped(
        peers,
        Delays::from_locations(
            (0..count)
                .map(|_| {
                    Location::new(rng.random_range(35.0..60.0), rng.random_range(-10.0..30.0)).ok()
                })
                .collect(),
        ),
    )
}

/// The mean time of a decision, as the fleet fills.
fn decision_us(fleet: &Fleet, strategy: Strategy, size: u64, consumers: usize) -> f64 {
    let (mut fleet, rng) = (fleet.clone(), &mut StdRng::seed_from_u64(0));
    let (began, mut decisions) = (Instant::now(), 0);
    while began.elapsed() < Duration::from_secs(1) {
        let mut anyone = || PeerId(rng.random_range(..fleet.peers().len() as u64));
        let request = Request {
            size,
            strategy,
            producer: Some(anyone()),
            consumers: (0..consumers).map(|_| anyone()).collect(),
            ..Request::default()
        };
        let layout = black_box(place(&request, &fleet, rng)).unwrap().layout;
        fleet.charge(&request, &layout);
        decisions += 1;
    }
    began.elapsed().as_secs_f64() * 1e6 / f64::from(decisions)
}
