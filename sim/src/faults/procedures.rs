//! The faults that need the stage to themselves: restores, recoveries, long outages and audits.

use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use strew_netsim::harness::FaultKind;
use tokio::sync::RwLockWriteGuard;
use tokio::time::sleep;

use super::damage::is_catalog;
use super::{Director, lose_clocks, names};
use crate::checks::{audit, until_readable};
use crate::fleet::{Peer, Verdict, fault};
use crate::machine::Backup;
use crate::world::{Kind, pick};
use crate::{operator, trace};

const DAY: Duration = Duration::from_secs(86_400);
/// By then holders have heard of every commit, and the writes that were cut off have been aborted.
const NEWS_TAKES: Duration = Duration::from_secs(45);
/// By then a peer that is off is known to be, on the slowest links too.
const SILENCE_SHOWS: Duration = Duration::from_secs(30);

pub fn includes(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::Netsim(FaultKind::Restore | FaultKind::RestoreManagers)
            | Kind::Outage
            | Kind::LoseManagers
            | Kind::Audit
    )
}

impl Director {
    pub(super) async fn carry_out_procedure(&self, kind: Kind, rng: &mut StdRng) -> Verdict {
        match kind {
            Kind::Netsim(FaultKind::Restore) => self.restore_peer(rng).await,
            Kind::Outage => {
                self.outage(rng).await;
                Ok(())
            }
            Kind::Audit => self.audit(rng).await,
            _ => self.replace_catalogs(kind == Kind::LoseManagers, rng).await,
        }
    }

    async fn end_other_faults(&self) -> RwLockWriteGuard<'_, ()> {
        self.waiting.send_modify(|count| *count += 1);
        let stage = self.stage.write().await;
        self.waiting.send_modify(|count| *count -= 1);
        stage
    }

    /// Lets the fleet go on for a while, so that a backup grows old.
    async fn age_backup(&self, rng: &mut StdRng) {
        sleep(Duration::from_secs(rng.random_range(1..20))).await;
    }

    /// The power goes for up to half a year. Some peers may come back later than the rest.
    async fn outage(&self, rng: &mut StdRng) {
        let _stage = self.end_other_faults().await;
        let everyone = self.fleet.impose(fault(FaultKind::PowerCut, names(&self.fleet.peers)));
        sleep(DAY * rng.random_range(1..=180)).await;
        lose_clocks(&self.fleet.peers, rng);
        let _late = self.fleet.impose(fault(FaultKind::PowerCut, self.some_peers(rng)));
        drop(everyone);
        sleep(Duration::from_secs(rng.random_range(0..20))).await;
    }

    async fn audit(&self, rng: &mut StdRng) -> Verdict {
        let _stage = self.end_other_faults().await;
        operator::settle(&self.fleet).await?;
        let _held = self.workload.hold().await;
        let through = &self.fleet.peers[0];
        let mut off = self.some_peers(rng);
        off.retain(|name| name != through.name());
        let _off = self.fleet.impose(fault(FaultKind::PowerCut, off));
        sleep(SILENCE_SHOWS).await;
        trace::note("check", "status tells the truth");
        audit(&self.fleet, &self.workload, through).await
    }

    /// A whole folder goes back in time. As the manual says, the other peers run meanwhile, the
    /// copy's outbox is deleted, and the peer is scrubbed.
    async fn restore_peer(&self, rng: &mut StdRng) -> Verdict {
        let fleet = &self.fleet;
        let members = fleet.in_service().filter(|peer| peer.has_joined());
        let Some(peer) = members.filter(|peer| self.may_lose_catalog(peer)).choose(rng) else {
            return Ok(());
        };
        trace::note("operator", format!("backs {} up", peer.name()));
        let mut backup = peer.machine.disk.lock().back_up();
        backup.retain(|path, _| !path.starts_with("outbox/"));
        let rotten = peer.sound_files.borrow().clone();
        backup.extend(rotten);
        self.age_backup(rng).await;

        let _stage = self.end_other_faults().await;
        operator::settle(fleet).await?;
        if !peer.is_in_service() {
            return Ok(());
        }
        let down = fleet.impose(fault(FaultKind::Kill, [peer.name()]));
        sleep(pick(rng, &[Duration::from_secs(1), SILENCE_SHOWS])).await;
        trace::note("operator", format!("restores {}", peer.name()));
        fleet.losses.every_group(peer.name());
        for (path, contents) in peer.machine.disk.lock().back_up() {
            fleet.losses.file(peer.name(), &path, &contents);
        }
        peer.machine.disk.lock().restore(&backup, |_| true);
        drop(down);
        operator::settle(fleet).await?;
        operator::scrub(peer).await
    }

    /// A zone's managers lose their catalogs, or get old ones back. A commit that only they knew of
    /// would go with them whatever the store did, so this waits until the holders know of all. The
    /// clients go on at once, and the history shows whether an old catalog misled any.
    async fn replace_catalogs(&self, are_lost: bool, rng: &mut StdRng) -> Verdict {
        let fleet = &self.fleet;
        let zone = pick(rng, &fleet.world.peers).zone;
        let back_up = |peer: &Rc<Peer>| match are_lost {
            true => Backup::new(),
            false => peer.machine.disk.lock().back_up(),
        };
        let backups: Vec<_> = fleet.peers.iter().map(back_up).collect();
        if !are_lost {
            trace::note("operator", format!("backs up the catalogs of {zone}"));
            self.age_backup(rng).await;
        }

        let _stage = self.end_other_faults().await;
        operator::settle(fleet).await?;
        let held = self.workload.hold().await;
        operator::empty_outboxes(fleet).await?;
        sleep(NEWS_TAKES).await;
        let survey = until_readable(fleet, &self.workload).await?;
        // An object with no holder left would be forgotten, and look like a lost write.
        if !survey.destroyed.is_empty() {
            return Ok(());
        }
        let status = fleet.until_whole().await?;
        let is_seated = |peer: &Peer| {
            status.peers.iter().any(|listed| listed.name == peer.name() && listed.manager)
        };
        let mut managers: Vec<_> = fleet.peers.iter().zip(backups).collect();
        managers.retain(|(peer, _)| peer.spec.zone == zone && is_seated(peer));
        if are_lost && rng.random() {
            let majority = managers.len() / 2 + 1;
            managers = managers.into_iter().sample(rng, majority);
        }

        let down =
            fleet.impose(fault(FaultKind::Kill, managers.iter().map(|(peer, _)| peer.name())));
        fleet.recoveries.set(fleet.recoveries.get() + 1);
        trace::note(
            "fault",
            if are_lost { "their catalogs are lost" } else { "they get old catalogs" },
        );
        for (peer, backup) in managers {
            peer.machine.disk.lock().restore(&backup, is_catalog);
        }
        drop((down, held));
        operator::recover_if_needed(fleet, &zone).await?;
        operator::settle(fleet).await
    }
}
