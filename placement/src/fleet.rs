//! The snapshot of peers that every decision starts from.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use strew_protocol::{Layout, PeerId, Role, Share, Spread};

use crate::request::group_of;
use crate::{Availability, Map, Peer, Request, Zone, round_trips, share_bytes};

/// A snapshot of the peers that a decision may use.
#[derive(Debug, Clone, Default)]
pub struct Fleet {
    peers: Vec<Peer>,
    positions: BTreeMap<PeerId, usize>,
    map: Option<Arc<Map>>,
    by_reliability: OnceLock<Vec<usize>>,
    used: f64,
    capacity: f64,
    /// How much the fleet will hold in the end, where that is known.
    expected: Option<f64>,
    /// The zone that decides, and its own map.
    pub(crate) home: Zone,
    pub(crate) home_map: Option<Arc<Map>>,
    pub(crate) spread: Spread,
    /// How many peers hold data and are not lost.
    holders: usize,
    /// Who has been reading the bucket that a decision is for, and how much.
    readers: Vec<(PeerId, f64)>,
    pub(crate) is_narrow: bool,
    /// Whether the consumers wait for each object as it is written.
    pub(crate) has_subscribers: bool,
    /// The room that some peers claim, where less is believed.
    pub(crate) claims: Vec<(PeerId, u64)>,
    /// The peers whose word on how full they are moves no data.
    pub(crate) doubted: Vec<PeerId>,
}

/// The milliseconds that bytes take besides the delay. Links are taken for fast Ethernet.
pub(crate) fn transfer_ms(bytes: u64) -> f64 {
    1.0 + bytes as f64 / 12_500.0
}

impl Fleet {
    /// Says where the peers are. Without a map they are all equally near.
    #[must_use]
    pub fn with_map(mut self, map: Arc<Map>) -> Self {
        self.peers.iter_mut().for_each(|peer| peer.site = map.site(peer.id));
        Self { map: Some(map), ..self }
    }

    /// Says what the fleet will be asked to hold, so that the best places can be kept for the most
    /// popular objects, and each peer's share is known from the start.
    #[must_use]
    pub fn expecting<'a>(self, requests: impl IntoIterator<Item = &'a Request>) -> Self {
        // Too low a guess only has the running total take over, so a target is costed at one copy.
        let overhead = |request: &Request| {
            request
                .policy
                .code()
                .map_or(1.0, |code| f64::from(code.total()) / f64::from(code.data()))
        };
        let stored: f64 =
            requests.into_iter().map(|request| request.size as f64 * overhead(request)).sum();
        Self { expected: Some(self.used + stored), ..self }
    }

    /// Says who has been reading the bucket, and how much, the busiest first.
    #[must_use]
    pub fn read_by(self, readers: Vec<(PeerId, f64)>) -> Self {
        Self { readers, ..self }
    }

    /// Rules out wide codes, for an object that may turn out smaller or larger than it is said to be.
    #[must_use]
    pub fn narrow(self) -> Self {
        Self { is_narrow: true, ..self }
    }

    pub(crate) fn with_subscribers(self) -> Self {
        Self { has_subscribers: true, ..self }
    }

    pub(crate) fn readers(&self) -> impl Iterator<Item = (&Peer, f64)> {
        self.readers.iter().filter_map(|&(id, reads)| Some((self.get(id)?, reads)))
    }

    pub(crate) fn holders(&self) -> usize {
        self.holders
    }

    /// Other peers, or the same in another state, on this fleet's map.
    #[must_use]
    pub fn with_peers(&self, peers: Vec<Peer>) -> Self {
        self.map.iter().cloned().fold(Self::from_iter(peers), Self::with_map)
    }

    /// The fleet in which these peers hold nothing.
    #[must_use]
    pub fn barring(mut self, barred: &[PeerId]) -> Self {
        for position in barred.iter().filter_map(|id| self.positions.get(id)) {
            self.peers[*position].holds = false;
        }
        self
    }

    pub(crate) fn peer_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.positions.get(&id).map(|&position| &mut self.peers[position])
    }

    /// Every peer, in the order given.
    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    /// The peer with this id.
    pub fn get(&self, id: PeerId) -> Option<&Peer> {
        self.positions.get(&id).map(|&position| &self.peers[position])
    }

    /// The peer with this id, if its groups count towards reliability.
    pub fn counted(&self, id: PeerId) -> Option<&Peer> {
        self.get(id).filter(|peer| peer.availability != Availability::Lost)
    }

    pub fn map(&self) -> &Map {
        static BLANK: OnceLock<Map> = OnceLock::new();
        self.map.as_deref().unwrap_or_else(|| BLANK.get_or_init(Map::default))
    }

    /// Milliseconds from one peer to another.
    pub fn delay(&self, from: &Peer, to: &Peer) -> f32 {
        match from.site.zip(to.site) {
            _ if from.id == to.id => 0.0,
            Some((from, to)) => self.map().delays().between(from, to),
            None => self.remoteness(from).max(self.remoteness(to)).max(1.0),
        }
    }

    /// A peer's mean delay to the others.
    pub fn remoteness(&self, peer: &Peer) -> f32 {
        self.map().remoteness_of(peer.site)
    }

    /// Whether the holders that count rebuild a part between them.
    pub fn can_read(&self, layout: &Layout) -> bool {
        let counted = layout.shares.iter().filter(|share| self.counted(share.holder).is_some());
        Layout { need: layout.need, shares: counted.copied().collect() }.is_readable()
    }

    /// How long `reader` waits for the nearest holders that together rebuild a part.
    pub fn read_delay(&self, layout: &Layout, reader: &Peer) -> Option<f32> {
        let holders = layout.shares.iter().filter_map(|share| {
            Some((self.delay(reader, self.counted(share.holder)?), share.fragments))
        });
        let mut holders: Vec<_> = holders.collect();
        holders.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut have = 0_u128;
        let enough = holders.into_iter().find(|(_, fragments)| {
            have |= fragments.bits();
            have.count_ones() >= layout.need.into()
        });
        enough.map(|(delay, _)| delay)
    }

    /// The milliseconds that `reader` takes to get `bytes` from `holder`. Its own disk takes none.
    pub(crate) fn fetch_time(&self, reader: &Peer, holder: &Peer, bytes: u64) -> f64 {
        match reader.id == holder.id {
            true => 0.0,
            false => {
                f64::from(self.delay(reader, holder) * round_trips(bytes) as f32)
                    + transfer_ms(bytes)
            }
        }
    }

    /// The same for a whole part: from one replica, or from the nearest holders that rebuild it.
    pub(crate) fn read_time(&self, layout: &Layout, reader: &Peer, bytes: u64) -> Option<f64> {
        let (whole, shares): (Vec<Share>, _) =
            layout.shares.iter().partition(|share| share.fragments.count() >= layout.need);
        let holders = whole.iter().filter_map(|share| self.counted(share.holder));
        let coded = Layout { need: layout.need, shares };
        let trips = round_trips(bytes.div_ceil(layout.need.into()) * u64::from(group_of(&coded)));
        let gathered = self.read_delay(&coded, reader);
        let gathered = gathered.map(|delay| f64::from(delay * trips as f32) + transfer_ms(bytes));
        holders
            .map(|holder| self.fetch_time(reader, holder, bytes))
            .chain(gathered)
            .reduce(f64::min)
    }

    /// Books an object that was placed, so that later decisions see it.
    pub fn charge(&mut self, request: &Request, layout: &Layout) {
        let mut readers = request.consumers.iter().copied();
        for share in &layout.shares {
            let Some(peer) =
                self.positions.get(&share.holder).map(|&position| &mut self.peers[position])
            else {
                continue;
            };
            let bytes = share_bytes(layout, share, request.size).min(peer.room);
            (peer.used, peer.room) = (peer.used + bytes, peer.room - bytes);
            self.used += bytes as f64;
            let (writers_left, readers_left) =
                (peer.writer_limit().saturating_sub(peer.writers.len()), peer.spare_readers());
            for (known, new) in [
                (
                    &mut peer.writers,
                    request.producer.into_iter().take(writers_left).collect::<Vec<_>>(),
                ),
                (&mut peer.readers, readers.by_ref().take(readers_left).collect()),
            ] {
                known.extend(new);
                known.sort_unstable();
                known.dedup();
            }
        }
    }

    /// The share of the fleet's capacity that is used, or will be; and whether that is known ahead.
    pub(crate) fn mean_fill(&self) -> (f64, bool) {
        (
            self.used.max(self.expected.unwrap_or(0.0)) / self.capacity.max(1.0),
            self.expected.is_some(),
        )
    }

    /// The peers, the most reliable first.
    pub(crate) fn by_reliability(&self) -> impl Iterator<Item = &Peer> {
        let order = self.by_reliability.get_or_init(|| {
            let mut order: Vec<usize> = (0..self.peers.len()).collect();
            order.sort_by(|&a, &b| {
                self.peers[b].reliability.get().total_cmp(&self.peers[a].reliability.get())
            });
            order
        });
        order.iter().map(|&position| &self.peers[position])
    }

    /// Says which zone decides, and where its own peers are among themselves.
    #[must_use]
    pub fn seen_from(mut self, home: Zone, map: Option<Arc<Map>>) -> Self {
        (self.home, self.home_map) = (home, map);
        self
    }

    /// The fleet as a bucket with this spread may use it.
    #[must_use]
    pub fn spreading(mut self, spread: Spread) -> Self {
        if spread == Spread::Local
            && let Cow::Owned(home) = self.at_home()
        {
            self = home;
        }
        self.spread = spread;
        self
    }

    /// The home zone's peers alone. It is borrowed if there are no others.
    pub fn at_home(&self) -> Cow<'_, Self> {
        if self.peers().iter().all(|peer| peer.zone == self.home) {
            return Cow::Borrowed(self);
        }
        let home: Self =
            self.peers().iter().filter(|peer| peer.zone == self.home).cloned().collect();
        let Self { is_narrow, has_subscribers, .. } = *self;
        let home = Self { readers: self.readers.clone(), is_narrow, has_subscribers, ..home };
        let mapped = self.home_map.clone().into_iter().fold(home, Self::with_map);
        Cow::Owned(mapped.seen_from(self.home, None))
    }

    /// A zone without which this layout could not be read, if the spread forbids that.
    pub fn exposure(&self, layout: &Layout) -> Option<Zone> {
        if self.spread != Spread::Survive {
            return None;
        }
        let zone_of = |holder| self.counted(holder).map(|peer| peer.zone);
        layout.holders().filter_map(zone_of).find(|&lost| {
            let left = layout.shares.iter().filter(|share| zone_of(share.holder) != Some(lost));
            !self.can_read(&Layout { need: layout.need, shares: left.copied().collect() })
        })
    }

    /// Whether a peer is to be used only when those at home do not suffice.
    pub(crate) fn is_spill(&self, peer: &Peer) -> bool {
        self.spread == Spread::Home && peer.zone != self.home
    }
}

impl FromIterator<Peer> for Fleet {
    fn from_iter<I: IntoIterator<Item = Peer>>(peers: I) -> Self {
        let peers: Vec<Peer> = peers.into_iter().map(|peer| Peer { site: None, ..peer }).collect();
        // Cloud is the last resort, so it has no share of the data that it should be filled to.
        let on_site = || {
            peers
                .iter()
                .filter(|peer| peer.role != Role::Cloud && peer.availability != Availability::Lost)
        };
        Self {
            positions: peers
                .iter()
                .enumerate()
                .map(|(position, peer)| (peer.id, position))
                .collect(),
            holders: on_site().filter(|peer| peer.holds).count(),
            used: on_site().map(|peer| peer.used as f64).sum(),
            capacity: on_site().map(Peer::capacity).sum(),
            peers,
            ..Self::default()
        }
    }
}
