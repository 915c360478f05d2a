//! The leader's report on its zone.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use strew_placement::{Availability, Fleet, Peer, meets_policy, plan_repair};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{Dependence, Dependents, PeerReport, Survey, ZoneReport};
use strew_protocol::{Group, GroupState, Layout, Manifest, Need, ObjectName, PeerId, Standing};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::repair::{each_suspect, lost_peers};
use crate::catalog::state::TOTALS;
use crate::catalog::{Manager, Seat};
use crate::membership::{Liveness, Roster, Views};
use crate::net::Router;
use crate::storage::{ReadRows, StoreResult};

/// `status` names this many unreadable objects, and counts the rest.
const NAMED: usize = 100;
/// A count that takes longer is reused for ten times as long, and finished in the background.
const SLOW_COUNT: Duration = Duration::from_millis(200);

pub struct Surveyor {
    seat: Arc<Seat>,
    roster: Arc<Roster>,
    liveness: Arc<Liveness>,
    moved_bytes: Arc<AtomicU64>,
    /// The last count, and until when it stands.
    counted: Mutex<Option<(Count, Instant)>>,
}

#[derive(Clone, Default)]
struct Count {
    under_target: u64,
    unreadable: u64,
    named: Vec<ObjectName>,
    repairing: Vec<ObjectName>,
}

impl Surveyor {
    pub fn serve(
        router: &Router,
        seat: Arc<Seat>,
        roster: Arc<Roster>,
        liveness: Arc<Liveness>,
        moved_bytes: Arc<AtomicU64>,
    ) {
        let surveyor =
            Arc::new(Self { seat, roster, liveness, moved_bytes, counted: Mutex::default() });
        router.on(&surveyor, Self::survey);
        router.on(&surveyor, Self::dependents);
    }

    async fn survey(self: Arc<Self>, caller: PeerId, _: Survey) -> Result<ZoneReport, Fault> {
        let manager = self.seat.leader()?;
        manager.confirm_lead().await?;
        let Count { under_target, unreadable, mut named, mut repairing } =
            self.count(&manager).await?;
        for names in [&mut named, &mut repairing] {
            names.retain(|name| self.roster.allow(caller, Need::Read(&name.bucket)).is_ok());
        }
        let totals = manager.read(|rows| rows.get(&TOTALS, &())).await?.unwrap_or_default();
        let (registry, map) = (self.roster.registry(), self.liveness.map());
        let peers = registry.in_zone(self.roster.zone()).map(|(id, member)| {
            let sign = self.liveness.sign(id);
            let peer = sign.peer(member);
            PeerReport {
                id,
                state: sign.state(member.standing),
                used: peer.used,
                room: peer.room,
                load: peer.load,
                coordinate: map.point(id),
                round_trip_ms: map.remoteness(id),
            }
        });
        Ok(ZoneReport {
            seats: self.roster.seats(self.roster.zone()).ok_or_else(|| manager.not_leader())?,
            leader: self.roster.me(),
            epoch: manager.epoch(),
            peers: peers.collect(),
            objects: totals.objects,
            bytes: totals.bytes,
            under_target,
            unreadable,
            repairing,
            named,
            moved_bytes: self.moved_bytes.load(Ordering::Relaxed),
        })
    }

    async fn count(&self, manager: &Manager) -> StoreResult<Count> {
        let mut counted = self.counted.lock().await;
        if let Some((count, _)) = counted.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(count.clone());
        }
        let (fleet, began) = (self.liveness.fleet(), Instant::now());
        let lost = lost_peers(&fleet, &self.roster);
        let views = Views::new(fleet.clone(), self.roster.registry());
        let count = manager.read(move |rows| count(rows, &fleet, &views, &lost)).await?;
        *counted = (began.elapsed() > SLOW_COUNT)
            .then(|| (count.clone(), Instant::now() + began.elapsed() * 10));
        Ok(count)
    }

    async fn dependents(
        self: Arc<Self>,
        caller: PeerId,
        Dependents { peer }: Dependents,
    ) -> Result<Dependence, Fault> {
        if peer != caller {
            self.roster.allow(caller, Need::Admin("drain or remove another peer"))?;
        }
        let manager = self.seat.leader()?;
        manager.confirm_lead().await?;
        // Peers that are only down are expected back.
        let without = self.liveness.fleet_with(|sign, member| {
            let seen = sign.peer(member);
            let availability = match seen.availability {
                _ if seen.id == peer => Availability::Lost,
                Availability::Open if member.standing == Standing::Active => Availability::Open,
                _ => Availability::Closed,
            };
            Peer { availability, ..seen }
        });
        let views = Views::new(without.clone(), self.roster.registry());
        let counting = manager.read(move |rows| {
            let mut dependence = Dependence::default();
            each_suspect(rows, &[peer], |name, manifest, _| {
                if manifest.groups().any(|group| group.holder == peer) {
                    dependence.objects += 1;
                    dependence.vital += u64::from(!is_readable(&manifest, &without));
                    dependence.stuck += u64::from(
                        !plan_repair(&manifest, &[], views.of(&name.bucket), &mut rand::rng())
                            .suffices,
                    );
                }
            })?;
            Ok(dependence)
        });
        Ok(counting.await?)
    }
}

fn count(rows: &ReadRows, fleet: &Fleet, views: &Views, lost: &[PeerId]) -> StoreResult<Count> {
    let mut count = Count::default();
    each_suspect(rows, lost, |name, manifest, _| {
        let layouts = manifest.layouts();
        let is_short = !meets_policy(&layouts, manifest.header.policy, views.of(&name.bucket));
        count.under_target += u64::from(is_short);
        if !is_readable(&manifest, fleet) {
            count.unreadable += 1;
            count.named.extend((count.named.len() < NAMED).then_some(name));
        } else if is_short && count.repairing.len() < NAMED {
            count.repairing.push(name);
        }
    })?;
    Ok(count)
}

fn is_readable(manifest: &Manifest, fleet: &Fleet) -> bool {
    manifest.parts.iter().all(|part| {
        let sound = part.written().filter(|group| {
            group.state != GroupState::Damaged && fleet.counted(group.holder).is_some()
        });
        let layout = Layout { need: part.shape.need(), shares: sound.map(Group::share).collect() };
        layout.is_readable()
    })
}
