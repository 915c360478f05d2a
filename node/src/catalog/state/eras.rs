//! Which run of which manager gave out each version, so that a restored catalog can be told from the
//! one that its holders knew.

use strew_protocol::{Era, History, Level, Name, Position, Version};

use super::{ERAS, Machine, TOTALS};
use crate::storage::{Readable, Rows, StoreResult};

/// A holder that slept through more changes of leader than this is taken at its version alone.
const KEPT: usize = 512;
/// A holder is given this many, which lets a recovery tell how an old copy relates to its history.
const TOLD: usize = 8;

impl Machine<'_> {
    /// Notes that the versions after `before`, if there are any, were given out in the era `id`.
    pub(super) fn note_era(&mut self, id: u32, before: Version) -> StoreResult<()> {
        let is_new = self.totals.version > before && self.totals.era != Some(id);
        if !is_new || self.totals.level < Level::ERAS {
            return Ok(());
        }
        let mut eras = self.rows.get(&ERAS, &())?.unwrap_or_default();
        eras.push(Era::from((before.next(), id)));
        eras.drain(..eras.len().saturating_sub(KEPT));
        self.totals.era = Some(id);
        self.rows.put(&ERAS, &(), &eras)
    }
}

/// The catalog's history, as a holder is told it.
pub fn history(rows: &Rows<impl Readable>, zone: Name) -> StoreResult<History> {
    let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
    let mut eras = rows.get(&ERAS, &())?.filter(|_| totals.era.is_some()).unwrap_or_default();
    eras.drain(..eras.len().saturating_sub(TOLD));
    Ok(History::new(zone, totals.version, eras))
}

/// Whether the catalog has come through `position`, or a recovery has since taken stock in its place.
pub fn includes(rows: &Rows<impl Readable>, position: Position) -> StoreResult<bool> {
    let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
    if position.version > totals.version {
        return Ok(false);
    } else if position.version < totals.recovered || position.era.is_none() {
        return Ok(true);
    } else if position.version == totals.version && totals.era.is_some() {
        return Ok(position.era == totals.era);
    }
    let eras = rows.get(&ERAS, &())?.unwrap_or_default();
    Ok(match eras.iter().rev().find(|era| era.first <= position.version) {
        Some(era) => position.era == Some(era.id),
        None => eras.len() == KEPT,
    })
}

/// Whether the catalog and a holder's history may each have changes that the other lacks.
/// `None` if the catalog has no eras to tell by.
pub fn has_forked(rows: &Rows<impl Readable>, seen: &History) -> StoreResult<Option<bool>> {
    let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
    if includes(rows, seen.position())? {
        return Ok(Some(false));
    } else if seen.version <= totals.version {
        return Ok(Some(true));
    }
    Ok(totals.era.map(|era| seen.era_at(totals.version) != Some(era)))
}
