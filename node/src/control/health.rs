//! Works out each peer's and each zone's condition, and what an operator should do about it.

use std::collections::BTreeMap;

use strew_protocol::calls::extensions::ZoneCondition;
use strew_protocol::health::{HealthDetails, PeerHealth, ZoneHealth};
use strew_protocol::report::{PeerStatus, Status, ZoneStatus};
use strew_protocol::{Level, Name, PeerId, PeerState, Registry, Release, Vitals};

use crate::catalog::behind;

/// A sentence names this many peers, and counts the rest.
const NAMED: usize = 8;

/// `conditions` has the zones whose leaders answered, but not those of release 0.1.
pub fn describe(
    status: &Status,
    registry: &Registry,
    conditions: &BTreeMap<Name, ZoneCondition>,
    vitals: &BTreeMap<PeerId, Vitals>,
) -> HealthDetails {
    let mut details = HealthDetails::default();
    details.peers =
        vitals.iter().map(|(id, vitals)| (id.to_string(), peer_health(vitals))).collect();
    for zone in &status.zones {
        let condition = conditions.get(&zone.name);
        let health = zone_health(zone, condition, status, &details);
        if let Some(seen_by) = condition.and_then(|condition| condition.behind) {
            details.advice.push(format!("{:#}", behind(&zone.name, seen_by, registry)));
        }
        details.advice.extend(zone_advice(zone, &health, status, &details));
        details.zones.insert(zone.name.clone(), health);
    }
    details.advice.extend(peer_advice(status, &details));
    details.buckets = conditions.values().flat_map(|condition| condition.buckets.clone()).collect();
    let suspended = details.buckets.iter().filter(|(_, usage)| usage.quota_suspended);
    let suspended: Vec<_> = suspended.map(|(bucket, _)| bucket.to_string()).collect();
    if !suspended.is_empty() {
        details.advice.push(format!(
            "a recovery has suspended the quota of {}, since it may be out of date; check it with \
             `strew du`, and set it again with `strew bucket set NAME --quota SIZE`",
            list(suspended.iter())
        ));
    }
    details
}

fn peer_health(vitals: &Vitals) -> PeerHealth {
    let mut health = PeerHealth::default();
    health.release = Some(vitals.release.to_string());
    health.level = Some(vitals.release.level);
    health.fault = vitals.disk.map(|trouble| trouble.fault);
    health.unlisted_groups = vitals.unlisted;
    health.reach = vitals.reach;
    health
}

fn zone_health(
    zone: &ZoneStatus,
    condition: Option<&ZoneCondition>,
    status: &Status,
    details: &HealthDetails,
) -> ZoneHealth {
    let mut health = ZoneHealth::default();
    health.level = zone.reachable.then(|| condition.map_or(Level::BASE, |known| known.level));
    health.behind = condition.is_some_and(|condition| condition.behind.is_some());
    if health.level.is_some_and(|level| level < Level::CURRENT) {
        let holds_back = |peer: &&PeerStatus| {
            let is_ready = is_up(peer) && level_of(peer, details) >= Some(Level::CURRENT);
            peer.zone == zone.name && peer.manager && !is_ready
        };
        health.held_back_by =
            status.peers.iter().filter(holds_back).map(|peer| peer.name.clone()).collect();
    }
    health
}

fn zone_advice(
    zone: &ZoneStatus,
    health: &ZoneHealth,
    status: &Status,
    details: &HealthDetails,
) -> Vec<String> {
    let name = &zone.name;
    let release = Release::CURRENT;
    let Some(level) = health.level else {
        return vec![format!(
            "zone {name} has no leader within reach; bring back a majority of its managers, or run \
             `strew recover` if they are gone for good; meanwhile `--stale` reads from the holders"
        )];
    };
    let mut advice = Vec::new();
    if !health.held_back_by.is_empty() {
        advice.push(format!(
            "zone {name} stays at level {level} until every manager is up on release {release}: \
             upgrade or bring back {}",
            list(health.held_back_by.iter())
        ));
    }
    let is_old = |peer: &&PeerStatus| {
        peer.zone == *name
            && level_of(peer, details).is_some_and(|known| known < Level::CURRENT)
            && !health.held_back_by.contains(&peer.name)
    };
    let old: Vec<_> = status.peers.iter().filter(is_old).map(|peer| &peer.name).collect();
    if !old.is_empty() {
        let seat = if level > Level::BASE { ", and gets no seat" } else { "" };
        advice.push(format!(
            "upgrade {} to release {release}; an older release goes on holding data, but reports \
             no disk fault, cannot tell that a catalog was restored{seat}",
            list(old.into_iter())
        ));
    }
    advice
}

fn peer_advice(status: &Status, details: &HealthDetails) -> Vec<String> {
    let known =
        || status.peers.iter().filter_map(|peer| Some((peer, details.peers.get(&peer.id)?)));
    let fault = |(peer, health): (&PeerStatus, &PeerHealth)| {
        let fault = health.fault?;
        Some(format!("the disk of {} is {fault}: {}", peer.name, fault.remedy()))
    };
    let mut advice: Vec<_> = known().filter_map(fault).collect();
    let unlisted = known().filter(|(_, health)| health.unlisted_groups > 0);
    let unlisted: Vec<_> = unlisted.map(|(peer, _)| &peer.name).collect();
    if !unlisted.is_empty() {
        advice.push(format!(
            "a recovery missed some groups on {}, and no catalog lists them; to adopt them, run \
             `strew recover` in their bucket's home zone",
            list(unlisted.into_iter())
        ));
    }
    let mut admins = status.peers.iter().filter(|peer| peer.rights.admin);
    if admins.all(|admin| !is_up(admin)) && !status.peers.is_empty() {
        advice.push(
            "no admin is up; if all are gone for good, run `strew recover --claim-admin` on a peer \
             that is not limited"
                .into(),
        );
    }
    advice
}

/// Advice on peers that are up, and that the answering one has no way to.
pub fn out_of_reach(names: &[String]) -> Option<String> {
    (!names.is_empty()).then(|| {
        format!(
            "this peer cannot reach {}, and so cannot read or write there; if that lasts, forward a \
             port to either end and `--advertise` it, or run a member that both can dial without \
             `--no-relay`",
            list(names.iter())
        )
    })
}

pub fn exposed_keys(names: &[Name]) -> Option<String> {
    let names: Vec<_> = names.iter().map(Name::to_string).collect();
    (!names.is_empty()).then(|| {
        format!(
            "whoever has an old cluster key can work out the secret of the S3 key {}; give each a new \
             one with `strew key replace NAME`",
            list(names.iter())
        )
    })
}

fn level_of(peer: &PeerStatus, details: &HealthDetails) -> Option<Level> {
    details.peers.get(&peer.id)?.level
}

pub fn is_up(peer: &PeerStatus) -> bool {
    matches!(peer.state, PeerState::Up | PeerState::Draining)
}

pub fn list<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> String {
    let more = names.len().saturating_sub(NAMED);
    let named = names.take(NAMED).cloned().collect::<Vec<_>>().join(", ");
    if more > 0 { format!("{named} and {more} more") } else { named }
}
