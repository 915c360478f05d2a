//! Reading what users give.

use std::collections::HashMap;
use std::path::Path;

use strew_node::{Error, Result};
use strew_protocol::typed;

pub fn read_text(path: &Path) -> Result<String> {
    const LARGEST: u64 = 64 << 20;
    require(
        std::fs::metadata(path).map_err(Error::invalid)?.len() <= LARGEST,
        "it is over 64 MiB",
    )?;
    typed::text(&std::fs::read(path).map_err(Error::invalid)?)
}

pub fn require(holds: bool, otherwise: impl std::fmt::Display) -> Result<()> {
    holds.then_some(()).ok_or_else(|| Error::invalid(otherwise))
}

/// A list with one name a line, each numbered from 0 as it first appears, and how many there are.
pub fn numbered(text: &str) -> (Vec<usize>, usize) {
    let mut numbers = HashMap::new();
    let number = |name| {
        let next = numbers.len();
        *numbers.entry(name).or_insert(next)
    };
    (
        text.lines().map(str::trim).filter(|line| !line.is_empty()).map(number).collect(),
        numbers.len(),
    )
}
