//! How long bytes take between peers, whether measured, given or guessed. Peers are numbered from 0.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use strew_protocol::Location;

/// What two peers are taken to be apart when nothing says otherwise: one local network.
const NEAR_MS: f32 = 1.0;
/// Delays that differ by less are one network's jitter.
pub const SAME_MS: f32 = 4.0;
/// There and back through fibre, with the usual detours.
const KM_PER_MS: f64 = 70.0;
/// A place on the plane and a height are three unknowns, so fewer links leave a peer's place open.
const LINKS_TO_PLACE: usize = 5;

/// Milliseconds between every two peers.
#[derive(Debug, Clone)]
pub struct Delays {
    locations: Vec<Option<Location>>,
    /// Row by row; empty if nothing was measured, and infinite where no path leads.
    known: Vec<f32>,
    /// The measured links, by which shortest paths are found.
    links: Vec<Vec<(u32, f32)>>,
    /// Whether bytes go directly between all peers, and the links are only a sample of those ways.
    is_sampled: bool,
}

impl Delays {
    /// With no measurements, delays follow from distance.
    pub fn from_locations(locations: Vec<Option<Location>>) -> Self {
        Self { locations, known: Vec::new(), links: Vec::new(), is_sampled: false }
    }

    /// From one-way entries `(from, to, ms)`. A pair that was measured keeps its figure, since bytes
    /// go directly; any other gets the way back's, or else the shortest path's, which a
    /// [`Map`](crate::Map) then improves on.
    pub fn from_measurements(
        locations: Vec<Option<Location>>,
        measured: impl IntoIterator<Item = (usize, usize, f32)>,
    ) -> Self {
        let count = locations.len();
        let mut direct = vec![f32::INFINITY; count * count];
        for (from, to, ms) in measured
            .into_iter()
            .filter(|&(from, to, ms)| from < count && to < count && from != to && ms >= 0.0)
        {
            direct[from * count + to] = direct[from * count + to].min(ms);
        }
        let both_ways =
            |from: usize, to: usize| direct[from * count + to].min(direct[to * count + from]);
        let row = |from| {
            (0..count)
                .map(|to| (to as u32, both_ways(from, to)))
                .filter(|(_, ms)| ms.is_finite())
                .collect()
        };
        let links = (0..count).map(row).collect();
        let mut delays = Self { links, is_sampled: true, ..Self::from_locations(locations) };
        for from in 0..count {
            let paths = if delays.links[from].len() + 1 < count {
                delays.shortest_from(from)
            } else {
                vec![0.0; count]
            };
            let figure = |to: usize| {
                [direct[from * count + to], direct[to * count + from], paths[to]]
                    .into_iter()
                    .find(|ms| ms.is_finite())
            };
            delays.known.extend((0..count).map(|to| figure(to).unwrap_or(f32::INFINITY)));
        }
        delays
    }

    /// From a network's links `(a, b, ms)`, over which bytes take the shortest path.
    pub fn from_links(
        locations: Vec<Option<Location>>,
        links: impl IntoIterator<Item = (usize, usize, f32)>,
    ) -> Self {
        let count = locations.len();
        let mut delays = Self { links: vec![Vec::new(); count], ..Self::from_locations(locations) };
        for (a, b, ms) in
            links.into_iter().filter(|&(a, b, ms)| a < count && b < count && ms >= 0.0)
        {
            delays.links[a].push((b as u32, ms));
            delays.links[b].push((a as u32, ms));
        }
        delays.known = (0..count).flat_map(|from| delays.shortest_from(from)).collect();
        delays
    }

    /// The delays among some of these peers, numbered anew. One that is given twice stands for two
    /// on one local network.
    #[must_use]
    pub fn among(&self, peers: &[usize]) -> Self {
        let locations = peers.iter().map(|&peer| self.locations[peer]).collect();
        if !self.is_measured() {
            return Self::from_locations(locations);
        }
        let row = |(from, &a): (usize, &usize)| {
            let ms = move |b| if a == b { NEAR_MS } else { self.between(a, b) };
            peers.iter().enumerate().map(move |(to, &b)| (from, to, ms(b)))
        };
        Self::from_measurements(locations, peers.iter().enumerate().flat_map(row))
    }

    pub fn peers(&self) -> usize {
        self.locations.len()
    }

    pub fn location(&self, peer: usize) -> Option<Location> {
        self.locations[peer]
    }

    pub fn is_measured(&self) -> bool {
        !self.known.is_empty()
    }

    pub fn between(&self, from: usize, to: usize) -> f32 {
        self.known
            .get(from * self.peers() + to)
            .copied()
            .filter(|ms| ms.is_finite())
            .unwrap_or_else(|| self.guess(from, to))
    }

    /// A peer that no path joins to the greater part of the fleet, though some links were given.
    pub fn cut_off(&self) -> Option<usize> {
        let reach = |row: &[f32]| row.iter().filter(|ms| ms.is_finite()).count();
        let widest = self
            .known
            .chunks(self.peers().max(1))
            .rev()
            .max_by_key(|row| reach(row))
            .filter(|row| reach(row) > 1)?;
        widest.iter().position(|ms| ms.is_infinite())
    }

    /// Each peer's measured links, if some pairs have none and can only be estimated.
    pub(crate) fn sample(&self) -> Option<&[Vec<(u32, f32)>]> {
        let has_gaps = self.links.iter().any(|links| links.len() + 1 < self.peers());
        (self.is_sampled && has_gaps).then_some(&self.links)
    }

    /// Takes an estimate for the pairs that were never measured. A path through a third peer
    /// crosses that one's access link twice, so it only bounds the estimate.
    pub(crate) fn fill_in(&mut self, estimate: impl Fn(usize, usize) -> f32) {
        let count = self.peers();
        let placed: Vec<_> =
            (0..count).filter(|&peer| self.links[peer].len() >= LINKS_TO_PLACE).collect();
        for (&from, &to) in placed.iter().flat_map(|a| placed.iter().map(move |b| (a, b))) {
            let linked = self.links[from].binary_search_by_key(&(to as u32), |&(other, _)| other);
            let path = &mut self.known[from * count + to];
            if linked.is_err() && path.is_finite() {
                *path = path.min(estimate(from, to));
            }
        }
    }

    /// Delays from one peer that obey the triangle inequality, as a plane's distances must.
    pub(crate) fn metric_from(&self, from: usize) -> Vec<f32> {
        let paths = if self.is_measured() {
            self.shortest_from(from)
        } else {
            vec![f32::INFINITY; self.peers()]
        };
        paths
            .into_iter()
            .enumerate()
            .map(|(to, ms)| if ms.is_finite() { ms } else { self.guess(from, to) })
            .collect()
    }

    fn guess(&self, from: usize, to: usize) -> f32 {
        match self.locations[from].zip(self.locations[to]) {
            _ if from == to => 0.0,
            Some((a, b)) => NEAR_MS + (a.km_to(b) / KM_PER_MS) as f32,
            None => NEAR_MS,
        }
    }

    /// Dijkstra's algorithm. Floats that are not negative are ordered as their bits are.
    fn shortest_from(&self, from: usize) -> Vec<f32> {
        let mut best = vec![f32::INFINITY; self.peers()];
        best[from] = 0.0;
        let mut frontier = BinaryHeap::from([Reverse((0, from))]);
        while let Some(Reverse((bits, at))) = frontier.pop() {
            if f32::from_bits(bits) > best[at] {
                continue;
            }
            for &(next, ms) in &self.links[at] {
                if best[at] + ms < best[next as usize] {
                    best[next as usize] = best[at] + ms;
                    frontier.push(Reverse((best[next as usize].to_bits(), next as usize)));
                }
            }
        }
        best
    }
}
