//! Reads traces of latency and of faults.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use strew_node::{Error, Result, printable};

use crate::input::{read_text, require};

const MAX_PEERS: usize = 2000;

/// When one machine was down, in order, and with no overlap.
pub type Outages = Vec<Range<f64>>;

#[derive(Deserialize)]
struct Event {
    node_id: serde_json::Value,
    event_time: f64,
    event_type: Kind,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Kind {
    FaultStart,
    FaultEnd,
}

pub fn load<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    read_text(path).and_then(|text| parse(&text)).map_err(|error| {
        error.context(format!("cannot use {}", printable(&path.to_string_lossy())))
    })
}

/// A square of milliseconds, parted by tabs, spaces, commas or semicolons.
pub fn matrix(text: &str) -> Result<Vec<Vec<f32>>> {
    let row = |(line, number): (&str, usize)| {
        let ms = |cell: &str| {
            cell.trim_matches('"').parse().ok().filter(|ms| (0.0..1e9).contains(ms)).ok_or_else(
                || {
                    let shown: String = cell.chars().take(20).collect();
                    Error::invalid(format!(
                        "line {number} has \"{}\", which is not a number of milliseconds",
                        printable(&shown)
                    ))
                },
            )
        };
        line.split(['\t', ' ', ',', ';'])
            .filter(|cell| !cell.is_empty())
            .map(ms)
            .collect::<Result<Vec<f32>>>()
    };
    let rows = text
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty())
        .map(row)
        .collect::<Result<Vec<_>>>()?;
    require((2..=MAX_PEERS).contains(&rows.len()), format!("it must have 2 to {MAX_PEERS} rows"))?;
    match rows.iter().position(|row| row.len() != rows.len()) {
        Some(at) => Err(Error::invalid(format!(
            "it has {} rows, but row {} has {} numbers",
            rows.len(),
            at + 1,
            rows[at].len()
        ))
        .note("write decimals with a dot")),
        None => Ok(rows),
    }
}

/// A JSON list of events. Gives each machine's outages, with the trace's length taken as 1.
pub fn faults(text: &str) -> Result<Vec<Outages>> {
    let mut events: Vec<Event> = serde_json::from_str(text).map_err(|error| {
Error::invalid(printable(&error.to_string())).note("give a list of objects with node_id, event_time and event_type, which is fault_start or fault_end")
})?;
    events.sort_by(|a, b| a.event_time.total_cmp(&b.event_time));
    let (first, last) = events
        .first()
        .zip(events.last())
        .map_or((0.0, 0.0), |(first, last)| (first.event_time, last.event_time));
    require((last - first).is_normal(), "it needs events at two times at least")?;
    let mut machines = BTreeMap::<String, (u32, Outages)>::new();
    for event in events {
        let (now, (open, outages)) = (
            (event.event_time - first) / (last - first),
            machines.entry(event.node_id.to_string()).or_default(),
        );
        match (event.event_type, *open, outages.last_mut()) {
            (Kind::FaultStart, 0, _) => {
                outages.push(now..1.0);
                *open = 1;
            }
            (Kind::FaultStart, ..) => *open += 1,
            (Kind::FaultEnd, 1, Some(outage)) => (outage.end, *open) = (now, 0),
            (Kind::FaultEnd, ..) => *open = open.saturating_sub(1),
        }
    }
    Ok(machines.into_values().map(|(_, outages)| outages).collect())
}
