//! Who has been reading a part, or a bucket, within fixed bounds.

use std::collections::BTreeMap;

use strew_protocol::PeerId;

use crate::{HOT_READS, History};

const MAX_NAMED: usize = 16;
/// When a window closes, the readers past these make way for busier ones that were not counted.
const KEPT_NAMED: usize = 12;
const MAX_AUDIENCE: usize = 128;
/// What is left of an audience's reads after a window.
const FADE: f64 = 0.8;

/// The reads of one part.
#[derive(Debug, Clone, Default)]
pub struct Demand {
    named: BTreeMap<PeerId, Reads>,
    all: Reads,
}

/// Reads in the open window, and before.
#[derive(Debug, Clone, Default)]
struct Reads {
    open: f64,
    history: History,
}

impl Reads {
    fn close_window(&mut self) {
        self.history.record(std::mem::take(&mut self.open));
    }
}

impl Demand {
    pub fn count(&mut self, reader: PeerId, reads: f64) {
        self.all.open += reads;
        if self.named.len() < MAX_NAMED || self.named.contains_key(&reader) {
            self.named.entry(reader).or_default().open += reads;
        }
    }

    pub fn close_window(&mut self) {
        self.all.close_window();
        self.named.values_mut().for_each(Reads::close_window);
        self.named.retain(|_, reads| !reads.history.is_cold());
        if self.named.len() == MAX_NAMED {
            let mut readers = self.heat_by_reader();
            readers.sort_by(|a, b| b.1.total_cmp(&a.1));
            let is_missing_some = self.remembered() > self.remembered_by_name() + 1.0;
            for (reader, _) in readers.iter().skip(KEPT_NAMED).filter(|_| is_missing_some) {
                self.named.remove(reader);
            }
        }
    }

    /// Whether nothing has been read for as long as is remembered.
    pub fn is_cold(&self) -> bool {
        self.all.history.is_cold()
    }

    /// In reads a window.
    pub fn heat(&self) -> f64 {
        self.all.history.heat()
    }

    pub fn heat_by_reader(&self) -> Vec<(PeerId, f64)> {
        self.named.iter().map(|(&reader, reads)| (reader, reads.history.heat())).collect()
    }

    /// The reads in all the windows that are remembered.
    pub fn remembered(&self) -> f64 {
        self.all.history.total()
    }

    /// The same for each reader, less any one burst. Those that were not counted by name are taken to
    /// be like the bucket's.
    pub fn readers(&self, bucket: &[(PeerId, f64)]) -> Vec<(PeerId, f64)> {
        let mut readers: Vec<_> = self
            .named
            .iter()
            .map(|(&reader, reads)| (reader, reads.history.steady_total()))
            .collect();
        let unnamed = self.remembered() - self.remembered_by_name();
        if unnamed >= 1.0 {
            let others = bucket.iter().filter(|(reader, _)| !self.named.contains_key(reader));
            let total: f64 = others.clone().map(|(_, reads)| reads).sum();
            readers.extend(others.map(|&(reader, reads)| (reader, unnamed * reads / total)));
        }
        readers
    }

    fn remembered_by_name(&self) -> f64 {
        self.named.values().map(|reads| reads.history.total()).sum()
    }
}

/// The peers that read a bucket, with their recent reads.
#[derive(Debug, Clone, Default)]
pub struct Audience(BTreeMap<PeerId, f64>);

impl Audience {
    /// Negative reads take back some that were not a user's.
    pub fn count(&mut self, reader: PeerId, reads: f64) {
        if self.0.len() < 2 * MAX_AUDIENCE || self.0.contains_key(&reader) {
            *self.0.entry(reader).or_default() += reads;
        }
    }

    /// Gives the readers, the busiest first, or none if there are too few reads to go by.
    pub fn close_window(&mut self) -> Vec<(PeerId, f64)> {
        let mut readers: Vec<_> = std::mem::take(&mut self.0).into_iter().collect();
        readers.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
        readers.truncate(MAX_AUDIENCE);
        readers.retain(|(_, reads)| reads.abs() >= 0.5);
        self.0 = readers.iter().map(|&(reader, reads)| (reader, reads * FADE)).collect();
        readers.retain(|&(_, reads)| reads > 0.0);
        let is_known = readers.iter().map(|(_, reads)| reads).sum::<f64>() >= HOT_READS;
        if is_known { readers } else { Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_reader_is_found_behind_a_crowd_of_passing_ones() {
        let mut demand = Demand::default();
        (0..40).for_each(|reader| demand.count(PeerId(reader), 1.0));
        for _ in 0..2 {
            demand.count(PeerId(99), 20.0);
            demand.close_window();
        }
        assert!(demand.heat_by_reader().iter().any(|&(id, heat)| id == PeerId(99) && heat > 19.0));
    }

    #[test]
    fn reads_past_the_named_readers_go_to_the_buckets_other_readers() {
        let mut demand = Demand::default();
        (0..40).for_each(|reader| demand.count(PeerId(reader), 1.0));
        demand.close_window();
        let readers = demand.readers(&[(PeerId(0), 50.0), (PeerId(77), 3.0), (PeerId(78), 1.0)]);
        assert_eq!(readers[KEPT_NAMED..], [(PeerId(77), 21.0), (PeerId(78), 7.0)]);
    }

    #[test]
    fn an_audience_is_known_only_while_it_reads() {
        let mut audience = Audience::default();
        audience.count(PeerId(1), 2.0);
        assert_eq!(audience.close_window(), []);
        audience.count(PeerId(2), 20.0);
        assert_eq!(audience.close_window()[0], (PeerId(2), 20.0));
        (0..20).for_each(|_| drop(audience.close_window()));
        assert!(audience.is_empty());
    }
}
