//! A leader checks that its catalog is not behind what its peers have seen.
//!
//! Raft cannot tell when most managers were restored from a backup: they agree with each other. But
//! holders remember how far the catalog had come. So a new leader serves nothing until it has heard
//! from them, and goes on listening for those that were away. Once one proves the catalog to be
//! behind, it erases nothing, gives out no version and serves no read, until a recovery replaces it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use openraft::async_runtime::WatchReceiver;
use serde::{Deserialize, Serialize};
use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::ShowHistory;
use strew_protocol::{Error, History, Name, PeerId, Position, Registry, Signed, Version};

use super::{Manager, raft, state};
use crate::storage::Durability;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const FIRST_LOOK_EVERY: Duration = Duration::from_millis(50);
/// After a manager starts, its first heartbeats may be this long in coming.
const HEARD_WITHIN: Duration = Duration::from_secs(3);
/// Long enough to connect over a link whose round trip has not been measured yet.
const ASK_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTED_TIMEOUT: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 32;

/// What a manager knows of its catalog's standing.
#[derive(Debug, Clone, PartialEq)]
pub enum Verdict {
    Unchecked,
    /// Nobody had seen more than it has, when it began to lead in this term.
    Sound(u64),
    Behind(Proof),
}

/// That a peer has seen the catalog come further. It is kept, since that peer may go down.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    #[serde(rename = "witness")]
    pub seen_by: PeerId,
    pub position: Position,
    /// What a leader signed. Without it, the proof is the registry, which every peer keeps.
    pub history: Option<Signed<History>>,
}

impl Manager {
    /// Refuses unless the catalog was found sound in the present term.
    pub(super) fn check_verdict(&self) -> Result<(), Fault> {
        let verdict = self.verdict.borrow().clone();
        match verdict {
            Verdict::Sound(term) if term == self.term() => Ok(()),
            // A recovery has replaced it, and it is about to be set aside.
            Verdict::Behind(_) if self.seat_epoch() < self.cluster.epoch(self.cluster.zone()) => {
                Err(self.not_leader())
            }
            Verdict::Behind(Proof { seen_by, .. }) => {
                Err(behind(self.cluster.zone(), seen_by, &self.cluster.registry()).into())
            }
            _ if !self.is_leader() => Err(self.not_leader()),
            _ => Err(Fault::NotYet(
                Error::unavailable("a new leader is waiting to hear from its peers")
                    .note("try again"),
            )),
        }
    }

    /// A peer that has proved the catalog to be behind.
    pub fn behind(&self) -> Option<PeerId> {
        self.proof().map(|proof| proof.seen_by)
    }

    /// A manager shows this in place of its own history, so that a later leader is stopped by it too.
    pub fn proof(&self) -> Option<Proof> {
        match &*self.verdict.borrow() {
            Verdict::Behind(proof) => Some(proof.clone()),
            _ => None,
        }
    }

    /// A restored manager may lead alone for a moment, and then follow others that were not restored.
    /// Once they have brought its copy up to the proof, that no longer stands against it.
    pub(super) async fn forget_outdated_proof(self: Arc<Self>) {
        let mut verdicts = self.verdict.subscribe();
        while verdicts.wait_for(|verdict| matches!(verdict, Verdict::Behind(_))).await.is_ok() {
            tokio::time::sleep(LOOK_EVERY).await;
            let Some(Proof { position, .. }) = self.proof() else { continue };
            let has_caught_up = self.read(move |rows| state::includes(rows, position)).await;
            if has_caught_up.unwrap_or(false) && !self.is_leader() {
                let forgetting = self.store.write(Durability::Synced, |transaction| {
                    transaction.rows(raft::LOG)?.remove(&raft::BEHIND, &())
                });
                if forgetting.await.is_ok() {
                    self.verdict.send_replace(Verdict::Unchecked);
                }
            }
        }
    }

    /// Runs `duty` once the catalog is found sound, and drops it if it proves to be behind.
    pub async fn while_sound<F: Future<Output = ()>>(&self, duty: impl Fn() -> F) {
        let mut verdicts = self.verdict.subscribe();
        loop {
            verdicts.mark_unchanged();
            let serving = async {
                if self.check_verdict().is_ok() {
                    duty().await;
                }
                std::future::pending().await
            };
            tokio::select! {
                () = serving => {}
                _ = verdicts.changed() => {}
            }
        }
    }

    /// Runs on the leader.
    pub async fn verify_history(&self) {
        let asked_all = tokio_util::sync::CancellationToken::new();
        let asking = async {
            self.ask_peers_for_proof().await;
            asked_all.cancel();
        };
        let listening = async {
            let mut checked = HashMap::new();
            while self.behind().is_none() {
                let term = self.term();
                let arrival = self.liveness.arrivals.notified();
                let is_first = self.check_verdict().is_err();
                let may_decide = self.has_heard_enough(asked_all.is_cancelled());
                let is_checked = (!is_first || self.catch_up().await.is_ok())
                    && self.check_heartbeats(&mut checked).await.is_ok();
                if is_first && may_decide && is_checked {
                    self.verdict.send_if_modified(|verdict| {
                        let is_open = !matches!(verdict, Verdict::Behind(_));
                        if is_open {
                            *verdict = Verdict::Sound(term);
                        }
                        is_open
                    });
                }
                let pause = if is_first { FIRST_LOOK_EVERY } else { LOOK_EVERY };
                drop(tokio::time::timeout(pause, arrival).await);
            }
        };
        tokio::join!(asking, listening);
        std::future::pending().await
    }

    /// Checks a history that a peer shows. If the catalog lacks it, the catalog stops for good.
    pub(super) async fn check_history(
        &self,
        seen_by: PeerId,
        signed: &Signed<History>,
    ) -> Result<(), Fault> {
        let history = self.cluster.verify_history(signed);
        let history = history.filter(|history| history.zone == *self.cluster.zone());
        let history = history.ok_or_else(|| Error::denied("no leader of this zone signed that"))?;
        let position = history.position();
        if self.includes(position).await? {
            return Ok(());
        }
        self.halt(Proof { seen_by, position, history: Some(signed.clone()) }).await
    }

    /// The catalog's history, as far as this manager has applied it.
    pub async fn signed_history(&self) -> Result<Option<Signed<History>>, Fault> {
        let zone = self.cluster.zone().clone();
        let history = self.read(move |rows| state::history(rows, zone)).await?;
        Ok(self.cluster.sign_history(&history))
    }

    /// A manager that was a follower has been hearing heartbeats all along, and need not wait.
    fn has_heard_enough(&self, has_asked_all: bool) -> bool {
        let running_for = self.started.elapsed();
        let registry = self.cluster.registry();
        let mut members = registry.in_zone(self.cluster.zone());
        let has_heard_all = self.cluster.has_registry()
            && members.all(|(id, _)| self.liveness.last_seen(id).heartbeat.is_some());
        running_for >= ASK_TIMEOUT
            || has_asked_all && (has_heard_all || running_for >= HEARD_WITHIN)
    }

    /// Asks each peer whose heartbeats cannot be relied on to say how far it has seen the catalog come.
    /// Other zones' peers send no heartbeats here, and this zone's may still be finding their way.
    async fn ask_peers_for_proof(&self) {
        let registry = self.cluster.registry();
        let zone = self.cluster.zone();
        let is_home = registry.zone == *zone || registry.homes().contains(zone);
        // A peer greets a new connection with its last heartbeat, which may say less than it knows.
        let has_just_started = self.started.elapsed() < ASK_TIMEOUT;
        let peers = registry.current().filter(|&(id, member)| match member.zone == *zone {
            true if has_just_started => id != self.cluster.me(),
            true => self.liveness.last_seen(id).heartbeat.is_none(),
            false => is_home && (member.profile.holds || !member.rights.limited),
        });
        let peers: Vec<_> = peers.map(|(id, _)| id).collect();
        let asking = |peer| async move { drop(self.ask_for_proof(peer).await) };
        futures::stream::iter(peers).for_each_concurrent(AT_ONCE, asking).await;
    }

    /// A heartbeat is not signed by a leader, so what it claims is only a reason to ask for proof.
    /// `checked` has what each peer claimed when it was last looked at.
    async fn check_heartbeats(
        &self,
        checked: &mut HashMap<PeerId, (Option<Position>, Version)>,
    ) -> Result<(), Fault> {
        let mut suspects = Vec::new();
        for (peer, claim @ (seen, registry)) in self.liveness.claims() {
            if checked.get(&peer) == Some(&claim) {
                continue;
            } else if registry > self.cluster.registry().version
                || !self.includes(seen.unwrap_or_default()).await?
            {
                suspects.push((peer, claim));
            } else {
                checked.insert(peer, claim);
            }
        }
        let asking = futures::stream::iter(suspects)
            .map(|(peer, claim)| async move { (peer, claim, self.ask_for_proof(peer).await) });
        let answers: Vec<_> = asking.boxed().buffer_unordered(AT_ONCE).collect().await;
        let mut outcome = self.check_registry(self.cluster.me()).await;
        for (peer, claim, answer) in answers {
            // One that did not answer is asked again. Only a trusted peer that is up is waited for.
            checked.extend(answer.is_ok().then_some((peer, claim)));
            if self.cluster.is_trusted(peer) && self.liveness.last_seen(peer).serves() {
                outcome = outcome.and(answer);
            }
        }
        outcome
    }

    /// Asks a peer how far it has seen the catalog come, and stops the catalog if it is behind.
    pub async fn ask_for_proof(&self, peer: PeerId) -> Result<(), Fault> {
        let timeout = match self.net.is_connected(peer) {
            true => self.net.allow_peer(peer, CONNECTED_TIMEOUT),
            false => ASK_TIMEOUT,
        };
        let call = ShowHistory::new(self.cluster.zone().clone(), self.cluster.registry().version);
        let shown = match self.net.call(peer, &call, timeout).await {
            // Release 0.1 keeps no history.
            Err(crate::net::CallError::Fault(Fault::Unsupported)) => return Ok(()),
            shown => shown.map_err(Error::unavailable_from)?,
        };
        if let Some(registry) = shown.registry {
            self.cluster.learn_registry(registry);
            self.check_registry(peer).await?;
        }
        match shown.history {
            Some(history) => self.check_history(peer, &history).await,
            None => Ok(()),
        }
    }

    /// The registry is signed too, and tells of changes that touch no holder, such as a TTL's end.
    async fn check_registry(&self, seen_by: PeerId) -> Result<(), Fault> {
        let registry = self.cluster.registry();
        let zone = self.cluster.zone();
        let kept = if registry.zone == *zone { registry.version } else { Version::default() };
        let position = (kept.max(registry.epoch_of(zone).start()), None).into();
        if self.includes(position).await? {
            return Ok(());
        }
        self.halt(Proof { seen_by, position, history: None }).await
    }

    /// Says no only after a majority has confirmed that this manager has all that was committed.
    async fn includes(&self, position: Position) -> Result<bool, Fault> {
        let own = self.apply_watch.totals().position();
        let is_plain = position == own || position.era.is_none() && position.version <= own.version;
        let look = || self.read(move |rows| state::includes(rows, position));
        if is_plain || look().await? {
            return Ok(true);
        }
        self.catch_up().await?;
        Ok(look().await?)
    }

    async fn halt(&self, proof: Proof) -> Result<(), Fault> {
        let error = behind(self.cluster.zone(), proof.seen_by, &self.cluster.registry());
        let is_news = self.verdict.send_if_modified(|verdict| {
            let is_news = !matches!(verdict, Verdict::Behind(_));
            if is_news {
                *verdict = Verdict::Behind(proof.clone());
            }
            is_news
        });
        if is_news {
            tracing::error!("{error:#}");
            let noting = self.store.write(Durability::Synced, move |transaction| {
                transaction.rows(raft::LOG)?.put(&raft::BEHIND, &(), &proof)
            });
            noting.await?;
        }
        Err(error.into())
    }

    fn term(&self) -> u64 {
        self.raft.server_metrics().borrow_watched().vote.leader_id.term
    }
}

/// What every caller of a catalog that is behind is told.
pub fn behind(zone: &Name, seen_by: PeerId, registry: &Registry) -> Error {
    Error::unavailable(format!("the catalog of zone {zone} is behind its holders"))
        .note(format!(
            "{} has seen changes that it lacks, as after managers are restored from a backup",
            registry.name_of(seen_by)
        ))
        .note("nothing is erased or changed meanwhile; start every peer, then run `strew recover`")
}
