//! Strew's decisions, as pure functions from a snapshot of the fleet to a plan.
//!
//! Nothing here does IO or reads a clock, and randomness is passed in. Live peers and `strew plan`
//! call the same code.

mod balance;
mod cap;
mod claims;
mod codes;
mod complete;
mod delays;
mod demand;
mod election;
mod explain;
mod fleet;
mod forecast;
mod heat;
mod heights;
mod holder_queue;
mod m_position;
mod map;
mod methods;
mod nearer;
mod peer;
mod place;
mod popularity;
mod quorum;
mod recoding;
mod refusal;
mod reliability;
mod repair;
mod request;
mod retrieval;
mod subscribers;
mod zones;

pub use balance::{Drift, plan_drifts};
pub use codes::{MIN_CODED_BYTES, READ_AHEAD_BYTES, stored_bytes};
pub use complete::complete;
pub use delays::{Delays, SAME_MS};
pub use demand::{Audience, Demand};
pub use election::{Candidate, elect, seats_for};
pub use explain::explain;
pub use fleet::Fleet;
pub use forecast::History;
pub use heat::{Cooling, WORTH_A_COPY, plan_cooling, plan_following, plan_warming};
pub use holder_queue::{Ending, FIRST_WINDOW_BYTES, HolderQueue, Joined, least_wait, round_trips};
pub use map::Map;
pub use methods::transfer_cost;
pub use nearer::{Bounds, EXTRA_SHARE, plan_adapting};
pub use peer::{Availability, Domain, Peer, Zone, hash};
pub use place::{Plan, decision_cost, peers_ranked};
pub use popularity::{COLD_READS, HOT_READS, Popularity, popularities};
pub use quorum::quorum;
pub use recoding::{may_recode, plan_recoding};
pub use refusal::Refusal;
pub use reliability::{at_least, layout_reliability, meets_policy, object_reliability};
pub use repair::{
    Change, Remedy, Urgency, distinct_layouts, is_healthy, plan_move, plan_payment, plan_repair,
};
pub use request::{Request, share_bytes};
pub use retrieval::{Source, choose_at_random, join_shortest_queues};
pub use subscribers::{Matched, match_subscribers};
pub use zones::place;
