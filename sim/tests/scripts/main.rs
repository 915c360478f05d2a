//! A short story for each bug that a seed found. Seeds drift as the code changes, and these do not.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod disks;
mod members;
mod placement;
mod recovery;
mod space;
mod support;
