//! The work that keeps the store in order while nobody is asking for anything.

mod notices;
mod settle;
mod survey;
mod sweep;

pub use notices::deliver_notices;
pub use settle::Settler;
pub use survey::Surveyor;
pub use sweep::sweep;
