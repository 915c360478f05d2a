//! The binaries that a scenario's peers run.

use std::path::{Path, PathBuf};

use strew_node::{Error, Result};

use super::scenario::Release;

/// The `strew` under test and, for a mixed fleet, the one that peers with `release = "old"` run.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Programs {
    pub current: PathBuf,
    pub old: Option<PathBuf>,
}

impl Programs {
    pub fn new(current: impl Into<PathBuf>) -> Self {
        Self { current: current.into(), old: None }
    }

    #[must_use]
    pub fn with_old(self, old: impl Into<PathBuf>) -> Self {
        Self { old: Some(old.into()), ..self }
    }

    pub(super) fn of(&self, release: Release) -> Result<&Path> {
        match release {
            Release::Current => Ok(&self.current),
            Release::Old => self.old.as_deref().ok_or_else(|| {
                Error::invalid("the scenario has peers on the old release, and no binary of it")
                    .note("pass --old-strew PATH, or run netsim/mixed-fleet, which builds one")
            }),
        }
    }
}
