//! Holds `status` to the truth.

use strew_node::{PeerState, Status};

use super::survey::is_old;
use super::{Survey, survey};
use crate::fleet::{Fleet, Peer, Verdict};
use crate::rule::Rule;
use crate::workload::Workload;

/// For a fleet in which nothing has changed for a while, and whose links and disks are sound.
/// It may say that it does not know. What it does say must be so.
pub async fn audit(fleet: &Fleet, workload: &Workload, through: &Peer) -> Verdict {
    let ask = async || through.call(async |client| client.status().await).await.ok();
    let Some(before) = ask().await.filter(|status| !status.stale) else { return Ok(()) };
    for listed in &before.peers {
        let is_running = fleet.peer(&listed.name).running().is_some();
        if is_running != matches!(listed.state, PeerState::Up | PeerState::Draining) {
            let truth = if is_running { "runs" } else { "is off" };
            let detail = format!("{} {truth}, and is shown as {}", listed.name, listed.state);
            return Err(Rule::FalseStatus.broken(detail));
        }
    }
    if before.unreadable > 0 {
        return Ok(());
    }
    let Ok(survey) = survey(fleet, workload, through).await else { return Ok(()) };
    // Damage that nobody has looked at yet is not known, so only the rest counts.
    let failed = |error| Rule::FalseStatus.broken(format!("none is shown unreadable: {error:#}"));
    survey.check().map_err(failed)
}

/// For a fleet that has healed and been scrubbed: the counts must be exact.
pub fn compare(status: &Status, survey: &Survey) -> Result<(), String> {
    let all = || survey.readable.iter().chain(&survey.destroyed);
    let current = || all().filter(|object| !is_old(object));
    let counts = [
        ("objects", status.objects, current().count() as u64),
        ("bytes", status.object_bytes, current().map(|object| object.size).sum()),
        ("unreadable objects", status.unreadable, survey.destroyed.len() as u64),
        (
            "objects under target",
            status.under_target,
            all().filter(|object| object.under_target).count() as u64,
        ),
    ];
    match counts.into_iter().find(|(_, shown, found)| shown != found) {
        Some((what, shown, found)) => {
            Err(format!("it shows {shown} {what}, and there are {found}"))
        }
        None => Ok(()),
    }
}
