//! The studies' model, against real peers.

use std::path::Path;

use clap::Parser;
use strew_netsim::harness::{Scenario, run};
use strew_netsim::study::Study;

use crate::{Outcome, Report};

const SCENARIO: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/netsim/scenarios/small-reads.toml");

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    study: Study,
}

pub async fn measure(report: &mut Report) -> Outcome<()> {
    let (out, program) = (tempfile::tempdir()?, Path::new(env!("CARGO_BIN_EXE_strew")));
    let outcome = run(&Scenario::load(SCENARIO.as_ref())?, 1, program, out.path()).await?;
    let real = outcome.workloads[0].reads.mean_ms.ok_or("no read was answered")?;
    let modelled = Line::try_parse_from(["study", "scenario", SCENARIO])?.study.run()?.figures[0]
        .points[0]
        .value
        .mean;
    let figure = format!(
        "{modelled:7.0} ms, {real:.0} ms  {:5.2} times, goal 0.75 to 1.25",
        modelled / real
    );
    report.line(
        "mean read, model against real",
        figure,
        outcome.passed && (modelled / real - 1.0).abs() <= 0.25,
    );
    Ok(())
}
