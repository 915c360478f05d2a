//! Samples round trips to a few peers, whatever the size of the zone.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::PeerId;
use strew_protocol::calls::peer::Ping;
use tokio::time::Instant;

use crate::cluster::ClusterView;
use crate::net::Net;

/// Besides the managers, which every peer samples, and which so serve as landmarks.
const NEIGHBOURS: usize = 8;
/// The least of this many is the link's own time, without any queue's.
const SAMPLES: usize = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const PAUSE: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(2);
const PER_HEARTBEAT: usize = 3;

/// The round trips to the peers that are being sampled.
#[derive(Default)]
pub struct RttProbes(Mutex<BTreeMap<PeerId, RttProbe>>);

/// What has been measured of one peer, and whether it has been reported.
#[derive(Default)]
struct RttProbe {
    micros: VecDeque<u32>,
    tries: usize,
    tried: Option<Instant>,
    told: Option<Instant>,
}

impl RttProbes {
    /// The figures that have gone longest untold, in microseconds.
    pub fn next_report(&self) -> Vec<(PeerId, u32)> {
        let mut rtt_probes = self.0.lock();
        let mut known: Vec<_> =
            rtt_probes.iter_mut().filter(|(_, probe)| !probe.micros.is_empty()).collect();
        known.sort_by_key(|(_, probe)| probe.told);
        let tell = |(&peer, probe): (&PeerId, &mut RttProbe)| {
            probe.told = Some(Instant::now());
            (peer, probe.micros.iter().copied().min().unwrap_or_default())
        };
        known.into_iter().take(PER_HEARTBEAT).map(tell).collect()
    }

    pub async fn run(self: Arc<Self>, net: Arc<Net>, cluster: Arc<ClusterView>) {
        let mut registries = cluster.watch_registry();
        loop {
            let Some((peer, is_new)) = self.next_target(&cluster) else {
                drop(registries.changed().await);
                continue;
            };
            let timeout = net.allow_peer(peer, TIMEOUT);
            // The first call may have to connect, so only the second is timed.
            if net.call(peer, &Ping {}, timeout).await.is_ok() {
                let began = Instant::now();
                if let (Ok(_), Some(probe)) =
                    (net.call(peer, &Ping {}, timeout).await, self.0.lock().get_mut(&peer))
                {
                    probe.micros.push_front(began.elapsed().as_micros() as u32);
                    probe.micros.truncate(SAMPLES);
                }
            }
            drop(
                tokio::time::timeout(
                    if is_new { FIRST_PAUSE } else { PAUSE },
                    registries.changed(),
                )
                .await,
            );
        }
    }

    /// The peer that has waited longest, and whether it is still being got to know.
    fn next_target(&self, cluster: &ClusterView) -> Option<(PeerId, bool)> {
        let (me, registry) = (cluster.me(), cluster.registry());
        let mut targets: Vec<PeerId> =
            registry.in_zone(cluster.zone()).map(|(id, _)| id).filter(|&id| id != me).collect();
        // Ids are random, so this draws neighbours at random, and the same ones each time.
        targets.sort_by_key(|id| (id.0 ^ me.0).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        targets.truncate(NEIGHBOURS);
        targets.extend(
            cluster
                .seats(cluster.zone())
                .into_iter()
                .flat_map(|seats| seats.managers)
                .filter(|&id| id != me),
        );

        let mut rtt_probes = self.0.lock();
        rtt_probes.retain(|peer, _| targets.contains(peer));
        for peer in targets {
            rtt_probes.entry(peer).or_default();
        }
        // A peer that has only just joined may not listen yet.
        let is_new = |probe: &RttProbe| probe.micros.len() < SAMPLES && probe.tries < 10 * SAMPLES;
        let (&peer, probe) =
            rtt_probes.iter_mut().min_by_key(|(_, probe)| (!is_new(probe), probe.tried))?;
        (probe.tries, probe.tried) = (probe.tries + 1, Some(Instant::now()));
        Some((peer, is_new(probe)))
    }
}
