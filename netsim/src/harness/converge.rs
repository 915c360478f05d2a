//! After the faults: the cluster must come back unaided, whole, and with nothing left over.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use strew_node::{PeerState, Status};

use super::faults::Stage;
use super::operator::{clear_unlisted, operate, tidy_after_recovery};
use super::workload::{BUCKET, Door, Recorder, Request};
use super::{Answer, Rule, Violation, health};
use crate::eventually;

const PATIENCE: Duration = Duration::from_secs(180);
const OPERATOR_LOOKS_EVERY: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 8;

type Verdict<T = ()> = Result<T, Violation>;

pub async fn converge(stage: &mut Stage<'_>, recorder: &Recorder, was_recovered: bool) -> Verdict {
    let door = come_back(stage).await?;
    let healthy = health::check(stage).await;
    stage.violations.extend(healthy.err());
    finish_uploads(stage, &door).await;
    if was_recovered {
        tidy_after_recovery(&door.bucket).await.map_err(|error| Rule::Liveness.broken(error))?;
    }
    for peer in stage.cluster.running() {
        let scrub = || async {
            peer.client()
                .await
                .ok()?
                .scrub()
                .await
                .ok()
                .filter(|found| found.mended == found.damaged)
        };
        eventually(&format!("{}'s damaged groups are mended", peer.name), PATIENCE, scrub)
            .await
            .map_err(|error| Rule::UnderTarget.broken(error))?;
    }
    until_at_target(stage).await?;

    let keys = stage.scenario.keys();
    for_every_key(recorder, &door, keys, Request::Get)
        .await
        .map_err(|detail| Rule::LostWrite.broken(detail))?;
    // The leader's count could be wrong, so each object is asked as well.
    let mut listing = door.bucket.list("");
    while let Some(Ok(listed)) = listing.next().await {
        let at_target = || async {
            door.bucket.stat(listed.key.as_str()).await.ok().filter(|info| !info.under_target)
        };
        eventually(&format!("{} is at target", listed.key), PATIENCE, at_target)
            .await
            .map_err(|error| Rule::UnderTarget.broken(error))?;
    }

    // With every object deleted, any byte that is still there was leaked.
    for_every_key(recorder, &door, keys, Request::Delete)
        .await
        .map_err(|detail| Rule::Liveness.broken(detail))?;
    let files = |name: &str| {
        stage
            .cluster
            .running()
            .map(|peer| peer.folder.join(name).read_dir().into_iter().flatten().count())
            .sum::<usize>()
    };
    let is_empty = |status: &Status| {
        status.peers.iter().all(|peer| peer.used_bytes == 0 || stage.destroyed.contains(&peer.name))
            && files("groups") + files("incoming") == 0
    };
    let emptying = wait_for(stage, Rule::LeakedSpace, "every peer is empty", is_empty);
    let operating = async {
        loop {
            if was_recovered && let Ok(client) = stage.cluster.client().await {
                drop(clear_unlisted(&client).await);
            }
            tokio::time::sleep(OPERATOR_LOOKS_EVERY).await;
        }
    };
    tokio::select! {
        emptied = emptying => emptied.map(drop),
        never = operating => never,
    }
}

pub async fn until_at_target(stage: &Stage<'_>) -> Verdict<Status> {
    let is_at_target = |status: &Status| status.under_target == 0;
    wait_for(stage, Rule::UnderTarget, "every object is at target", is_at_target).await
}

pub async fn finish_uploads(stage: &mut Stage<'_>, door: &Door) {
    for upload in std::mem::take(&mut stage.uploads) {
        stage.violations.extend(upload.finish(&door.bucket).await.err());
    }
}

/// Waits for every peer that should be up, and finishes the departures.
pub async fn come_back(stage: &mut Stage<'_>) -> Verdict<Door> {
    let failed = |error| Rule::Liveness.broken(error);
    let staying: Vec<String> = stage
        .names()
        .into_iter()
        .filter(|name| !stage.leaving.contains(name) && !stage.destroyed.contains(name))
        .collect();
    for name in &staying {
        stage.cluster.peer(name).map_err(failed)?.ready().await.map_err(failed)?;
    }
    let first = staying.first().ok_or_else(|| Rule::Liveness.broken("no peer is left"))?;
    let client = stage.cluster.peer(first).map_err(failed)?.client().await.map_err(failed)?;
    let leaving: BTreeSet<String> = stage.leaving.difference(&stage.destroyed).cloned().collect();
    let is_back = || async {
        operate(&client, &BTreeSet::new(), &leaving).await;
        let status = client.status().await.ok().filter(|status| !status.stale)?;
        let state = |name: &String| {
            status.peers.iter().find(|peer| peer.name == *name).map(|peer| peer.state)
        };
        (staying.iter().all(|name| state(name) == Some(PeerState::Up))
            && leaving.iter().all(|name| state(name).is_none()))
        .then_some(())
    };
    eventually("every peer is up, or has left", PATIENCE, is_back).await.map_err(failed)?;
    for name in &leaving {
        let peer = stage.cluster.peer(name).map_err(failed)?;
        if peer.is_running() {
            peer.exited().await.map_err(failed)?;
        }
    }
    Ok(Door { peer: first.clone(), bucket: client.bucket(BUCKET).map_err(failed)? })
}

async fn wait_for(
    stage: &Stage<'_>,
    rule: Rule,
    what: &str,
    wanted: impl Fn(&Status) -> bool,
) -> Verdict<Status> {
    let status = || async { stage.cluster.client().await.ok()?.status().await.ok() };
    let accepted = || async { status().await.filter(|status| !status.stale && wanted(status)) };
    match eventually(what, PATIENCE, accepted).await {
        Ok(status) => Ok(status),
        Err(error) => {
            Err(rule.broken(error.note(serde_json::to_string(&status().await).unwrap_or_default())))
        }
    }
}

/// Tries each key until the store gives an answer.
async fn for_every_key(
    recorder: &Recorder,
    door: &Door,
    keys: usize,
    request: Request<'_>,
) -> Result<(), String> {
    let insist = |key| async move {
        let mut cause = String::new();
        for _ in 0..5 {
            match recorder.perform(door, None, key, request).await.0 {
                Answer::Failed(error) | Answer::Unknown(error) => cause = error,
                _ => return Ok(()),
            }
        }
        Err(format!("key {key} gives no answer: {cause}"))
    };
    futures::stream::iter(0..keys)
        .map(insist)
        .buffer_unordered(AT_ONCE)
        .collect::<Vec<_>>()
        .await
        .into_iter()
        .collect()
}
