//! The promises that need a look at the whole fleet.
//!
//! `survey` reads every object, and holds each failure against what the faults destroyed. `status`
//! compares what the fleet says with that. `converge` is the end of every run: the fleet must heal
//! by itself, go quiet, and give all its room back.

mod converge;
mod status;
mod survey;

pub use converge::converge;
pub use status::audit;
pub use survey::until_readable;
use survey::{Survey, survey};
