//! Reads the running fleet's peers and objects, through the peer on this machine.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt};
use strew_node::{
    BucketInfo, Client, Error, ErrorKind, GroupHealth, Listed, ObjectInfo, PartInfo, PeerState,
    PeerStatus, Result, Status,
};
use strew_placement::{Availability, Delays, Domain, Peer, Request, Zone, hash};
use strew_protocol::limits::MAX_FRAGMENTS;
use strew_protocol::{Fragments, Layout, PeerId, Share};

use super::site::{Member, Members, Object, Site, Wanted};
use crate::args::Global;
use crate::commands::attach;

/// Each one is asked about, and kept in memory.
const MAX_OBJECTS: u64 = 1_000_000;
const ASKED_AT_ONCE: usize = 32;
/// Each zone has a plane of its own, so without locations nothing says how far apart two are.
const BETWEEN_ZONES_MS: f32 = 50.0;

pub fn read(global: &Global, with_objects: bool) -> Result<(Site, Vec<Object>)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let client = attach(global).await?;
        let status = client.status().await?;
        if status.stale {
            return Err(Error::unavailable("a zone's leader does not answer")
                .context("cannot plan from the live fleet")
                .note("`strew status` says which"));
        }
        let site = site_of(&status)?;
        let objects = if with_objects { objects(&client, &status, &site).await? } else { vec![] };
        Ok((site, objects))
    })
}

fn site_of(Status { peers, .. }: &Status) -> Result<Site> {
    let member = |peer: &PeerStatus| Member {
        name: peer.name.clone(),
        zone: peer.zone.clone(),
        is_manager: peer.manager,
        is_confined: peer.rights.buckets.is_some(),
    };
    let members = Members::of(peers.iter().map(member).collect())?;
    let placeable = peers.iter().zip((0..).map(PeerId)).map(|(peer, id)| Peer {
        zone: Zone::of(&peer.zone),
        domain: Domain::of(id, peer.domain.as_ref()),
        role: peer.role,
        reliability: peer.reliability,
        availability: match peer.state {
            PeerState::Up => Availability::Open,
            PeerState::Down => Availability::Lost,
            _ => Availability::Closed,
        },
        holds: peer.capacity_bytes > 0 && !peer.rights.read_only,
        used: peer.used_bytes,
        load: peer.load,
        ..Peer::new(id, peer.capacity_bytes.saturating_sub(peer.used_bytes))
    });
    Ok(Site::new(members, placeable.collect(), delays(peers)))
}

fn delays(peers: &[PeerStatus]) -> Delays {
    let locations: Vec<_> = peers.iter().map(|peer| peer.location).collect();
    let by_location = Delays::from_locations(locations.clone());
    let between = |from: usize, to: usize| {
        let (a, b) = (&peers[from], &peers[to]);
        match a.coordinate.zip(b.coordinate) {
            Some(([ax, ay], [bx, by])) if a.zone == b.zone => (ax - bx).hypot(ay - by) as f32,
            _ if a.zone != b.zone && a.location.and(b.location).is_none() => BETWEEN_ZONES_MS,
            _ => by_location.between(from, to),
        }
    };
    let pairs = (0..peers.len()).flat_map(|from| (0..from).map(move |to| (from, to)));
    Delays::from_measurements(locations, pairs.map(|(from, to)| (from, to, between(from, to))))
}

async fn objects(client: &Client, status: &Status, site: &Site) -> Result<Vec<Object>> {
    if status.objects > MAX_OBJECTS {
        return Err(Error::invalid(format!("the fleet has {} objects", status.objects))
            .note(format!("a plan reads at most {MAX_OBJECTS}")));
    }
    let mut objects = Vec::new();
    for rules in client.buckets().await? {
        let bucket = &client.bucket(rules.bucket.as_str())?;
        let is_barred = |peer: &PeerStatus| {
            peer.rights.buckets.as_ref().is_some_and(|own| !own.contains(&rules.bucket))
        };
        let ids = status.peers.iter().zip((0..).map(PeerId));
        let barred: Vec<_> = ids.filter(|(peer, _)| is_barred(peer)).map(|(_, id)| id).collect();
        let stat = |listed: Result<Listed>| async move { bucket.stat(listed?.key.as_str()).await };
        let mut found = bucket.list("").map(stat).buffered(ASKED_AT_ONCE);
        loop {
            match found.try_next().await {
                Ok(Some(info)) => objects.push(object(&info, &rules, &barred, &site.members)),
                Ok(None) => break,
                // It was deleted since it was listed.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(objects)
}

fn object(info: &ObjectInfo, rules: &BucketInfo, barred: &[PeerId], members: &Members) -> Object {
    let key = format!("{}/{}", info.bucket, info.key);
    let mut kept = BTreeMap::<Layout, u64>::new();
    for part in &info.parts {
        *kept.entry(layout(part, members)).or_default() += part.size;
    }
    let request = Request {
        key: hash(&key),
        size: info.size,
        policy: info.policy,
        strategy: info.strategy,
        avoid: barred.to_vec(),
        ..Request::default()
    };
    let (home, spread) = (Zone::of(&rules.zone), rules.spread);
    let wanted = Wanted { key, popularity: None, home, spread, request };
    Object { wanted, kept: Ok(kept.into_iter().collect()) }
}

/// `stat` says how many fragments each group has, and not which, so they are taken to be distinct.
fn layout(part: &PartInfo, members: &Members) -> Layout {
    let mut next = 0;
    let counted = part.groups.iter().filter(|group| {
        // A group that is down counts for nothing already, since its holder is lost.
        matches!(group.state, GroupHealth::Whole | GroupHealth::Down)
    });
    let shares = counted.filter_map(|group| {
        let fragments = match part.need {
            1 => Fragments::whole(1),
            _ => Fragments::new(next, group.fragments)?,
        };
        next = next.saturating_add(group.fragments).min(MAX_FRAGMENTS);
        Some(Share { holder: members.id(&group.peer).ok()?, fragments })
    });
    Layout { need: part.need, shares: shares.collect() }
}
