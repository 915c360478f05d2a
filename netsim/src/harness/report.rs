//! Writes a run's files.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use plotters::coord::ranged1d::{AsRangedCoord, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use strew_node::{Error, Result};

use super::outcome::{Figures, Sample};
use super::{Action, Operation, Outcome};
use crate::html::{document, escape, swatch, table};

const SIZE: (u32, u32) = (1000, 280);
/// More dots than this only make the file larger.
const MAX_DOTS: usize = 4000;
const READS: RGBColor = RGBColor(31, 119, 180);
const WRITES: RGBColor = RGBColor(44, 160, 44);
const TROUBLE: RGBColor = RGBColor(214, 39, 40);

type Drawn = std::result::Result<(), Box<dyn std::error::Error>>;

pub fn write(out: &Path, outcome: &Outcome, history: &[Operation]) -> Result<()> {
    let lines =
        history.iter().map(|operation| serde_json::to_string(operation).map(|line| line + "\n"));
    fs::write(
        out.join("history.jsonl"),
        lines.collect::<serde_json::Result<String>>().map_err(Error::other)?,
    )?;
    fs::write(
        out.join("report.json"),
        serde_json::to_string_pretty(outcome).map_err(Error::other)?,
    )?;
    Ok(fs::write(out.join("report.html"), page(outcome, history)?)?)
}

fn page(outcome: &Outcome, history: &[Operation]) -> Result<String> {
    let title = if outcome.title.is_empty() { "Strew under faults" } else { &outcome.title };
    let violations: String = outcome
        .violations
        .iter()
        .map(|violation| format!("<li class=failed>{}</li>", escape(&violation.to_string())))
        .collect();
    let figures = |name: &str, kind: &str, all: &Figures| {
        let ms = |time: Option<f64>| time.map_or("-".into(), |time| format!("{time:.1} ms"));
        vec![
            name.into(),
            kind.into(),
            all.answered.to_string(),
            all.failed.to_string(),
            all.unknown.to_string(),
            ms(all.median_ms),
            ms(all.p99_ms),
        ]
    };
    let workloads = outcome.workloads.iter().flat_map(|all| {
        [figures(&all.name, "reads", &all.reads), figures(&all.name, "writes", &all.writes)]
    });
    let faults = outcome.faults.iter().zip(1..).map(|(fault, number): (_, u32)| {
        vec![
            number.to_string(),
            format!("{:.1} s", fault.from_s),
            format!("{:.1} s", fault.until_s),
            fault.label(),
            fault.peers.join(", "),
        ]
    });
    let mib = |bytes: u64| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20));
    let peers = outcome.peers.iter().map(|peer| {
        vec![
            peer.name.clone(),
            mib(peer.sent_bytes.values().sum()),
            peer.peak_memory_bytes.map_or("-".into(), mib),
        ]
    });
    let names: BTreeSet<&String> =
        outcome.samples.iter().flat_map(|sample| sample.used_bytes.keys()).collect();
    let key: String = names
        .iter()
        .enumerate()
        .map(|(at, name)| swatch(Palette99::pick(at).rgb(), name))
        .collect();
    let body = format!(
        "<p>{}; seed {}.<br><strong class={}>{}</strong></p><ul>{violations}</ul>{}\
        <h2>Latency</h2><p>{}{}{} Shaded bands are faults, numbered as in the table below. The calm phase begins at the black line.</p>{}\
        <h2>Objects under target</h2><p>A gap means that no leader answered.</p>{}\
        <h2>Bytes on each peer</h2><p>{key}<br>At the end every object is deleted, to show that no space has leaked.</p>{}\
        <h2>Faults</h2>{}<h2>Peers</h2>{}",
        escape(&outcome.summary),
        outcome.seed,
        if outcome.passed { "passed" } else { "failed" },
        outcome.headline(),
        table(
            &["Workload", "", "Answered", "Failed", "Unknown", "Median", "99th percentile"],
            workloads
        ),
        swatch(READS.rgb(), "reads"),
        swatch(WRITES.rgb(), "writes"),
        swatch(TROUBLE.rgb(), "failed or unknown"),
        latency(outcome, history)?,
        lines(
            outcome,
            "objects",
            &[(TROUBLE.to_rgba(), &|sample| Some(sample.under_target as f64))]
        )?,
        used_bytes(outcome, &names)?,
        table(&["", "From", "Until", "Kind", "Peers"], faults),
        table(&["Peer", "Sent", "Peak memory"], peers)
    );
    Ok(document(title, &body))
}

fn latency(outcome: &Outcome, history: &[Operation]) -> Result<String> {
    let step = history.len().div_ceil(MAX_DOTS).max(1);
    let shown = history.iter().enumerate().filter(|(at, operation)| {
        operation.workload.is_some() && (at % step == 0 || !operation.is_answered())
    });
    let slowest = history.iter().map(Operation::millis).fold(100.0, f64::max);
    chart(outcome, "milliseconds", (0.3..slowest * 3.0).log_scale(), |chart| {
        let dot = |(_, operation): (usize, &Operation)| {
            let colour = match operation.action {
                _ if !operation.is_answered() => TROUBLE,
                Action::Get => READS,
                _ => WRITES,
            };
            Circle::new(
                (operation.called_us as f64 / 1e6, operation.millis().max(0.3)),
                2,
                colour.mix(0.6).filled(),
            )
        };
        Ok(chart.draw_series(shown.map(dot)).map(drop)?)
    })
}

fn used_bytes(outcome: &Outcome, names: &BTreeSet<&String>) -> Result<String> {
    let readers: Vec<_> = names
        .iter()
        .map(|&name| {
            move |sample: &Sample| Some(*sample.used_bytes.get(name)? as f64 / f64::from(1 << 20))
        })
        .collect();
    let series: Vec<Series<'_>> = readers
        .iter()
        .enumerate()
        .map(|(at, read)| (Palette99::pick(at).to_rgba(), read as _))
        .collect();
    lines(outcome, "MiB", &series)
}

type Series<'a> = (RGBAColor, &'a dyn Fn(&Sample) -> Option<f64>);

fn lines(outcome: &Outcome, unit: &str, series: &[Series<'_>]) -> Result<String> {
    let highest = series
        .iter()
        .flat_map(|(_, read)| outcome.samples.iter().filter_map(read))
        .fold(1.0, f64::max);
    chart(outcome, unit, 0.0..highest * 1.2, |chart| {
        for ((colour, read), run) in series.iter().flat_map(|one| {
            outcome.samples.chunk_by(|a, b| b.at_s - a.at_s < 2.0).map(move |run| (one, run))
        }) {
            chart.draw_series(LineSeries::new(
                run.iter().filter_map(|sample| Some((sample.at_s, read(sample)?))),
                colour.stroke_width(2),
            ))?;
        }
        Ok(())
    })
}

/// A plot against time, with the faults behind whatever `draw` adds.
fn chart<Y>(
    outcome: &Outcome,
    unit: &str,
    range: Y,
    draw: impl FnOnce(
        &mut ChartContext<SVGBackend, Cartesian2d<RangedCoordf64, Y::CoordDescType>>,
    ) -> Drawn,
) -> Result<String>
where
    Y: AsRangedCoord<Value = f64>,
    Y::CoordDescType: Ranged<ValueType = f64> + ValueFormatter<f64>,
{
    let mut svg = String::new();
    let drawing = || -> Drawn {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let end_s =
            outcome.samples.last().map_or(0.0, |sample| sample.at_s).max(outcome.duration_s);
        let mut chart = ChartBuilder::on(&area)
            .margin(8)
            .x_label_area_size(40)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..end_s, range)?;
        let plain = |value: &f64| format!("{}", (value * 100.0).round() / 100.0);
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_desc("seconds")
            .y_desc(unit)
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .label_style(("sans-serif", 15))
            .draw()?;
        let std::ops::Range { start: bottom, end: top } = chart.y_range();
        for (fault, number) in outcome.faults.iter().zip(1..) {
            let band = Rectangle::new(
                [(fault.from_s, bottom), (fault.until_s.max(fault.from_s + end_s / 400.0), top)],
                RGBColor(255, 170, 0).mix(0.16).filled(),
            );
            chart.draw_series([band])?;
            chart.draw_series([EmptyElement::at((fault.from_s, top))
                + Text::new(format!("{number}"), (2, 12 * (number % 2)), ("sans-serif", 14))])?;
        }
        chart.draw_series(LineSeries::new(
            [(outcome.duration_s, bottom), (outcome.duration_s, top)],
            BLACK,
        ))?;
        draw(&mut chart)?;
        Ok(area.present()?)
    };
    drawing().map_err(Error::other)?;
    Ok(svg)
}
