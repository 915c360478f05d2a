//! Runs one scenario with one seed.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use strew_node::{Client, Error, Result, Status};
use tokio::time::{Instant, sleep, sleep_until};

use super::calm::calm;
use super::faults::{Stage, operate};
use super::outcome::{Observed, Sample};
use super::scenario::matches;
use super::schedule::Fault;
use super::streams::{Flow, run_all};
use super::workload::{BUCKET, Door, Recorder, Request, Script};
use super::{Answer, Outcome, Rule, Scenario, check, report};

const SAMPLE_EVERY: Duration = Duration::from_millis(500);
/// The mark of a folder that a run made, and that the next may clear.
const MARK: &str = "seed";

/// What the parts of a run tell each other.
#[derive(Default)]
struct Board {
    leader: String,
    draining: BTreeSet<String>,
    leaving: BTreeSet<String>,
    samples: Vec<Sample>,
}

/// Writes `report.html`, `report.json`, `history.jsonl` and the peers' logs into `out`. If a check
/// fails, the peers' folders stay there too.
pub async fn run(scenario: &Scenario, seed: u64, program: &Path, out: &Path) -> Result<Outcome> {
    let peers_folder = prepare(out, seed)?;
    let mut stage = Stage::set_up(scenario, seed, program, &peers_folder).await?;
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

    let (board, start) = (Mutex::new(Board::default()), Instant::now());
    let end = start + scenario.duration.0;
    let acting = async {
        let playing = join_all(
            clients
                .into_iter()
                .map(|(script, door, rng)| script.play(&recorder, door, rng, start, end)),
        );
        let striking = async {
            tokio::select! {
                faults = direct(&mut stage, scenario.schedule(seed), &board, start, end) => faults,
                never = administer(&observers, &board) => never,
            }
        };
        let (_, faults, broken) = tokio::join!(playing, striking, run_all(&flows, start, end));
        stage.violations.extend(broken);
        let faults = faults?;
        let peak_memory = stage
            .cluster
            .running()
            .filter_map(|peer| Some((peer.name.clone(), peer.peak_resident_bytes()?)))
            .collect();
        let calmed = calm(&mut stage, &recorder).await;
        stage.violations.extend(calmed.err());
        Ok::<_, Error>((faults, peak_memory))
    };
    let (faults, peak_memory) = tokio::select! {
        acted = acting => acted,
        never = sample(&observers, &board, start) => never,
    }?;

    stage.notice_deaths();
    let panicked = stage.cluster.peers.iter().filter(|peer| peer.log_text().contains("panicked"));
    let mut violations: Vec<_> = panicked
        .map(|peer| Rule::Liveness.broken(format!("{} panicked; see its log", peer.name)))
        .collect();
    violations.append(&mut stage.violations);
    let (traffic, folders): (_, Vec<_>) = (
        stage.network.traffic(),
        stage.cluster.peers.iter().map(|peer| peer.folder.clone()).collect(),
    );
    drop(stage);

    let history = recorder.history(start);
    let (judged, history) =
        tokio::task::spawn_blocking(|| (check(&history), history)).await.map_err(Error::other)?;
    violations.extend(judged);
    let observed = Observed {
        faults,
        samples: board.into_inner().samples,
        traffic,
        peak_memory,
        streams: flows.iter().map(Flow::figures).collect(),
    };
    let outcome = Outcome::new(scenario, seed, &history, observed, violations);
    report::write(out, &outcome, &history)?;
    if outcome.passed {
        folders.iter().try_for_each(fs::remove_dir_all)?;
    }
    Ok(outcome)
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

/// Begins and ends each fault on time, and gives them as they happened.
async fn direct(
    stage: &mut Stage<'_>,
    schedule: Vec<Fault>,
    board: &Mutex<Board>,
    start: Instant,
    end: Instant,
) -> Result<Vec<Fault>> {
    let (mut waiting, mut happened) = (schedule.into_iter().peekable(), Vec::new());
    while let Some(now_s) = waiting
        .peek()
        .map(|fault| fault.from_s)
        .into_iter()
        .chain(stage.next_end_s())
        .min_by(f64::total_cmp)
    {
        sleep_until(start + Duration::from_secs_f64(now_s)).await;
        stage.end_faults(now_s)?;
        if let Some(fault) = waiting.next_if(|fault| fault.from_s <= now_s) {
            let leader = board.lock().leader.clone();
            happened.push(stage.begin(fault, &leader).await?);
        }
        let mut board = board.lock();
        (board.draining, board.leaving) = (stage.draining.clone(), stage.leaving.clone());
    }
    sleep_until(end).await;
    Ok(happened)
}

/// Plays the operator, through one peer after another.
async fn administer<T>(clients: &[Client], board: &Mutex<Board>) -> T {
    let mut ever_drained = false;
    for client in clients.iter().cycle() {
        let (draining, leaving) = {
            let board = board.lock();
            (board.draining.clone(), board.leaving.clone())
        };
        ever_drained |= !draining.is_empty() || !leaving.is_empty();
        if ever_drained {
            drop(
                tokio::time::timeout(Duration::from_secs(3), operate(client, &draining, &leaving))
                    .await,
            );
        }
        sleep(SAMPLE_EVERY).await;
    }
    std::future::pending().await
}

/// Follows the cluster's status, through whichever peer can tell it.
async fn sample<T>(clients: &[Client], board: &Mutex<Board>, start: Instant) -> T {
    let fresh = async |client: &Client| -> Option<Status> {
        tokio::time::timeout(2 * SAMPLE_EVERY, client.with_timeout(SAMPLE_EVERY).status())
            .await
            .ok()?
            .ok()
            .filter(|status| !status.stale)
    };
    for client in clients.iter().cycle() {
        while let Some(status) = fresh(client).await {
            {
                let mut board = board.lock();
                board.leader = status
                    .peers
                    .iter()
                    .find(|peer| peer.leader)
                    .map(|peer| peer.name.clone())
                    .unwrap_or_default();
                board.samples.push(Sample::of(&status, start.elapsed()));
            }
            sleep(SAMPLE_EVERY).await;
        }
        sleep(SAMPLE_EVERY / 10).await;
    }
    std::future::pending().await
}
