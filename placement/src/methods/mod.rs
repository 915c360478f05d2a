//! The placement methods, one to a file. A method only proposes: `place` keeps the hard limits.

mod auto;
mod distance;
mod drps;
mod job;
mod latency;
mod matchmaking;
mod multicopy;
mod nsga2;
mod random;
mod spatial;
mod virtual_space;

pub(crate) use auto::SUBSCRIBERS_SHARE;
pub(crate) use job::{Job, Method, Proposal};
pub use multicopy::transfer_cost;
pub(crate) use nsga2::extra_replicas;
use strew_protocol::Strategy;
pub(crate) use virtual_space::misplacement;

pub fn method(strategy: Strategy) -> &'static dyn Method {
    match strategy {
        Strategy::Auto => &auto::Auto,
        Strategy::Drps => &drps::Drps,
        Strategy::Nsga2 => &nsga2::Nsga2,
        Strategy::VirtualSpace => &virtual_space::VirtualSpace,
        Strategy::Multicopy => &multicopy::Multicopy,
        Strategy::Spatial => &spatial::Spatial,
        Strategy::Distance => &distance::Distance,
        Strategy::Latency => &latency::Latency,
        Strategy::Random => &random::Random,
    }
}
