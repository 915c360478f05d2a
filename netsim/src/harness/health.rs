//! What `strew status` must tell an operator once the faults are over.

use std::time::Duration;

use serde::Deserialize;
use strew_node::{Error, Result};
use tokio::time::Instant;

use super::faults::Stage;
use super::scenario::Assertions;
use super::{Rule, Violation};
use crate::Peer;

/// A disk's fault must clear within a minute of its end. The rest is for a slow machine.
const PATIENCE: Duration = Duration::from_secs(90);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// The parts of `strew --json status` that are judged here. Release 0.1 gives only the names.
#[derive(Deserialize)]
struct Health {
    /// The peer that answered.
    name: String,
    peers: Vec<PeerHealth>,
    zones: Vec<ZoneHealth>,
    #[serde(default)]
    advice: Vec<String>,
}

#[derive(Deserialize)]
struct PeerHealth {
    name: String,
    release: Option<String>,
    fault: Option<String>,
}

#[derive(Deserialize)]
struct ZoneHealth {
    name: String,
    #[serde(default)]
    level: u64,
}

/// Waits until no peer shows a fault, and the assertions on levels and releases hold.
pub async fn check(stage: &Stage<'_>) -> Result<(), Violation> {
    let running: Vec<_> = stage.cluster.running().map(|peer| peer.name.as_str()).collect();
    let asked = stage.cluster.running().min_by_key(|peer| stage.old.contains(&peer.name));
    let asked = asked.ok_or_else(|| Rule::Liveness.broken("no peer is left"))?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        let health = ask(asked).await.map_err(|error| Rule::Liveness.broken(error));
        let verdict = health.and_then(|health| health.judge(&stage.scenario.assertions, &running));
        if verdict.is_ok() || Instant::now() >= deadline {
            return verdict;
        }
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

async fn ask(peer: &Peer) -> Result<Health> {
    let mut command = peer.command();
    command.args(["--json", "status"]);
    let output = tokio::task::spawn_blocking(move || command.output());
    let output = output.await.map_err(Error::other)??;
    serde_json::from_slice(&output.stdout).map_err(|error| {
        Error::other(error)
            .context(format!("cannot read the status of {}", peer.name))
            .note(String::from_utf8_lossy(&output.stderr).trim_end())
    })
}

impl Health {
    fn judge(&self, wanted: &Assertions, running: &[&str]) -> Result<(), Violation> {
        for peer in self.peers.iter().filter(|peer| running.contains(&peer.name.as_str())) {
            if let Some(fault) = &peer.fault {
                return Err(Rule::Liveness
                    .broken(format!("{}'s disk is well, and it still shows: {fault}", peer.name)));
            }
        }
        let least = wanted.min_level.unwrap_or(0);
        if let Some(zone) = self.zones.iter().find(|zone| zone.level < least) {
            return Err(Rule::Assertion.broken(format!(
                "min_level is {least}, and zone {} is at {}",
                zone.name, zone.level
            )));
        }
        wanted.outdated.iter().try_for_each(|name| self.judge_outdated(name))
    }

    fn judge_outdated(&self, name: &str) -> Result<(), Violation> {
        let release = self.release_of(name);
        if release.is_none() || release == self.release_of(&self.name) {
            return Err(Rule::Assertion.broken(format!(
                "{name} is outdated, and status gives its release as {}",
                release.unwrap_or("unknown")
            )));
        }
        let advises = |sentence: &String| {
            let mut words = sentence.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c));
            words.any(|word| word == name) && sentence.to_lowercase().contains("upgrade")
        };
        if !self.advice.iter().any(advises) {
            return Err(Rule::Assertion.broken(format!(
                "{name} is outdated, and status does not advise upgrading it: {:?}",
                self.advice
            )));
        }
        Ok(())
    }

    fn release_of(&self, name: &str) -> Option<&str> {
        self.peers.iter().find(|peer| peer.name == name)?.release.as_deref()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The rule that a sound status breaks, once the value at `pointer` is changed.
    fn broken_by(pointer: &str, value: Value) -> Option<Rule> {
        let mut status = json!({
            "name": "p1",
            "peers": [
                { "name": "p1", "release": "0.2.0", "fault": null },
                { "name": "p2", "release": "0.1.0", "fault": null },
                { "name": "destroyed", "release": null, "fault": "hung" },
            ],
            "zones": [{ "name": "default", "level": 1 }],
            "advice": ["Upgrade p2, which runs 0.1.0."],
        });
        *status.pointer_mut(pointer).unwrap() = value;
        let wanted =
            Assertions { min_level: Some(1), outdated: vec!["p2".into()], ..Default::default() };
        let health: Health = serde_json::from_value(status).unwrap();
        health.judge(&wanted, &["p1", "p2"]).err().map(|violation| violation.rule)
    }

    #[test]
    fn a_sound_status_passes() {
        assert_eq!(broken_by("/zones/0/level", json!(2)), None);
    }

    #[test]
    fn a_fault_that_stays_is_caught() {
        assert_eq!(broken_by("/peers/1/fault", json!("hung")), Some(Rule::Liveness));
    }

    #[test]
    fn a_level_that_never_rose_is_caught() {
        assert_eq!(broken_by("/zones/0/level", json!(0)), Some(Rule::Assertion));
    }

    #[test]
    fn an_old_peer_that_status_does_not_point_out_is_caught() {
        for (pointer, value) in [
            ("/peers/1/release", Value::Null),
            ("/peers/1/release", json!("0.2.0")),
            ("/advice/0", json!("Upgrade p22.")),
            ("/advice/0", json!("p2 is down.")),
        ] {
            assert_eq!(broken_by(pointer, value.clone()), Some(Rule::Assertion), "{value}");
        }
    }
}
