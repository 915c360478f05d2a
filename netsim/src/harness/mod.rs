//! Scenarios: real peers behind shaping proxies, a recorded workload, faults, and checks.

mod calm;
mod check;
mod faults;
mod history;
mod network;
mod outcome;
mod report;
mod runner;
pub(crate) mod scenario;
mod schedule;
mod streams;
mod workload;

pub use check::{Rule, Violation, check};
pub use history::{Action, Answer, Operation};
pub use network::{Condition, Network, Shape};
pub use outcome::Outcome;
pub use runner::run;
pub use scenario::Scenario;
