//! The leader's report on its zone.

use std::collections::HashSet;
use std::sync::Arc;

use strew_placement::{Availability, Fleet, meets_policy};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{PeerReport, Survey, ZoneReport};
use strew_protocol::{ObjectName, Part, PeerId};

use crate::catalog::Seat;
use crate::catalog::state::{self, HOLDINGS, TOTALS, WANTING};
use crate::membership::{Liveness, Roster};
use crate::net::Router;
use crate::storage::{ReadRows, StoreResult};

pub struct Surveyor {
    pub seat: Arc<Seat>,
    pub roster: Arc<Roster>,
    pub liveness: Arc<Liveness>,
}

impl Surveyor {
    pub fn serve(self, router: &Router) {
        router.on(&Arc::new(self), Self::survey);
    }

    async fn survey(self: Arc<Self>, _: PeerId, _: Survey) -> Result<ZoneReport, Fault> {
        let manager = self.seat.leader()?;
        manager.confirm_lead().await?;
        let (fleet, registry) = (self.liveness.fleet(), self.roster.registry());
        let peers = registry.in_zone(self.roster.zone()).map(|(id, member)| {
            let sign = self.liveness.sign(id);
            let peer = sign.peer(member);
            PeerReport { id, state: sign.state(member.standing), used: peer.used, room: peer.room }
        });
        let peers = peers.collect();
        let counting = manager.read(move |rows| {
            Ok((rows.get(&TOTALS, &())?.unwrap_or_default(), under_target(rows, &fleet)?))
        });
        let (totals, under_target) = counting.await?;
        let seats = self.roster.seats(self.roster.zone()).ok_or_else(|| manager.not_leader())?;
        Ok(ZoneReport {
            seats,
            leader: self.roster.me(),
            peers,
            objects: totals.objects,
            bytes: totals.bytes,
            under_target,
        })
    }
}

/// Only objects that were marked, or have a group on a lost peer, can be under target.
fn under_target(rows: &ReadRows, fleet: &Fleet) -> StoreResult<u64> {
    let mut short = HashSet::new();
    let mut check = |name: ObjectName| {
        if let Some(manifest) = state::manifest(rows, &name)? {
            let layouts: Vec<_> = manifest.parts.iter().map(Part::layout).collect();
            if !meets_policy(&layouts, manifest.header.policy, fleet) {
                short.insert(manifest.header.version);
            }
        }
        StoreResult::Ok(())
    };
    rows.keys(WANTING.all(), None)?.try_for_each(|name| check(name?))?;
    for lost in fleet.peers().iter().filter(|peer| peer.availability == Availability::Lost) {
        rows.scan(HOLDINGS.under(&lost.id), None)?.try_for_each(|row| check(row?.1.0))?;
    }
    Ok(short.len() as u64)
}
