//! Doing without a catalog: reading an object from its holders alone, and rebuilding the catalog.

mod adopt;
mod evidence;
mod gather;
mod listing;
mod merge;
mod probing;
mod rebuild;
mod rehome;
mod stale;
#[cfg(test)]
mod tests;

pub use listing::list_stale;
pub use merge::ASIDE;
pub use rebuild::Recovery;
pub use stale::look_up_stale;
