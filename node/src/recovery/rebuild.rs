//! Rebuilds a zone's catalog on this peer, under a new epoch that fences the old managers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::consensus::{Export, Exported, Probe, Probed};
use strew_protocol::calls::control::Recover;
use strew_protocol::calls::leader::Survey;
use strew_protocol::limits::MAX_ZONES;
use strew_protocol::report::RecoveryReport;
use strew_protocol::{Epoch, Error, Name, Need, ObjectName, PeerId, Result, Version};
use tokio::time::Instant;

use super::gather::{EVIDENCE, copy_catalog, take_stock};
use super::merge::{Witnesses, merge};
use crate::catalog::state::{STATE, TOTALS};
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
const RECOVER: Need<'_> = Need::Admin("recover a zone");

pub struct Recovery {
    net: Arc<Net>,
    pub(super) roster: Arc<Roster>,
    seat: Arc<Seat>,
    pub(super) catalogs: Arc<Catalogs>,
    volume: Arc<dyn Volume>,
    /// Whose recovery of each zone this peer backs.
    backed: Mutex<HashMap<Name, (PeerId, Instant)>>,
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
    pub async fn recover(&self, Recover { apply, zone, all }: Recover) -> Result<RecoveryReport> {
        self.roster.allow(self.roster.me(), RECOVER)?;
        let _running = self
            .running
            .try_lock()
            .map_err(|_| Error::unavailable("a recovery is already under way on this peer"))?;
        let own = self.roster.zone();
        let zone = match zone {
            Some(zone) => self.check_leaderless(&zone).await.map(|()| zone)?,
            None if self.check_leaderless(own).await.is_ok() => own.clone(),
            None => self.lost_zone(all).await?,
        };
        self.volume.remove(SCRATCH)?;
        let scratch = Seat::database_at(self.volume.clone(), SCRATCH);
        let recovering = async {
            let opening = scratch.clone();
            blocking(move || {
                opening.open().and_then(|()| {
                    opening.write_blocking(Durability::Later, |transaction| {
                        transaction.clear(EVIDENCE)
                    })
                })
            })
            .await?;
            if zone == *own {
                self.recover_into(&scratch, apply).await
            } else {
                self.rehome(&scratch, &zone, all, apply).await
            }
        };
        let recovered = recovering.await;
        let volume = self.volume.clone();
        blocking(move || {
            scratch.close();
            volume.remove(SCRATCH)
        })
        .await?;
        recovered
    }

    async fn recover_into(&self, scratch: &Arc<Database>, apply: bool) -> Result<RecoveryReport> {
        let zone = self.roster.zone().clone();
        // Other zones may know that some of this one's buckets, or the registry, have been taken over.
        let probed = self
            .probe_members(None, Probe { claim: apply, zone: Some(zone.clone()), registry: None })
            .await?;
        let registry = self.roster.registry();
        let known = probed
            .iter()
            .map(|(_, answer)| answer.epoch)
            .fold(self.roster.epoch(&zone), Epoch::max);
        let copies = probed.iter().filter_map(|(peer, answer)| Some((answer.copy?, *peer)));
        // A copy from before an earlier recovery knows nothing of what that one decided.
        let source = copies.filter(|&((epoch, _), _)| epoch == known).max().map(|(_, peer)| peer);
        if let Some(source) = source {
            copy_catalog(&self.net, source, scratch).await?;
        }
        let copied =
            scratch.read(STATE, |rows| rows.get(&TOTALS, &())).await?.unwrap_or_default().version;
        let kept = if registry.zone == zone { registry.version } else { Version::default() };

        let is_ours = |name: &ObjectName| {
            registry.bucket(&name.bucket).is_some_and(|bucket| bucket.authority() == Some(&zone))
        };
        let witnesses = self.hear_holders(scratch, |_| true, is_ours).await?;
        let epoch = next_epoch([
            known,
            copied.epoch(),
            kept.epoch(),
            registry.epoch_of(&zone),
            witnesses.epoch,
        ])?;
        let mut report = RecoveryReport {
            catalog_from: source.map(|peer| registry.name_of(peer)),
            ..self.blank_report(&zone, epoch, &witnesses, apply)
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
            self.check_leaderless(&report.zone).await?;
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

    /// Takes stock of every member that `is_asked`.
    pub(super) async fn hear_holders(
        &self,
        scratch: &Arc<Database>,
        is_asked: impl Fn(PeerId) -> bool,
        is_ours: impl Fn(&ObjectName) -> bool + Sync,
    ) -> Result<Witnesses> {
        let members: Vec<_> =
            self.roster.registry().current().map(|(id, _)| (id, is_asked(id))).collect();
        let is_ours = &is_ours;
        let stock = futures::stream::iter(members).map(|(peer, is_asked)| async move {
            let stock =
                if is_asked { take_stock(&self.net, peer, scratch, is_ours).await? } else { None };
            Ok::<_, StoreError>((peer, stock))
        });
        let stock: Vec<_> =
            futures::TryStreamExt::try_collect(stock.boxed().buffer_unordered(AT_ONCE)).await?;
        let mut witnesses = Witnesses::default();
        for (peer, epoch) in stock {
            witnesses.epoch = witnesses.epoch.max(epoch.unwrap_or_default());
            if epoch.is_some() {
                witnesses.answered.extend([peer])
            } else {
                witnesses.silent.push(peer)
            }
        }
        Ok(witnesses)
    }

    pub(super) fn blank_report(
        &self,
        zone: &Name,
        epoch: Epoch,
        witnesses: &Witnesses,
        done: bool,
    ) -> RecoveryReport {
        let registry = self.roster.registry();
        RecoveryReport {
            zone: zone.clone(),
            epoch: epoch.0,
            catalog_from: None,
            silent: witnesses.silent.iter().map(|&peer| registry.name_of(peer)).collect(),
            objects: 0,
            doubtful: 0,
            doubts: Vec::new(),
            rehomed_to: None,
            buckets: Vec::new(),
            left_behind: Vec::new(),
            done,
        }
    }

    pub(super) async fn check_leaderless(&self, zone: &Name) -> Result<()> {
        self.catalogs
            .ask(zone, &Survey {}, Deadline::after(LEADER_TIMEOUT))
            .await
            .map_or(Ok(()), |_| Err(nothing_to_recover(zone)))
    }

    /// Asks the members, or one zone's, what they have, and learns the newest registry among them.
    pub(super) async fn probe_members(
        &self,
        only: Option<&Name>,
        probe: Probe,
    ) -> Result<Vec<(PeerId, Probed)>> {
        loop {
            let registry = self.roster.registry();
            let members: Vec<PeerId> = registry
                .current()
                .filter(|(_, member)| only.is_none_or(|zone| member.zone == *zone))
                .map(|(id, _)| id)
                .collect();
            let probe = &probe;
            let asking = futures::stream::iter(members).map(|peer| async move {
                let answer = self.net.call(peer, probe, PROBE_TIMEOUT).await.ok()?;
                // Of a limited peer's answer only the registry counts, which is signed.
                let bare =
                    Probed { copy: None, epoch: Epoch::default(), backs: None, ..answer.clone() };
                Some((peer, if self.roster.is_trusted(peer) { answer } else { bare }))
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
        Probe { claim, zone, registry }: Probe,
    ) -> Result<Probed, Fault> {
        self.roster.allow(caller, RECOVER)?;
        let zone = zone.unwrap_or_else(|| self.roster.zone().clone());
        if let Some(registry) = registry {
            self.roster.learn_registry(registry);
            let roster = self.roster.clone();
            blocking(move || roster.save()).await.map_err(Error::other)?;
        }
        let manager = self.seat.manager().filter(|_| zone == *self.roster.zone());
        let copy = manager.map(|manager| (manager.seat_epoch(), manager.last_logged()));
        let mut backed = self.backed.lock();
        backed.retain(|_, (_, since)| since.elapsed() < BACKED_FOR);
        if claim
            && backed.len() < MAX_ZONES
            && backed.get(&zone).is_none_or(|&(peer, _)| peer == caller)
        {
            backed.insert(zone.clone(), (caller, Instant::now()));
        }
        let backs = backed.get(&zone).map(|&(peer, _)| peer);
        Ok(Probed {
            copy,
            epoch: self.roster.epoch(&zone),
            registry: self.roster.signed_registry(),
            backs,
        })
    }

    async fn export(self: Arc<Self>, caller: PeerId, export: Export) -> Result<Exported, Fault> {
        self.roster.allow(caller, RECOVER)?;
        self.seat.check_caller(caller)?;
        Ok(self.seat.manager().ok_or(Fault::Missing)?.export(export).await?)
    }
}

pub(super) fn next_epoch(known: impl IntoIterator<Item = Epoch>) -> Result<Epoch> {
    known.into_iter().max().unwrap_or_default().next().ok_or_else(|| {
        Error::refused("this zone has been recovered as often as its versions allow")
    })
}

pub(super) fn nothing_to_recover(zone: &Name) -> Error {
    Error::refused(format!("zone {zone} has a leader, so there is nothing to recover"))
        .note("lost managers are replaced unaided while a majority lives")
}
