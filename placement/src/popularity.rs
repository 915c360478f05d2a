//! Measures of how much objects are read.

/// At this many reads a window from one peer, a copy saves clearly more transfer than it costs.
/// It is a little under ten, so that ten reads count wherever a window's edge falls among them.
pub const HOT_READS: f64 = 8.0;
/// An extra replica that serves less is cold. The gap keeps a part from flapping.
pub const COLD_READS: f64 = 1.0;

/// How much an object is read, beside the others.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Popularity {
    /// Its reads over those of the most popular object.
    pub relative: f64,
    /// The share of all bytes that is more popular.
    pub rank: f64,
}

/// The popularity of each of some objects, from their reads and their sizes.
pub fn popularities(objects: &[(Option<f64>, u64)]) -> Vec<Option<Popularity>> {
    let reads = |at: usize| objects[at].0.unwrap_or(0.0);
    let mut order: Vec<usize> = (0..objects.len()).collect();
    order.sort_by(|&a, &b| reads(b).total_cmp(&reads(a)));
    let (most, total) = (
        order.first().map_or(0.0, |&first| reads(first)),
        objects.iter().map(|&(_, size)| size as f64).sum::<f64>(),
    );
    let (mut popularities, mut ahead) = (vec![None; objects.len()], 0.0);
    for at in order.into_iter().filter(|_| most > 0.0) {
        popularities[at] =
            Some(Popularity { relative: reads(at) / most, rank: ahead / total.max(1.0) });
        ahead += objects[at].1 as f64;
    }
    popularities
}
