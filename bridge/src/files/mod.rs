//! Files as objects: what is kept with one, and how one is written back safely.

mod attributes;
mod draft;
mod saving;

use std::path::Path;

pub(crate) use attributes::nanoseconds;
pub use attributes::{EXECUTABLE, FileFacts, content_type};
pub use draft::Chosen;
pub(crate) use draft::PREFIX;
pub use saving::{copy, is_plain_name, path_for, save, unwritable};
use strew_node::printable;

/// A path, safe to print.
pub fn show(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}
