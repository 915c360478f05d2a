//! Keeps this peer known to its managers.

use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;
use strew_protocol::calls::peer::Ping;
use strew_protocol::command::{Command, RegistryChange};
use strew_protocol::{Beat, Heartbeat, PeerId, Profile};

use super::VitalsReporter;
use super::load::LoadMeter;
use super::rtt_probes::RttProbes;
use crate::catalog::{Catalogs, RaftSupervisor};
use crate::cluster::{ClusterView, Liveness};
use crate::disk::{Groups, Space};
use crate::host::clock_ms;
use crate::net::Net;
use crate::tasks::Deadline;

const INTERVAL: Duration = Duration::from_secs(1);
/// Pinging one manager this often keeps all their connections open, and finds the dead ones.
const PING_EVERY_BEATS: usize = 3;

/// Sends the heartbeats.
pub struct HeartbeatSender {
    pub cluster: Arc<ClusterView>,
    pub net: Arc<Net>,
    pub catalogs: Arc<Catalogs>,
    pub liveness: Arc<Liveness>,
    pub supervisor: Arc<RaftSupervisor>,
    pub groups: Arc<Groups>,
    pub reporter: Arc<VitalsReporter>,
}

impl HeartbeatSender {
    pub async fn run(self) {
        let (mut seats, mut meter, rtt_probes) =
            (self.cluster.watch_seats(), LoadMeter::new(), Arc::<RttProbes>::default());
        self.net.spawn(rtt_probes.clone().run(self.net.clone(), self.cluster.clone()));
        let mut faults = self.net.disk.watch_fault();
        for beat in 0.. {
            let (space, mut vitals) = (self.groups.space(), self.reporter.vitals());
            vitals.room_unknown = space.is_room_unknown;
            vitals.passed_on_by = self.go_between(beat);
            let heartbeat = Beat::new(self.heartbeat(space, &mut meter, &rtt_probes), vitals);
            self.liveness.hear(self.cluster.me(), heartbeat.clone());
            self.net.publish(heartbeat).await;
            self.peers_to_ping(beat).into_iter().for_each(|peer| self.net.tell(peer, Ping {}));
            // New managers hear from this peer at once, and so does everyone of a disk's fault.
            tokio::select! {
                _ = seats.changed() => {}
                _ = faults.changed() => {}
                () = tokio::time::sleep(INTERVAL) => {}
            }
        }
    }

    fn heartbeat(&self, space: Space, meter: &mut LoadMeter, rtt_probes: &RttProbes) -> Heartbeat {
        Heartbeat {
            used: space.used,
            room: space.room,
            load: meter.read(self.groups.bytes_moved(), self.groups.queue()),
            peak_traffic: meter.peak_traffic(),
            round_trips: rtt_probes.next_report(),
            uptime_s: self.cluster.uptime().as_secs(),
            clock_ms: clock_ms(),
            seat: self.supervisor.incarnation(),
            registry: self.cluster.registry().version,
            seats: self
                .cluster
                .seats(self.cluster.zone())
                .map(|seats| seats.age())
                .unwrap_or_default(),
            nonce: 0,
        }
    }

    fn managers(&self) -> Vec<PeerId> {
        self.cluster.managers(self.cluster.zone())
    }

    /// While some manager does not answer, the others take turns to pass the heartbeat on.
    fn go_between(&self, beat: usize) -> Option<PeerId> {
        let others = self.managers().into_iter().filter(|&peer| peer != self.cluster.me());
        let (answering, silent): (Vec<_>, Vec<_>) =
            others.partition(|&peer| self.net.is_answering(peer));
        answering.get(beat % answering.len().max(1)).copied().filter(|_| !silent.is_empty())
    }

    /// Heartbeats travel only on connections that exist, and a ping makes one.
    fn peers_to_ping(&self, beat: usize) -> Vec<PeerId> {
        let managers = self.managers();
        let (near, mut missing): (Vec<_>, Vec<_>) =
            managers.iter().partition(|&&peer| self.net.is_connected(peer));
        if near.len() <= missing.len() {
            // The managers may have changed, and any member's greeting says who they are now.
            let registry = self.cluster.registry();
            let others = registry.eligible(self.cluster.zone()).map(|(id, _)| id);
            missing
                .extend(others.filter(|&id| !self.net.is_connected(id)).choose(&mut rand::rng()));
        }
        if beat.is_multiple_of(PING_EVERY_BEATS) && !near.is_empty() {
            missing.push(near[beat / PING_EVERY_BEATS % near.len()]);
        } else if beat % PING_EVERY_BEATS == 1 {
            // A break in this one link must be noticed before the leader takes this peer for down.
            let leader = self.catalogs.last_leader(self.cluster.zone());
            missing.extend(leader.filter(|leader| near.contains(leader)));
        }
        missing
    }
}

/// Takes the heartbeats that come as calls.
pub fn serve_heartbeats(net: &Net, liveness: &Arc<Liveness>) {
    net.router().on(liveness, |liveness, caller, heartbeat: Beat| async move {
        liveness.hear(caller, heartbeat);
        Ok(())
    });
}

/// Keeps the registry's description of this peer true, as its options and addresses change.
pub async fn keep_described(
    mut profile: Profile,
    cluster: Arc<ClusterView>,
    catalogs: Arc<Catalogs>,
) {
    let (mut registries, mut addresses) = (cluster.watch_registry(), cluster.watch_own_addresses());
    loop {
        let registry = registries.borrow_and_update().clone();
        profile.addresses = addresses.borrow_and_update().clone();
        if let Some(member) =
            registry.members.get(&cluster.me()).filter(|member| member.profile != profile)
        {
            let change = RegistryChange::Describe { peer: cluster.me(), profile: profile.clone() };
            let deadline = Deadline::after(Duration::from_secs(10));
            match catalogs.change(&registry.zone, Command::Registry(change), deadline).await {
                Ok(Ok(_)) => {}
                Ok(Err(_)) if profile.name != member.profile.name => {
                    tracing::warn!(
                        "another peer is named {}, so this one stays {}",
                        profile.name,
                        member.profile.name
                    );
                    profile.name = member.profile.name.clone();
                    continue;
                }
                _ => {
                    tokio::time::sleep(Duration::from_secs(5)).await;
                    continue;
                }
            }
        }
        tokio::select! {
            _ = registries.changed() => {}
            _ = addresses.changed() => {}
        }
    }
}
