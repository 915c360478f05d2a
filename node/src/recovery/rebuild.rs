//! Rebuilds a zone's catalog on this peer, under a new epoch that fences the old managers.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::consensus::{Export, Exported, Probe, Probed};
use strew_protocol::calls::leader::Survey;
use strew_protocol::report::RecoveryReport;
use strew_protocol::{Epoch, Error, ObjectName, PeerId, Result};
use tokio::time::Instant;

use super::gather::{EVIDENCE, copy_catalog, take_stock};
use super::merge::{Witnesses, merge};

use crate::catalog::{Catalogs, Seat};
use crate::membership::Roster;
use crate::net::Net;
use crate::storage::{Database, Durability, StoreError, Volume};
use crate::tasks::{Deadline, blocking};

const SCRATCH: &str = "recovery.redb";
/// Longer than an election.
const LEADER_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a peer that backs one recovery turns others down.
const BACKED_FOR: Duration = Duration::from_secs(120);
const AT_ONCE: usize = 16;

pub struct Recovery {
    net: Arc<Net>,
    roster: Arc<Roster>,
    seat: Arc<Seat>,
    catalogs: Arc<Catalogs>,
    volume: Arc<dyn Volume>,
    backed: Mutex<Option<(PeerId, Instant)>>,
    running: tokio::sync::Mutex<()>,
}

impl Recovery {
    pub fn new(
        net: Arc<Net>,
        roster: Arc<Roster>,
        seat: Arc<Seat>,
        catalogs: Arc<Catalogs>,
        volume: Arc<dyn Volume>,
    ) -> Arc<Self> {
        let (backed, running) = Default::default();
        let recovery = Arc::new(Self { net, roster, seat, catalogs, volume, backed, running });
        recovery.net.router().on(&recovery, Self::probe);
        recovery.net.router().on(&recovery, Self::export);
        recovery
    }

    /// Works out what a recovery would do and, with `apply`, does it.
    pub async fn recover(&self, apply: bool) -> Result<RecoveryReport> {
        let _running = self
            .running
            .try_lock()
            .map_err(|_| Error::unavailable("a recovery is already under way on this peer"))?;
        self.check_leaderless().await?;
        self.volume.remove(SCRATCH)?;
        let scratch = Seat::database_at(self.volume.clone(), SCRATCH);
        let recovered = self.recover_into(&scratch, apply).await;
        let volume = self.volume.clone();
        blocking(move || {
            scratch.close();
            volume.remove(SCRATCH)
        })
        .await?;
        recovered
    }

    async fn recover_into(&self, scratch: &Arc<Database>, apply: bool) -> Result<RecoveryReport> {
        let probed = self.probe_zone(apply).await?;
        let (registry, zone) = (self.roster.registry(), self.roster.zone().clone());
        let known = probed
            .iter()
            .map(|(_, answer)| answer.epoch)
            .fold(self.roster.epoch(&zone), Epoch::max);
        let epoch = known.next().ok_or_else(|| {
            Error::refused("this zone has been recovered as often as its versions allow")
        })?;
        let copies = probed.iter().filter_map(|(peer, answer)| Some((answer.copy?, *peer)));
        // A copy from before an earlier recovery knows nothing of what that one decided.
        let source = copies.filter(|&((epoch, _), _)| epoch == known).max().map(|(_, peer)| peer);

        let opening = scratch.clone();
        blocking(move || {
            opening.open().and_then(|()| {
                opening.write_blocking(Durability::Later, |transaction| transaction.clear(EVIDENCE))
            })
        })
        .await?;
        if let Some(source) = source {
            copy_catalog(&self.net, source, scratch).await?;
        }
        let is_ours = |name: &ObjectName| {
            registry.buckets.get(&name.bucket).is_some_and(|bucket| bucket.home == zone)
        };
        let members: Vec<PeerId> = registry.current().map(|(id, _)| id).collect();
        let stock = futures::stream::iter(members).map(|peer| async move {
            Ok::<_, StoreError>((peer, take_stock(&self.net, peer, scratch, is_ours).await?))
        });
        let stock: Vec<_> =
            futures::TryStreamExt::try_collect(stock.boxed().buffer_unordered(AT_ONCE)).await?;
        let mut witnesses = Witnesses::default();
        for (peer, answered) in stock {
            if answered { witnesses.answered.extend([peer]) } else { witnesses.silent.push(peer) }
        }

        let mut report = RecoveryReport {
            zone: zone.clone(),
            epoch: epoch.0,
            catalog_from: source.map(|peer| registry.name_of(peer)),
            silent: witnesses.silent.iter().map(|&peer| registry.name_of(peer)).collect(),
            objects: 0,
            doubtful: 0,
            doubts: Vec::new(),
            done: apply,
        };
        let (merging, me) = (scratch.clone(), self.roster.me());
        let report = blocking(move || {
            merge(
                &merging,
                epoch,
                (registry.zone == zone).then_some(&registry),
                &witnesses,
                &mut report,
            )?;
            merging.write_blocking(Durability::Later, |transaction| transaction.clear(EVIDENCE))?;
            Seat::seal(&merging, me, epoch, |_| Ok(()))?;
            merging.close();
            Ok::<_, StoreError>(report)
        });
        let report = report.await?;
        if apply {
            self.check_leaderless().await?;
            self.seat.adopt(SCRATCH).await?;
            self.catalogs
                .ask(&report.zone, &Survey {}, Deadline::after(Duration::from_secs(30)))
                .await?;
            tracing::warn!(
                "recovered zone {} under epoch {}, with {} objects",
                report.zone,
                report.epoch,
                report.objects
            );
        }
        Ok(report)
    }

    async fn check_leaderless(&self) -> Result<()> {
        let zone = self.roster.zone();
        match self.catalogs.ask(zone, &Survey {}, Deadline::after(LEADER_TIMEOUT)).await {
            Ok(_) => Err(Error::refused(format!(
                "zone {zone} has a leader, so there is nothing to recover"
            ))
            .note("lost managers are replaced unaided while a majority lives")),
            Err(_) => Ok(()),
        }
    }

    /// Asks the zone's members what they have, and learns the newest registry among them.
    async fn probe_zone(&self, claim: bool) -> Result<Vec<(PeerId, Probed)>> {
        loop {
            let registry = self.roster.registry();
            let members: Vec<PeerId> =
                registry.in_zone(self.roster.zone()).map(|(id, _)| id).collect();
            let asking = futures::stream::iter(members).map(|peer| async move {
                Some((peer, self.net.call(peer, &Probe { claim }, PROBE_TIMEOUT).await.ok()?))
            });
            let probed: Vec<_> = asking
                .boxed()
                .buffer_unordered(4 * AT_ONCE)
                .filter_map(std::future::ready)
                .collect()
                .await;
            if let Some(rival) = probed
                .iter()
                .find_map(|(_, answer)| answer.backs.filter(|&peer| peer != self.roster.me()))
            {
                let error = Error::unavailable(format!(
                    "{} is already recovering this zone",
                    registry.name_of(rival)
                ));
                return Err(error.note("let it finish, or try again in two minutes"));
            }
            probed
                .iter()
                .filter_map(|(_, answer)| answer.registry.clone())
                .for_each(|signed| self.roster.learn_registry(signed));
            if self.roster.registry().version == registry.version {
                return Ok(probed);
            }
        }
    }

    async fn probe(
        self: Arc<Self>,
        caller: PeerId,
        Probe { claim }: Probe,
    ) -> Result<Probed, Fault> {
        self.seat.check_caller(caller)?;
        let copy = self.seat.manager().map(|manager| (manager.epoch(), manager.last_logged()));
        let mut backed = self.backed.lock();
        backed.take_if(|(_, since)| since.elapsed() >= BACKED_FOR);
        if claim && backed.is_none_or(|(peer, _)| peer == caller) {
            *backed = Some((caller, Instant::now()));
        }
        let epoch = self.roster.epoch(self.roster.zone());
        Ok(Probed {
            copy,
            epoch,
            registry: self.roster.signed_registry(),
            backs: backed.map(|(peer, _)| peer),
        })
    }

    async fn export(self: Arc<Self>, caller: PeerId, export: Export) -> Result<Exported, Fault> {
        self.seat.check_caller(caller)?;
        Ok(self.seat.manager().ok_or(Fault::Missing)?.export(export).await?)
    }
}
