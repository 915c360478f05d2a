//! What a plan comes to: overhead, fill and expected latency.

use serde::Serialize;
use strew_node::{Strategy, printable};
use strew_placement::{Fleet, Peer, Plan, layout_reliability, stored_bytes};

use super::Placed;
use crate::output::{self, bytes, count};

/// With no consumers named, this many peers at most stand for a reader anywhere.
const READERS: usize = 128;
const LISTED: usize = 20;

#[derive(Serialize)]
pub struct Summary {
    placed: u64,
    refused: u64,
    under_target: u64,
    object_bytes: f64,
    stored_bytes: f64,
    mean_fill: f64,
    greatest_fill: f64,
    fullest_peer: String,
    /// To the nearest holders that suffice, weighted by popularity.
    read_ms: Option<f64>,
    /// From the producer to its farthest holder.
    write_ms: Option<f64>,
}

impl Summary {
    pub fn of(placed: &[Placed], fleet: &Fleet, names: &[String]) -> Self {
        let plans = || {
            placed.iter().filter_map(|placed| Some((&placed.wanted, placed.plan.as_ref().ok()?)))
        };
        let anywhere: Vec<&Peer> =
            fleet.peers().iter().step_by(fleet.peers().len().div_ceil(READERS)).collect();
        let reads = plans().filter_map(|(wanted, plan)| {
            let named: Vec<&Peer> =
                wanted.request.consumers.iter().filter_map(|&id| fleet.get(id)).collect();
            let readers = if named.is_empty() { &anywhere } else { &named };
            let delays = readers
                .iter()
                .filter_map(|reader| Some((fleet.read_delay(&plan.layout, reader)?.into(), 1.0)));
            Some((mean(delays)?, wanted.popularity.unwrap_or(1.0)))
        });
        let writes = plans().filter_map(|(wanted, plan)| {
            let producer = fleet.get(wanted.request.producer?)?;
            Some((
                plan.layout
                    .holders()
                    .filter_map(|id| fleet.get(id))
                    .map(|holder| fleet.delay(producer, holder))
                    .fold(0.0, f32::max)
                    .into(),
                1.0,
            ))
        });
        let fullest = fleet.peers().iter().max_by(|a, b| a.fill().total_cmp(&b.fill()));
        Self {
            placed: plans().count() as u64,
            refused: (placed.len() - plans().count()) as u64,
            under_target: plans().filter(|(_, plan)| plan.short).count() as u64,
            object_bytes: plans().map(|(wanted, _)| wanted.request.size as f64).sum(),
            stored_bytes: plans()
                .map(|(wanted, plan)| stored_bytes(&plan.layout, wanted.request.size) as f64)
                .sum(),
            mean_fill: mean(fleet.peers().iter().map(|peer| (peer.fill(), peer.capacity())))
                .unwrap_or(0.0),
            greatest_fill: fullest.map_or(0.0, Peer::fill),
            fullest_peer: fullest.map(|peer| names[peer.id.0 as usize].clone()).unwrap_or_default(),
            read_ms: mean(reads),
            write_ms: mean(writes),
        }
    }

    pub fn describe(
        &self,
        strategy: Strategy,
        placed: &[Placed],
        fleet: &Fleet,
        names: &[String],
    ) -> String {
        let ms = |ms: Option<f64>| ms.map_or("-".into(), |ms| format!("{ms:.1} ms"));
        let overhead = self.stored_bytes / self.object_bytes.max(1.0);
        let totals = [
            ("strategy", format!("{strategy}, on {}", count(names.len() as u64, "peer"))),
            (
                "objects",
                format!(
                    "{} placed, {} of them under target; {} refused",
                    self.placed, self.under_target, self.refused
                ),
            ),
            (
                "overhead",
                format!(
                    "{} stored for {}: {overhead:.2} times",
                    bytes(self.stored_bytes as u64),
                    bytes(self.object_bytes as u64)
                ),
            ),
            (
                "fill",
                format!(
                    "{:.1}% on average; the fullest is {}, at {:.1}%",
                    100.0 * self.mean_fill,
                    printable(&self.fullest_peer),
                    100.0 * self.greatest_fill
                ),
            ),
            (
                "latency",
                format!(
                    "{} expected for a read, {} for a write",
                    ms(self.read_ms),
                    ms(self.write_ms)
                ),
            ),
        ];
        let row = |Placed { wanted, plan }: &Placed| {
            let fate = match plan {
                Ok(Plan { layout, .. }) => {
                    let holders: Vec<_> =
                        layout.holders().map(|id| printable(&names[id.0 as usize])).collect();
                    [
                        output::layout(layout.need, layout.fragments().into()),
                        layout_reliability(layout, fleet).to_string(),
                        holders.join(", "),
                    ]
                }
                Err(refusal) => ["REFUSED".into(), "-".into(), refusal.cause()],
            };
            [printable(&wanted.key).into_owned(), bytes(wanted.request.size)]
                .into_iter()
                .chain(fate)
                .collect()
        };
        // The first refusals are shown wherever they come.
        let later_refusals =
            placed.iter().skip(LISTED).filter(|placed| placed.plan.is_err()).take(LISTED / 4);
        let rows: Vec<Vec<String>> =
            placed.iter().take(LISTED).chain(later_refusals).map(row).collect();
        let rest = if rows.len() < placed.len() {
            format!("\nand {} more; --json lists them all", placed.len() - rows.len())
        } else {
            String::new()
        };
        let head = ["KEY", "SIZE", "KEPT AS", "RELIABILITY", "HOLDERS"].map(String::from).to_vec();
        format!(
            "{}\n\n{}{rest}",
            output::columns(totals.map(|(label, value)| vec![label.into(), value])),
            output::columns([head].into_iter().chain(rows))
        )
    }
}

fn mean(weighted: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    let (sum, weights) = weighted.fold((0.0, 0.0), |(sum, weights), (value, weight)| {
        (sum + value * weight, weights + weight)
    });
    (weights > 0.0).then(|| sum / weights)
}
