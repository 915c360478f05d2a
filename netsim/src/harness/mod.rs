//! Scenarios: real peers behind shaping proxies, a recorded workload, faults, and checks.
//!
//! `runner` starts the fleet of a `scenario`, and `schedule` turns a seed into faults. While the
//! `workload` and the `streams` run, `director` has `faults` begin and end each one on time. Then
//! `converge` waits for the fleet to heal, `check` judges the history, and `report` writes the `outcome`.

mod backup;
mod check;
pub mod conditions;
mod continuity;
mod converge;
mod damage;
mod director;
mod faults;
mod health;
mod history;
mod logs;
mod network;
mod operator;
mod outcome;
mod programs;
mod report;
mod runner;
pub(crate) mod scenario;
mod schedule;
mod streams;
mod timeline;
mod uploads;
mod wiring;
mod workload;

pub use check::{Rule, Violation, check};
pub use history::{Action, Answer, Operation};
pub use network::{Condition, Network, Shape};
pub use operator::operate;
pub use outcome::Outcome;
pub use programs::Programs;
pub use runner::{run, run_wired, run_with};
pub use scenario::{FaultKind, Scenario};
pub use schedule::Fault;
pub use streams::check_feed;
pub use wiring::Wiring;
pub use workload::content;
