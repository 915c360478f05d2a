//! Knows which members can be dialled from behind a NAT, and stays connected to a few.
//!
//! A peer finds one by dialling it and being seen at an address that is not its own. It tells its
//! neighbours, and all prefer the same ones, so any two peers have a relay in common. A fleet with no
//! NAT in it never learns of any, and keeps no such connection.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use strew_protocol::calls::extensions::KnownRelays;
use strew_protocol::calls::peer::Ping;
use strew_protocol::{Address, PeerId};
use tokio::time::Instant;

use super::Net;
use super::address::{host_of, is_global};
use super::interfaces::{Interface, interfaces};
use crate::cluster::ClusterView;

/// How many relays a peer stays connected to, and how many it remembers.
const KEPT: usize = 3;
const MAX_HEARD: usize = 8;
/// This also keeps a router from forgetting the connection.
const PING_EVERY: Duration = Duration::from_secs(5);
/// How often to try the relays that are not connected: while none is, and while others are.
const REDIAL_EVERY: Duration = Duration::from_secs(2);
const REDIAL_SPARES_EVERY: Duration = Duration::from_secs(60);
/// With no relay, a few members are tried after each peer that could not be reached. The pause
/// doubles after each pass over them all.
const SEARCHED_AT_ONCE: usize = 4;
const FIRST_SEARCH_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SEARCH_PAUSE: Duration = Duration::from_secs(16);

/// The relays that this peer has found or been told of. They are hints: each may be down, or hidden from here.
#[derive(Default)]
pub struct Known {
    /// Those that it dialled itself, the newest first. No word of others can push these out.
    found: Vec<PeerId>,
    /// The best that it has ever heard of, on which all peers come to agree.
    heard: Vec<PeerId>,
    has_grown: bool,
}

impl Known {
    pub fn all(&self) -> Vec<PeerId> {
        let heard = self.heard.iter().filter(|peer| !self.found.contains(peer));
        self.found.iter().chain(heard).copied().collect()
    }

    pub fn found(&mut self, cluster: &ClusterView, peer: PeerId) {
        self.found.retain(|&known| known != peer);
        self.found.insert(0, peer);
        self.found.truncate(KEPT);
        self.hear(cluster, &[peer]);
    }

    pub fn hear(&mut self, cluster: &ClusterView, peers: &[PeerId]) {
        if peers.iter().all(|peer| self.heard.contains(peer)) {
            return;
        }
        let mut best = [&self.heard, &peers[..peers.len().min(KEPT + MAX_HEARD)]].concat();
        best.retain(|&peer| cluster.is_trusted(peer));
        best.sort_by_cached_key(|&peer| rank(cluster, peer));
        best.dedup();
        best.truncate(MAX_HEARD);
        self.has_grown |= best.iter().any(|peer| !self.heard.contains(peer));
        self.heard = best;
    }
}

/// Decides when to call the relays, and when to look for one.
pub struct RelayKeeper {
    pinged: Instant,
    redialled: Option<Instant>,
    /// The relays that the neighbours were last told of.
    told: Vec<PeerId>,
    /// The members that this pass has tried, and those of them that were tried last.
    searched: BTreeSet<PeerId>,
    last_searched: Vec<PeerId>,
    /// The members that answered a search, and so are on this side of any NAT.
    inside: BTreeSet<PeerId>,
    search_pause: Duration,
    next_search: Instant,
}

impl RelayKeeper {
    pub fn new() -> Self {
        Self {
            pinged: Instant::now(),
            redialled: None,
            told: Vec::new(),
            searched: BTreeSet::new(),
            last_searched: Vec::new(),
            inside: BTreeSet::new(),
            search_pause: FIRST_SEARCH_PAUSE,
            next_search: Instant::now(),
        }
    }

    /// Has the relays that are not connected tried at the next tick, as after a change of network.
    pub fn hurry(&mut self) {
        self.redialled = None;
        self.inside.clear();
        self.search_pause = FIRST_SEARCH_PAUSE;
        self.next_search = Instant::now();
    }

    /// Gives the members to dial now. `relays` says whether one is connected directly, and would relay.
    pub fn tick(
        &mut self,
        net: &Net,
        relays: impl Fn(PeerId) -> bool,
        is_stuck: bool,
    ) -> Vec<PeerId> {
        let has_grown = std::mem::take(&mut net.relays.lock().has_grown);
        let (mut kept, mut missing) = (Vec::new(), Vec::new());
        for peer in net.relays() {
            if kept.len() < KEPT {
                if relays(peer) { kept.push(peer) } else { missing.push(peer) }
            }
        }
        self.keep(net, &kept);
        let pause = if kept.is_empty() { REDIAL_EVERY } else { REDIAL_SPARES_EVERY };
        if has_grown || self.redialled.is_none_or(|at| at.elapsed() >= pause) {
            self.redialled = Some(Instant::now());
        } else {
            missing.clear();
        }
        if kept.is_empty() && is_stuck {
            self.inside.extend(self.last_searched.iter().filter(|&&peer| relays(peer)));
            missing.extend(self.search(net));
        }
        missing
    }

    fn keep(&mut self, net: &Net, kept: &[PeerId]) {
        if self.pinged.elapsed() >= PING_EVERY {
            self.pinged = Instant::now();
            kept.iter().for_each(|&relay| net.tell(relay, Ping {}));
        }
        if kept.iter().any(|relay| !self.told.contains(relay)) {
            self.search_pause = FIRST_SEARCH_PAUSE;
            let neighbours: Vec<_> = net.connected.lock().iter().copied().collect();
            neighbours.into_iter().for_each(|peer| net.tell(peer, KnownRelays::new(kept.to_vec())));
        }
        self.told = kept.to_vec();
    }

    /// The next few members that are on other networks, and so may be outside this peer's NAT.
    fn search(&mut self, net: &Net) -> Vec<PeerId> {
        if Instant::now() < self.next_search {
            return Vec::new();
        }
        let (registry, own) = (net.registry(), interfaces());
        let is_elsewhere = |address: &Address| !is_nearby(address, &own);
        let members = registry.current().filter(|(id, member)| {
            *id != net.me()
                && !member.rights.limited
                && !self.searched.contains(id)
                && !self.inside.contains(id)
                && member.profile.addresses.iter().any(is_elsewhere)
        });
        let mut untried: Vec<_> = members.map(|(id, _)| id).collect();
        untried.sort_by_cached_key(|&peer| rank(&net.cluster, peer));
        if untried.len() <= SEARCHED_AT_ONCE {
            self.searched.clear();
            self.search_pause = LONGEST_SEARCH_PAUSE.min(2 * self.search_pause);
        } else {
            untried.truncate(SEARCHED_AT_ONCE);
            self.searched.extend(&untried);
        }
        self.next_search = Instant::now() + self.search_pause;
        self.last_searched.clone_from(&untried);
        untried
    }
}

/// Less for a better relay. It rests on the registry alone, so that every peer has the same order.
pub fn rank(cluster: &ClusterView, peer: PeerId) -> impl Ord + use<> {
    (!looks_public(cluster, peer), peer)
}

/// Whether a member has a name or a global IPv4 address. A home has global IPv6 addresses too, behind a firewall.
fn looks_public(cluster: &ClusterView, peer: PeerId) -> bool {
    let registry = cluster.registry();
    let addresses = registry.members.get(&peer).into_iter().flat_map(|one| &one.profile.addresses);
    addresses.filter_map(host_of).any(|host| host.parse().ok().is_none_or(is_global_ipv4))
}

/// Whether a dial to a member must pass a NAT, since it is public and this machine is not.
pub fn is_beyond_nat(cluster: &ClusterView, peer: PeerId) -> bool {
    looks_public(cluster, peer) && !interfaces().iter().any(|own| is_global_ipv4(own.ip))
}

fn is_global_ipv4(ip: IpAddr) -> bool {
    ip.is_ipv4() && is_global(ip)
}

fn is_nearby(address: &Address, own: &[Interface]) -> bool {
    let ip = host_of(address).and_then(|host| host.parse::<IpAddr>().ok());
    ip.is_some_and(|ip| ip.is_loopback() || own.iter().any(|interface| interface.covers(ip)))
}

/// Whether a NAT, or likely a firewall, lies between this machine and one that it dialled at `remote`.
pub fn is_outside(remote: Option<IpAddr>, seen_as: IpAddr) -> bool {
    let own = interfaces();
    let is_translated = !own.is_empty() && own.iter().all(|interface| interface.ip != seen_as);
    let is_remote_ipv6 =
        |ip: IpAddr| ip.is_ipv6() && is_global(ip) && !own.iter().any(|one| one.covers(ip));
    !seen_as.is_loopback() && (is_translated || remote.is_some_and(is_remote_ipv6))
}
