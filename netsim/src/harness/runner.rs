//! Runs one scenario with one seed.

use std::fs;
use std::path::{Path, PathBuf};

use futures::StreamExt;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use strew_node::{Error, Result};
use tokio::time::sleep;

use super::converge::converge;
use super::director::{Board, administer, direct, sample};
use super::faults::Stage;
use super::outcome::Observed;
use super::scenario::matches;
use super::streams::{Flow, run_all};
use super::timeline::Timeline;
use super::uploads::OpenUpload;
use super::workload::{BUCKET, Door, Recorder, Request, Script};
use super::{Answer, Outcome, Programs, Rule, Scenario, Wiring, check, logs, report};

/// The mark of a folder that a run made, and that the next may clear.
const MARK: &str = "seed";

/// Writes `report.html`, `report.json`, `history.jsonl` and the peers' logs into `out`. If a check
/// fails, the peers' folders stay there too.
pub async fn run(scenario: &Scenario, seed: u64, program: &Path, out: &Path) -> Result<Outcome> {
    run_with(scenario, seed, &Programs::new(program), out).await
}

/// As [`run`], for a scenario that may have peers on the old release.
pub async fn run_with(
    scenario: &Scenario,
    seed: u64,
    programs: &Programs,
    out: &Path,
) -> Result<Outcome> {
    run_wired(scenario, seed, programs, None, out).await
}

/// As [`run_with`], on the caller's own network if `wiring` is given.
pub async fn run_wired(
    scenario: &Scenario,
    seed: u64,
    programs: &Programs,
    wiring: Option<&dyn Wiring>,
    out: &Path,
) -> Result<Outcome> {
    let peers_folder = prepare(out, seed)?;
    let mut stage = Stage::set_up(scenario, seed, programs, wiring, &peers_folder).await?;
    sleep(scenario.warm_up.0).await;
    let scripts = scenario
        .workload
        .iter()
        .enumerate()
        .map(|(index, workload)| Script::new(index, workload))
        .collect::<Result<Vec<_>>>()?;
    let (recorder, mut rng) = (Recorder::new(), StdRng::seed_from_u64(seed));
    let mut clients = Vec::new();
    for script in &scripts {
        let doors = doors(&stage, script).await?;
        preload(&recorder, script, &doors, &mut rng).await?;
        for door in doors.iter().cycle().take(script.workload.open_uploads) {
            let number = stage.uploads.len();
            let begun =
                OpenUpload::begin(&door.bucket, number, script.workload, scenario.duration.0);
            stage
                .uploads
                .push(begun.await.map_err(|error| error.context("cannot begin an upload"))?);
        }
        clients.extend(
            doors
                .into_iter()
                .cycle()
                .take(script.workload.clients)
                .map(|door| (script, door, StdRng::from_rng(&mut rng))),
        );
    }
    let mut flows = Vec::new();
    for stream in &scenario.streams {
        flows.push(Flow::set_up(stream, &mut stage.cluster).await?);
    }
    let observers = join_all(stage.cluster.peers.iter().map(|peer| peer.client()))
        .await
        .into_iter()
        .collect::<Result<Vec<_>>>()?;

    let board = Mutex::new(Board::new(&stage.cluster.until("there is a leader", |_| true).await?));
    let earlier_elections = logs::elections(&stage.cluster);
    let timeline = Timeline::begin(scenario.duration.0);
    let acting = async {
        let playing = join_all(
            clients
                .into_iter()
                .map(|(script, door, rng)| script.play(&recorder, door, rng, &timeline)),
        );
        let striking = async {
            let faults = tokio::select! {
                faults = direct(&mut stage, scenario.schedule(seed), &board, &timeline) => faults,
                never = administer(&observers, &board) => never,
            };
            timeline.finish();
            (faults, logs::elections(&stage.cluster).saturating_sub(earlier_elections))
        };
        let (_, (faults, elections), broken) =
            tokio::join!(playing, striking, run_all(&flows, &timeline));
        stage.violations.extend(broken);
        let faults = faults?;
        let peak_memory = stage
            .cluster
            .running()
            .filter_map(|peer| Some((peer.name.clone(), peer.peak_resident_bytes()?)))
            .collect();
        let converged = converge(&mut stage, &recorder, timeline.was_held()).await;
        stage.violations.extend(converged.err());
        Ok::<_, Error>((faults, elections, peak_memory))
    };
    let (faults, elections, peak_memory) = tokio::select! {
        acted = acting => acted,
        never = sample(&observers, &board, timeline.start) => never,
    }?;

    stage.notice_deaths();
    let panicked = stage.cluster.peers.iter().filter(|peer| peer.log_text().contains("panicked"));
    let mut violations: Vec<_> = panicked
        .map(|peer| Rule::Liveness.broken(format!("{} panicked; see its log", peer.name)))
        .collect();
    violations.append(&mut stage.violations);
    let traffic = stage.network.traffic();
    let queued_at_upgrade = stage.queued_at_upgrade;
    drop(stage);

    let history = recorder.history(timeline.start);
    let (judged, history) =
        tokio::task::spawn_blocking(|| (check(&history), history)).await.map_err(Error::other)?;
    violations.extend(judged);
    let observed = Observed {
        duration: timeline.end() - timeline.start,
        faults,
        elections,
        queued_at_upgrade,
        samples: board.into_inner().samples,
        traffic,
        peak_memory,
        streams: flows.iter().map(Flow::figures).collect(),
    };
    let outcome = Outcome::new(scenario, seed, &history, observed, violations);
    report::write(out, &outcome, &history)?;
    if outcome.passed {
        keep_only_logs(&peers_folder)?;
    }
    Ok(outcome)
}

fn keep_only_logs(peers_folder: &Path) -> Result<()> {
    for entry in peers_folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            fs::remove_dir_all(path)?;
        }
    }
    Ok(())
}

fn prepare(out: &Path, seed: u64) -> Result<PathBuf> {
    let peers = out.join("peers");
    if peers.exists() {
        if !out.join(MARK).exists() {
            return Err(Error::invalid(format!(
                "{} is there already, and no run made it",
                peers.display()
            ))
            .note("give --out an empty folder"));
        }
        fs::remove_dir_all(&peers)?;
    }
    fs::create_dir_all(&peers).map_err(|error| {
        Error::other(error).context(format!("cannot write to {}", out.display()))
    })?;
    fs::write(out.join(MARK), format!("{seed}\n"))?;
    Ok(peers)
}

async fn doors(stage: &Stage<'_>, script: &Script<'_>) -> Result<Vec<Door>> {
    let mut doors = Vec::new();
    for peer in stage
        .cluster
        .peers
        .iter()
        .filter(|peer| script.workload.via.iter().any(|pattern| matches(pattern, &peer.name)))
    {
        doors.push(Door { peer: peer.name.clone(), bucket: peer.client().await?.bucket(BUCKET)? });
    }
    if doors.is_empty() {
        return Err(Error::invalid(
            "a workload's via must name a peer that is there from the start",
        ));
    }
    Ok(doors)
}

async fn preload(
    recorder: &Recorder,
    script: &Script<'_>,
    doors: &[Door],
    rng: &mut StdRng,
) -> Result<()> {
    let keys = if script.workload.preload { script.workload.keys } else { 0 };
    let puts = (0..keys).zip(doors.iter().cycle()).map(|(key, door)| {
        recorder.perform(door, None, key, Request::Put(script.workload, script.size(rng), None))
    });
    let mut answers = futures::stream::iter(puts).buffer_unordered(4);
    while let Some((answer, _)) = answers.next().await {
        if let Answer::Failed(cause) | Answer::Unknown(cause) = answer {
            return Err(Error::other(cause).context("the preload failed"));
        }
    }
    Ok(())
}
