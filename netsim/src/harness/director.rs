//! Keeps the faults to their schedule, plays the operator, and follows the cluster's status.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use strew_node::{Client, Result, Status};
use tokio::time::{Instant, sleep, sleep_until};

use super::converge::{come_back, finish_uploads, until_at_target};
use super::faults::{Active, Roles, Stage};
use super::operator::{operate, recover_if_stuck};
use super::outcome::Sample;
use super::schedule::Fault;
use super::timeline::Timeline;
use super::{Rule, Violation};

const SAMPLE_EVERY: Duration = Duration::from_millis(500);
/// Time for the leader to tell the holders of the last commits. Nothing shows when it has.
const NOTICES_TAKE: Duration = Duration::from_secs(3);

/// What the parts of a run tell each other.
#[derive(Default)]
pub struct Board {
    roles: Roles,
    draining: BTreeSet<String>,
    leaving: BTreeSet<String>,
    pub samples: Vec<Sample>,
}

impl Board {
    pub fn new(status: &Status) -> Self {
        Self { roles: roles_in(status), ..Self::default() }
    }

    fn post_departures(&mut self, stage: &Stage<'_>) {
        self.draining = stage.draining.clone();
        self.leaving = stage.leaving.clone();
    }
}

fn roles_in(status: &Status) -> Roles {
    let leader = status.peers.iter().find(|peer| peer.leader);
    let managers = status.peers.iter().filter(|peer| peer.manager);
    Roles {
        leader: leader.map(|peer| peer.name.clone()).unwrap_or_default(),
        managers: managers.map(|peer| peer.name.clone()).collect(),
    }
}

/// Begins and ends each fault on time, and gives them as they happened.
pub async fn direct(
    stage: &mut Stage<'_>,
    schedule: Vec<Fault>,
    board: &Mutex<Board>,
    timeline: &Timeline,
) -> Result<Vec<Fault>> {
    let mut waiting = schedule.into_iter().peekable();
    let mut happened = Vec::<Fault>::new();
    while let Some(now_s) = waiting
        .peek()
        .map(|fault| fault.from_s)
        .into_iter()
        .chain(stage.next_end_s())
        .min_by(f64::total_cmp)
    {
        sleep_until(timeline.at(Duration::from_secs_f64(now_s))).await;
        if let Some(due) = stage.due_restore_of_managers(now_s) {
            stage.end_faults(f64::INFINITY)?;
            board.lock().post_departures(stage);
            let cut_at_s = now_s + timeline.held().as_secs_f64();
            happened.iter_mut().for_each(|fault| fault.until_s = fault.until_s.min(cut_at_s));
            let restored = timeline.hold(restore_managers(stage, due, timeline)).await;
            if let Err(violation) = restored {
                stage.violations.push(violation);
                break;
            }
        }
        stage.end_faults(now_s)?;
        if let Some(fault) = waiting.next_if(|fault| fault.from_s <= now_s) {
            let roles = board.lock().roles.clone();
            let mut fault = stage.begin(fault, &roles).await?;
            let held_s = timeline.held().as_secs_f64();
            fault.from_s += held_s;
            fault.until_s += held_s;
            happened.push(fault);
        }
        board.lock().post_departures(stage);
    }
    sleep_until(timeline.end()).await;
    Ok(happened)
}

/// A commit that only the managers knew of is lost with them, whatever the store does. So they are
/// restored once the holders know of all. The clients go on as soon as the old catalog is in place,
/// and the history shows whether it misled any.
async fn restore_managers(
    stage: &mut Stage<'_>,
    due: Active,
    timeline: &Timeline,
) -> Result<(), Violation> {
    let failed = |error| Rule::Liveness.broken(error);
    let quiet = timeline.quiesce().await;
    let door = come_back(stage).await?;
    // No upload outlives a recovery.
    finish_uploads(stage, &door).await;
    let status = until_at_target(stage).await?;
    sleep(NOTICES_TAKE).await;
    let holders = status.peers.iter().filter(|peer| peer.capacity_bytes > 0 || peer.used_bytes > 0);
    let holders = holders.map(|peer| peer.name.clone()).collect();
    stage.restore_managers(due, &holders).map_err(failed)?;
    drop(quiet);
    for peer in stage.cluster.peers.iter_mut().filter(|peer| peer.is_running()) {
        peer.ready().await.map_err(failed)?;
    }
    let admin = stage.cluster.running().min_by_key(|peer| stage.old.contains(&peer.name));
    let admin = admin.ok_or_else(|| Rule::Liveness.broken("no peer is left"))?;
    recover_if_stuck(&admin.client().await.map_err(failed)?).await.map_err(failed)?;
    // A recovered catalog is on one peer alone until the others are seated again.
    let seats = strew_placement::seats_for(stage.cluster.running().count());
    let is_seated = |status: &Status| roles_in(status).managers.len() >= seats;
    stage.cluster.until("the seats are filled again", is_seated).await.map(drop).map_err(failed)
}

/// Plays the operator, through one peer after another.
pub async fn administer<T>(clients: &[Client], board: &Mutex<Board>) -> T {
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
pub async fn sample<T>(clients: &[Client], board: &Mutex<Board>, start: Instant) -> T {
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
                board.roles = roles_in(&status);
                board.samples.push(Sample::of(&status, start.elapsed()));
            }
            sleep(SAMPLE_EVERY).await;
        }
        sleep(SAMPLE_EVERY / 10).await;
    }
    std::future::pending().await
}
