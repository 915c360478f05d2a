//! Strew's decisions, as pure functions from a snapshot of the fleet to a plan.
//!
//! Nothing here does IO or reads a clock, and randomness is passed in.

mod balance;
mod complete;
mod election;
mod fleet;
mod place;
mod refusal;
mod reliability;
mod repair;
mod retrieval;

pub use balance::{Drift, plan_drifts};
pub use complete::complete;
pub use election::{Candidate, elect, seats_for};
pub use fleet::{Availability, Domain, Fleet, Peer};
pub use place::{Plan, READ_AHEAD_BYTES, Request, place};
pub use refusal::Refusal;
pub use reliability::{at_least, layout_reliability, meets_policy, object_reliability};
pub use repair::{Change, Remedy, Urgency, distinct_layouts, is_healthy, plan_move, plan_repair};
pub use retrieval::{Source, join_shortest_queues};
