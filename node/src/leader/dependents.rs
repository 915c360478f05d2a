//! The leader says what rests on a peer that is to be drained or removed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use strew_placement::{Availability, Fleet, Peer, plan_repair};
use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::{ListUnlisted, Removal};
use strew_protocol::calls::leader::{Dependence, Dependents};
use strew_protocol::calls::peer::Ping;
use strew_protocol::{Epoch, Error, Extended, Need, PeerId, Standing};

use super::triage::{each_suspect, is_readable};
use crate::catalog::{Fence, Manager, RaftSupervisor};
use crate::cluster::{FleetViews, Liveness};
use crate::net::{CallError, Net};
use crate::storage::StoreResult;

const PING_TIMEOUT: Duration = Duration::from_secs(1);
const PINGS_AT_ONCE: usize = 64;

/// Counts the objects that would be unreadable, or under target, without some peer.
pub struct DependenceCounter {
    pub supervisor: Arc<RaftSupervisor>,
    pub net: Arc<Net>,
    pub liveness: Arc<Liveness>,
}

impl DependenceCounter {
    pub fn serve(self) {
        let counter = Arc::new(self);
        counter.net.router().on(&counter, Self::dependents);
    }

    async fn dependents(
        self: Arc<Self>,
        caller: PeerId,
        call: Extended<Dependents, Removal>,
    ) -> Result<Dependence, Fault> {
        let peer = call.peer;
        if peer != caller || call.extension.imminent {
            self.net.cluster().allow(caller, Need::Admin("drain or remove another peer"))?;
        }
        let manager = self.supervisor.leader()?;
        manager.confirm_lead().await?;
        self.check_all_listed(peer).await?;
        if !call.extension.imminent {
            return Ok(self.count(&manager, peer, &[]).await?.0);
        }
        let fence = Fence::Peer(peer);
        manager.raise_fence(fence.clone()).await?;
        let counted = self.count_for_certain(&manager, peer).await;
        if !counted.as_ref().is_ok_and(|dependence| dependence.vital == 0) {
            manager.lower_fence(&fence).await;
        }
        counted
    }

    /// What a recovery missed may be the only copy of an object, and no count here would show it.
    async fn check_all_listed(&self, peer: PeerId) -> Result<(), Fault> {
        let (cluster, last_seen) = (self.net.cluster(), self.liveness.last_seen(peer));
        let epoch = cluster.latest_epoch(cluster.zone());
        let mut has_unlisted = last_seen.vitals.unlisted > 0;
        let mut is_unsure = epoch > Epoch(0) && last_seen.is_awaited();
        // A peer that is off, cannot read its disk, or runs release 0.1 cannot say, and must still
        // be removable.
        if epoch > Epoch(0) && (last_seen.fresh().is_some() || self.net.is_connected(peer)) {
            let call = ListUnlisted::new(cluster.zone().clone(), epoch);
            match self.net.call(peer, &call, self.net.allow_peer(peer, PING_TIMEOUT)).await {
                Ok(page) => has_unlisted = !page.held.is_empty(),
                Err(CallError::Fault(Fault::Unsupported)) => {}
                Err(CallError::Fault(Fault::NotYet(_))) => is_unsure = true,
                Err(_) => is_unsure |= last_seen.serves(),
            }
        }
        let name = self.net.registry().name_of(peer);
        if has_unlisted {
            let error = Error::refused(format!("{name} holds groups that a recovery missed"));
            Err(error.note("adopt them with `strew recover` first").into())
        } else if is_unsure {
            let error = Error::unavailable(format!(
                "{name} has not yet checked whether it holds groups that a recovery missed"
            ));
            Err(Fault::NotYet(
                error.note("try again; it cannot check while its disk takes no writes"),
            ))
        } else {
            Ok(())
        }
    }

    /// Counts only on holders that answer now, that have checked what they hold, and that are not
    /// being removed as well.
    async fn count_for_certain(
        &self,
        manager: &Manager,
        peer: PeerId,
    ) -> Result<Dependence, Fault> {
        let mut absent = manager.leaving().await;
        let (dependence, others) = self.count(manager, peer, &absent).await?;
        if dependence.vital > 0 {
            return Ok(dependence);
        }
        let ping = |holder| async move {
            let timeout = self.net.allow_peer(holder, PING_TIMEOUT);
            self.net.call(holder, &Ping {}, timeout).await.is_err().then_some(holder)
        };
        let pings = futures::stream::iter(others.clone()).map(ping).buffer_unordered(PINGS_AT_ONCE);
        let silent: Vec<_> = pings.filter_map(std::future::ready).collect().await;
        let is_unsure = |holder: &PeerId| {
            let last_seen = self.liveness.last_seen(*holder);
            last_seen.is_awaited() || last_seen.vitals.unaudited
        };
        let unsure: Vec<_> = others.into_iter().filter(is_unsure).collect();
        if silent.is_empty() && unsure.is_empty() {
            return Ok(dependence);
        }
        absent.extend(silent);
        let (dependence, _) = self.count(manager, peer, &absent).await?;
        absent.extend(unsure);
        if dependence.vital == 0 && self.count(manager, peer, &absent).await?.0.vital > 0 {
            let error = Error::unavailable("other holders are still checking what they hold");
            return Err(Fault::NotYet(error.note("try again")));
        }
        Ok(dependence)
    }

    /// Also gives the other holders that the count relies on.
    async fn count(
        &self,
        manager: &Manager,
        peer: PeerId,
        absent: &[PeerId],
    ) -> StoreResult<(Dependence, BTreeSet<PeerId>)> {
        let sources = self.liveness.fleet_with(|last_seen, member| {
            let source = last_seen.source(member);
            let is_absent = source.id == peer || absent.contains(&source.id);
            let availability = if is_absent { Availability::Lost } else { source.availability };
            Peer { availability, ..source }
        });
        let views = FleetViews::new(self.fleet_without(peer), self.net.registry());
        let counting = manager.read(move |rows| {
            let mut dependence = Dependence::default();
            let mut others = BTreeSet::new();
            each_suspect(rows, &[peer], |name, manifest, _| {
                let holders = || manifest.groups().map(|group| group.holder);
                if holders().any(|holder| holder == peer) {
                    let remedy =
                        plan_repair(&manifest, &[], views.of(&name.bucket), &mut rand::rng());
                    dependence.objects += 1;
                    dependence.vital += u64::from(!is_readable(&manifest, &sources));
                    dependence.stuck += u64::from(!remedy.suffices);
                    others.extend(holders().filter(|&holder| sources.counted(holder).is_some()));
                }
            })?;
            Ok((dependence, others))
        });
        counting.await
    }

    /// For judging whether the others could keep the target. Peers that are only down are expected back.
    fn fleet_without(&self, peer: PeerId) -> Fleet {
        self.liveness.fleet_with(|last_seen, member| {
            let seen = last_seen.peer(member);
            let availability = match seen.availability {
                _ if seen.id == peer => Availability::Lost,
                Availability::Open if member.standing == Standing::Active => Availability::Open,
                _ => Availability::Closed,
            };
            Peer { availability, ..seen }
        })
    }
}
