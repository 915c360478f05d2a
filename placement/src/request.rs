//! What a decision is told of the object to be placed.

use strew_protocol::{Layout, Manifest, PeerId, Policy, Share, Strategy};

use crate::Popularity;

/// An object that needs holders.
#[derive(Debug, Clone, Default)]
pub struct Request {
    /// A uniform hash of its name.
    pub key: u64,
    pub size: u64,
    pub policy: Policy,
    pub strategy: Strategy,
    /// How many fragments of each stripe one holder takes. 0 means 1.
    pub group: u8,
    pub producer: Option<PeerId>,
    pub consumers: Vec<PeerId>,
    pub popularity: Option<Popularity>,
    /// Peers to keep if they can be: the holders of the object's other parts.
    pub prefer: Vec<PeerId>,
    pub avoid: Vec<PeerId>,
    /// Whether its later parts may go to other holders, if no one set has room for them all.
    pub may_spread: bool,
}

impl Request {
    /// The request that would place a stored object afresh.
    pub fn again(manifest: &Manifest) -> Self {
        let header = &manifest.header;
        let group = manifest.parts.first().map_or(1, |part| group_of(&part.layout()));
        Self {
            size: header.size,
            policy: header.policy,
            strategy: header.strategy,
            group,
            producer: Some(header.write.peer),
            ..Self::default()
        }
    }
}

/// How many fragments of each stripe a layout's holders take.
pub(crate) fn group_of(layout: &Layout) -> u8 {
    layout.shares.iter().map(|share| share.fragments.count()).max().unwrap_or(1)
}

/// The bytes that one share of a layout takes for an object of `size`, but for a stripe's padding.
pub fn share_bytes(layout: &Layout, share: &Share, size: u64) -> u64 {
    size.div_ceil(layout.need.max(1).into()).saturating_mul(share.fragments.count().into())
}
