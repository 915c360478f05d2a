//! When data should drift from full peers to empty ones.

use strew_protocol::{PeerId, Role};

use crate::{Availability, Fleet, Peer};

/// A peer sheds only once it is this much of its capacity fuller than the mean.
const TOO_FULL: f64 = 0.1;
/// It then sheds down to this, so that the next write does not set it off again.
const FULL_ENOUGH: f64 = 0.04;

/// Which peer should shed how much, and who may take it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Drift {
    pub from: PeerId,
    pub bytes: u64,
    /// Each with the bytes that bring it up to the mean, the emptiest first.
    pub to: Vec<(PeerId, u64)>,
}

/// A drift for each peer that is too full. Cloud peers stay out of it: they are the last resort.
pub fn plan_drifts(fleet: &Fleet) -> Vec<Drift> {
    let takes_part = |peer: &&Peer| {
        peer.holds
            && peer.availability == Availability::Open
            && peer.role != Role::Cloud
            && peer.capacity() > 0.0
    };
    let mut peers: Vec<&Peer> = fleet.peers().iter().filter(takes_part).collect();
    // A peer that always claimed to be empty would in time be sent everything.
    let is_believed = |peer: &&&Peer| !fleet.doubted.contains(&peer.id);
    let mean = peers.iter().filter(is_believed).map(|peer| peer.used as f64).sum::<f64>()
        / peers.iter().filter(is_believed).map(|peer| peer.capacity()).sum::<f64>();
    let excess = |peer: &Peer| peer.used as f64 / peer.capacity() - mean;
    peers.sort_by(|a, b| excess(a).total_cmp(&excess(b)));

    let emptier = peers.iter().filter(is_believed).filter(|peer| excess(peer) < 0.0);
    let to: Vec<_> =
        emptier.map(|peer| (peer.id, (-excess(peer) * peer.capacity()) as u64)).collect();
    let drift = |peer: &&Peer| Drift {
        from: peer.id,
        bytes: ((excess(peer) - FULL_ENOUGH) * peer.capacity()) as u64,
        to: to.clone(),
    };
    peers.iter().rev().filter(|peer| excess(peer) > TOO_FULL).map(drift).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fleet(used: &[u64]) -> Fleet {
        used.iter()
            .zip(0..)
            .map(|(&used, id)| Peer { used, ..Peer::new(PeerId(id), 1000 - used) })
            .collect()
    }

    #[test]
    fn a_doubted_peer_draws_nothing_by_claiming_to_be_empty() {
        let honest = fleet(&[500, 500, 0]);
        assert_eq!(plan_drifts(&honest).len(), 2);
        assert_eq!(
            plan_drifts(&Fleet::doubting(honest.peers().to_vec(), |id| id == PeerId(2))),
            []
        );
    }

    #[test]
    fn only_a_peer_a_tenth_fuller_than_the_mean_sheds() {
        assert_eq!(plan_drifts(&fleet(&[590, 500, 410])), []);
        let drifts = plan_drifts(&fleet(&[750, 500, 250]));
        assert_eq!(drifts, [Drift { from: PeerId(0), bytes: 210, to: vec![(PeerId(2), 250)] }]);
    }
}
