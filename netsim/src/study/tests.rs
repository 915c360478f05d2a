//! A small version of each study.

use clap::Parser;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::model::queues::{Job, Leg, Queues};
use super::world::{gap, mean};
use super::{Estimate, Findings, Study, trace_files, traces};

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    study: Study,
}

fn study(line: &str) -> Findings {
    Line::parse_from(format!("study {line} --runs 2").split(' ')).study.run().unwrap()
}

impl Findings {
    fn percent(&self, what: &str) -> f64 {
        self.claims.iter().find(|claim| claim.what == what).unwrap().percent.mean
    }

    fn last(&self, figure: &str, series: &str) -> f64 {
        let figure = self.figures.iter().find(|found| found.measure.name == figure).unwrap();
        figure.points.iter().rfind(|point| point.series == series).unwrap().value.mean
    }
}

#[test]
fn the_same_seed_gives_the_same_files_and_another_does_not() {
    let files = |seed: u64| {
        let out = tempfile::tempdir().unwrap();
        study(&format!("sreekumar --hosts 30 --producers 5 --consumers 20 --seed {seed}"))
            .write(out.path())
            .unwrap();
        ["report.html", "report.json", "results.csv", "figure-1.svg"]
            .map(|name| std::fs::read(out.path().join(name)).unwrap())
    };
    let (first, other) = (files(1), files(2));
    assert!(first == files(1) && first.iter().zip(&other).all(|(first, other)| first != other));
}

#[test]
fn one_queue_waits_as_pollaczek_and_khinchine_say() {
    let (mut queues, rng, mut now) = (Queues::new(1), &mut StdRng::seed_from_u64(1), 0.0);
    for _ in 0..50_000 {
        now += gap(0.5, rng);
        queues.begin(now, [Leg { server: Some(0), there: 2.0, service: 1.0, back: 3.0 }]);
    }
    assert!((mean(queues.finish().into_iter().map(Job::seconds)) - 6.5).abs() < 0.03);
}

#[test]
fn intervals_are_students() {
    let margin = |values: &[f64]| Estimate::of(values).margin;
    assert!((margin(&[1.0, 3.0]) - 12.706).abs() < 1e-3);
    assert!((margin(&[0.0, 0.0, 0.0, 0.0, 0.0, 6.0]) - 2.571).abs() < 0.01);
}

#[test]
fn in_chens_setting_auto_stores_the_most_in_the_fewest_bytes() {
    let found = study("chen --zones 2 --terminals 20 --edges 1 --shrink 40 --full 1");
    assert!(found.percent("auto against the best baseline, blocks stored") > 50.0);
    assert!(
        found.last("Bytes stored for each byte", "auto")
            < 0.85 * found.last("Bytes stored for each byte", "drps")
    );
}

#[test]
fn in_lis_setting_delayed_sync_shortens_writes_and_hot_blocks_get_quicker() {
    let found = study("li --blocks 60 --minutes 8 --zipf 2 --writes 2");
    assert!(found.percent("write time under nsga2, delayed against full sync") < -12.0);
    let response = found.figures[0].series().remove(0).1;
    assert!(response[1].value.mean < response[0].value.mean / 2.0, "{response:?}");
}

#[test]
fn in_anglanos_setting_coding_beats_replicas_and_the_shortest_queues_beat_chance() {
    let found =
        study("anglano --nodes 130 --items 10 --redundancy 1,3 --groups 2 --requests 200 --rate 1");
    let jsq = |redundancy| {
        found.percent(&format!("Zipf, redundancy {redundancy}: JSQ against random reads"))
    };
    assert!(found.percent("Zipf, redundancy 1: coding against replicas") < -20.0);
    assert!(jsq(3) < jsq(1) - 10.0);
}

#[test]
fn in_huangs_setting_several_copies_beat_one_and_auto_keeps_up() {
    let found = study("huang --gateways 100 --consumers 5,50 --objects 5");
    assert!(found.percent("spread: multicopy against cloud") < -50.0);
    assert!(found.percent("spread: multicopy against the best single copy, at 50") < -2.0);
    let latency = |series| found.last("Overall latency of an object, spread", series);
    assert!(
        latency("auto") < 1.02 * latency("multicopy") && latency("auto") < 0.9 * latency("random")
    );
}

#[test]
fn in_sreekumars_setting_spatial_is_as_good_as_latency_based_and_ranks_fewer() {
    let found = study("sreekumar --hosts 200 --producers 20 --consumers 100");
    assert!(found.percent("200 hosts: spatial against latency-based, latency").abs() < 10.0);
    assert!(found.percent("200 hosts: spatial against distance-based, latency") < -20.0);
    assert!(found.percent("200 hosts: spatial against latency-based, hosts ranked") < -70.0);
}

#[test]
fn under_independent_faults_objects_are_as_available_as_stated() {
    let found = study("traces --peers 40 --objects 40 --nines 1.5");
    let percent = |rated| {
        found.percent(&format!(
            "auto at 1.5 nines, peers rated {rated}: unavailability against what was stated"
        ))
    };
    assert!(
        percent("by their record").abs() < 50.0 && percent("at the default") < -50.0,
        "{found}"
    );
}

#[test]
fn traces_are_read_as_typed_or_refused_with_the_cause() {
    assert_eq!(trace_files::matrix("0; 1.5\n\n2\t0\n").unwrap(), [[0.0, 1.5], [2.0, 0.0]]);
    assert!(trace_files::matrix("0 1,5\n2 0").unwrap_err().to_string().contains("row 1 has 3"));
    assert!(trace_files::matrix("0 1\nNaN 0").unwrap_err().to_string().contains("line 2"));
    let event = |(node, time, kind): (&str, u8, &str)| {
        format!(r#"{{"node_id":"{node}","event_time":{time},"event_type":"fault_{kind}"}}"#)
    };
    let events = [
        ("a", 0, "start"),
        ("a", 1, "start"),
        ("a", 2, "end"),
        ("b", 3, "start"),
        ("a", 4, "end"),
        ("b", 8, "end"),
    ];
    let outages = trace_files::faults(&format!("[{}]", events.map(event).join(","))).unwrap();
    assert_eq!([1, 2].map(|at_once| traces::downtime(&outages, at_once, 0.0..1.0)), [1.0, 0.125]);
}
