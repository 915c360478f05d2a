//! Says what condition this peer is in, and how far it has seen each catalog come.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::{ShowHistory, ShowVitals, Shown};
use strew_protocol::{History, Name, Need, PeerId, Position, Release, Signed, Vitals};

use crate::catalog::{Manager, RaftSupervisor};
use crate::disk::Groups;
use crate::net::Net;

/// Shorter times change nothing, and are left out of heartbeats.
const WORTH_REPORTING: Duration = Duration::from_millis(10);

/// Gathers this peer's vitals, for its heartbeats and for callers.
pub struct VitalsReporter {
    pub net: Arc<Net>,
    pub supervisor: Arc<RaftSupervisor>,
    pub groups: Arc<Groups>,
}

impl VitalsReporter {
    pub fn serve(self: &Arc<Self>) {
        let router = self.net.router();
        router.on(self, |reporter, _, _: ShowVitals| async move { Ok(reporter.vitals()) });
        router.on(self, Self::show_history);
    }

    pub fn vitals(&self) -> Vitals {
        let zone = self.net.cluster().zone();
        let millis =
            |time: Duration| if time < WORTH_REPORTING { 0 } else { time.as_millis() as u32 };
        let space = self.groups.space();
        let mut vitals = Vitals::default();
        vitals.release = Release::CURRENT;
        vitals.disk = self.groups.trouble();
        vitals.sync_ms = millis(self.net.sync_time());
        vitals.round_trip_ms = millis(self.net.round_trip_to_zone(zone));
        vitals.reach = self.net.reach();
        vitals.releasing = space.releasing;
        vitals.unlisted = space.unlisted;
        vitals.unaudited = !self.groups.is_audited();
        vitals.seen = match (self.proof(zone), self.better_informed_manager(zone)) {
            (Some((position, _)), _) => Some(position),
            (None, Some(manager)) => Some(manager.apply_watch.totals().position()),
            (None, None) => self.held_position(zone),
        };
        vitals
    }

    async fn show_history(
        self: Arc<Self>,
        caller: PeerId,
        call: ShowHistory,
    ) -> Result<Shown, Fault> {
        let cluster = self.net.cluster();
        cluster.allow(caller, Need::Trust)?;
        let mut shown = Shown::default();
        shown.registry =
            cluster.signed_registry().filter(|_| cluster.registry().version > call.have);
        shown.history = match (self.proof(&call.zone), self.better_informed_manager(&call.zone)) {
            (Some((_, signed)), _) => Some(signed),
            (None, Some(manager)) => manager.signed_history().await?,
            (None, None) => self.groups.history(&call.zone).map(|(_, signed)| signed),
        };
        Ok(shown)
    }

    /// The history that proved this peer's own copy of the catalog to be behind.
    fn proof(&self, zone: &Name) -> Option<(Position, Signed<History>)> {
        let proof =
            self.supervisor.manager().filter(|_| zone == self.net.cluster().zone())?.proof()?;
        Some((proof.position, proof.history?))
    }

    /// This peer's own copy of the catalog, if that has come further than its holder has seen.
    fn better_informed_manager(&self, zone: &Name) -> Option<Arc<Manager>> {
        let held = self.held_position(zone).unwrap_or_default().version;
        let manager = self.supervisor.manager().filter(|_| zone == self.net.cluster().zone());
        manager.filter(|manager| manager.apply_watch.totals().version > held)
    }

    fn held_position(&self, zone: &Name) -> Option<Position> {
        self.groups.history(zone).map(|(position, _)| position)
    }
}
