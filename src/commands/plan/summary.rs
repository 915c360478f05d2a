//! What a plan comes to: overhead, fill and expected latency.

use serde::Serialize;
use strew_node::{Strategy, printable};
use strew_placement::{Availability, Peer};
use strew_protocol::Layout;

use super::site::{Object, Site};
use super::what_if::Outcome;
use crate::output::{self, bytes, count};

/// With no consumers named, this many peers at most stand for a reader anywhere.
const READERS: usize = 128;
const LISTED: usize = 20;

#[derive(Serialize)]
pub struct Summary {
    placed: u64,
    refused: u64,
    under_target: u64,
    /// How many of those cannot be read.
    unreadable: u64,
    object_bytes: f64,
    stored_bytes: f64,
    mean_fill: f64,
    greatest_fill: f64,
    fullest_peer: String,
    /// Those whose groups count for nothing.
    peers_lost: Vec<String>,
    /// To the nearest holders that suffice, weighted by popularity.
    read_ms: Option<f64>,
    /// From the producer to its farthest holder.
    write_ms: Option<f64>,
}

impl Summary {
    pub fn of(objects: &[Object], site: &Site) -> Self {
        let fleet = &site.fleet;
        let placed = || objects.iter().filter(|object| object.kept.is_ok());
        let first_parts =
            || placed().filter_map(|one| Some((&one.wanted, one.first_layout().ok()?)));
        let left: Vec<&Peer> =
            fleet.peers().iter().filter(|peer| peer.availability != Availability::Lost).collect();
        let anywhere: Vec<&Peer> =
            left.iter().copied().step_by(left.len().div_ceil(READERS).max(1)).collect();
        let reads = first_parts().filter_map(|(wanted, layout)| {
            let named: Vec<&Peer> =
                wanted.request.consumers.iter().filter_map(|&id| fleet.counted(id)).collect();
            let readers = if named.is_empty() { &anywhere } else { &named };
            let delays = readers
                .iter()
                .filter_map(|reader| Some((fleet.read_delay(layout, reader)?.into(), 1.0)));
            Some((mean(delays)?, wanted.popularity.unwrap_or(1.0)))
        });
        let writes = first_parts().filter_map(|(wanted, layout)| {
            let producer = fleet.counted(wanted.request.producer?)?;
            let holders = layout.holders().filter_map(|id| fleet.counted(id));
            let farthest = holders.map(|holder| fleet.delay(producer, holder)).fold(0.0, f32::max);
            Some((farthest.into(), 1.0))
        });
        let lost = site.members.iter().filter(|&(id, _)| fleet.counted(id).is_none());
        let fullest = left.iter().max_by(|a, b| a.fill().total_cmp(&b.fill()));
        Self {
            placed: placed().count() as u64,
            refused: (objects.len() - placed().count()) as u64,
            under_target: placed().filter(|object| object.is_under_target(site)).count() as u64,
            unreadable: placed().filter(|object| object.is_unreadable(site)).count() as u64,
            object_bytes: total(placed().map(|object| object.wanted.request.size)),
            stored_bytes: total(placed().map(|object| object.stored_bytes(site))),
            mean_fill: mean(left.iter().map(|peer| (peer.fill(), peer.capacity()))).unwrap_or(0.0),
            greatest_fill: fullest.map_or(0.0, |peer| peer.fill()),
            fullest_peer: fullest.map(|peer| site.name(peer.id).to_owned()).unwrap_or_default(),
            peers_lost: lost.map(|(_, member)| member.name.clone()).collect(),
            read_ms: mean(reads),
            write_ms: mean(writes),
        }
    }

    pub fn describe(
        &self,
        strategy: Strategy,
        outcome: Option<&Outcome>,
        objects: &[Object],
        site: &Site,
    ) -> String {
        let peers = site.members.all.len() - outcome.map_or(0, |outcome| outcome.added.len());
        let mut rows =
            vec![row("strategy", format!("{strategy}, on {}", count(peers as u64, "peer")))];
        let down = &outcome.map_or(self, |outcome| &outcome.before).peers_lost;
        if !down.is_empty() {
            rows.push(row("down", format!("{}, taken as lost", printable(&down.join(", ")))));
        }
        if let Some(outcome) = outcome {
            rows.extend(outcome.before.totals());
            rows.push(Vec::new());
            rows.extend(consequences(outcome));
        }
        rows.extend(self.totals());
        format!("{}{}", output::columns(rows), listing(objects, site))
    }

    fn totals(&self) -> [Vec<String>; 4] {
        let Self { placed, under_target, refused, .. } = self;
        let unreadable = match self.unreadable {
            0 => String::new(),
            objects => format!(" ({objects} UNREADABLE)"),
        };
        let [stored, held] = [self.stored_bytes, self.object_bytes].map(|size| bytes(size as u64));
        let overhead = self.stored_bytes / self.object_bytes.max(1.0);
        let [mean, most] = [self.mean_fill, self.greatest_fill].map(|fill| 100.0 * fill);
        let fullest = match &*printable(&self.fullest_peer) {
            "" => String::new(),
            name => format!("; the fullest is {name}, at {most:.1}%"),
        };
        let [read, write] = [self.read_ms, self.write_ms]
            .map(|ms| ms.map_or("-".into(), |ms| format!("{ms:.1} ms")));
        let objects = format!("{placed} placed, {under_target} of them under target{unreadable}");
        [
            row("objects", format!("{objects}; {refused} refused")),
            row("overhead", format!("{stored} stored for {held}: {overhead:.2} times")),
            row("fill", format!("{mean:.1}% on average{fullest}")),
            row("latency", format!("{read} expected for a read, {write} for a write")),
        ]
    }
}

fn row(label: &str, text: String) -> Vec<String> {
    vec![label.into(), text]
}

fn consequences(outcome: &Outcome) -> Vec<Vec<String>> {
    let lost = outcome.lost.iter().map(|name| format!("{} is lost", printable(name)));
    let added = outcome.added.iter().map(|name| format!("{} is added", printable(name)));
    let (changed, written) =
        (count(outcome.objects_changed, "object"), bytes(outcome.written_bytes));
    let mut rows = vec![
        row("what if", lost.chain(added).collect::<Vec<_>>().join(", ")),
        row(
            "work",
            format!("{changed} repaired, recoded, moved or let in, which writes {written}"),
        ),
    ];
    rows.extend(outcome.zones_stopped.iter().map(|zone| {
        row(
            "WARNING",
            format!("zone {zone} has no majority of managers, and stops. What follows is after `strew recover`"),
        )
    }));
    rows
}

/// The first objects, and the first that are in trouble wherever they come.
fn listing(objects: &[Object], site: &Site) -> String {
    if objects.is_empty() {
        return String::new();
    }
    let describe = |object: &Object| {
        let holders = |left: &Layout| {
            left.holders().map(|id| printable(site.name(id))).collect::<Vec<_>>().join(", ")
        };
        let mark = if object.is_under_target(site) { ", UNDER TARGET" } else { "" };
        let fate = match object.first_layout().map(|first| site.left_of(first)) {
            Err(refusal) => ["REFUSED".into(), "-".into(), refusal.cause()],
            Ok(left) if object.is_unreadable(site) => {
                ["UNREADABLE".into(), "-".into(), holders(&left)]
            }
            Ok(left) => [
                output::layout(left.need, left.fragments().into()),
                format!("{}{mark}", object.reliability(site)),
                holders(&left),
            ],
        };
        let named = [printable(&object.wanted.key).into_owned(), bytes(object.wanted.request.size)];
        named.into_iter().chain(fate).collect()
    };
    let is_in_trouble = |object: &&Object| object.kept.is_err() || object.is_under_target(site);
    let later = objects.iter().skip(LISTED).filter(is_in_trouble).take(LISTED / 4);
    let rows: Vec<Vec<String>> = objects.iter().take(LISTED).chain(later).map(describe).collect();
    let rest = match objects.len() - rows.len() {
        0 => String::new(),
        more => format!("\nand {more} more; --json lists them all"),
    };
    let head = ["KEY", "SIZE", "KEPT AS", "RELIABILITY", "HOLDERS"].map(String::from).to_vec();
    format!("\n\n{}{rest}", output::columns([head].into_iter().chain(rows)))
}

/// The sum of no floats is negative zero, so this begins from zero itself.
fn total(bytes: impl Iterator<Item = u64>) -> f64 {
    bytes.fold(0.0, |total, bytes| total + bytes as f64)
}

fn mean(weighted: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    let (sum, weights) = weighted.fold((0.0, 0.0), |(sum, weights), (value, weight)| {
        (sum + value * weight, weights + weight)
    });
    (weights > 0.0).then(|| sum / weights)
}
