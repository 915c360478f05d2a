//! The indexes of objects by metadata, place and time, and searches over them.

use std::ops::Range;

use strew_placement::hash;
use strew_protocol::calls::leader::{Find, Finds};
use strew_protocol::{Header, Key, ObjectName};

use super::{AGES, BY_META, BY_PLACE, BY_TIME, DUE, Index, Machine, OBJECTS};
use crate::storage::{Readable, Rows, StoreResult};

/// How far into each index one page looks.
const SCANNED: usize = 4096;

type Keys<'a> = Box<dyn Iterator<Item = StoreResult<Key>> + 'a>;

impl Machine<'_> {
    /// Puts an object into the indexes, or takes it out.
    pub(super) fn index(
        &mut self,
        name: &ObjectName,
        header: &Header,
        listed: bool,
    ) -> StoreResult<()> {
        if name.bucket.is_annex() {
            return Ok(());
        } else if name.bucket.is_archive() {
            return self.index_old(name, header, listed);
        }
        let pairs = header.meta.iter().map(|(name, value)| (&BY_META, pair_hash(name, value)));
        let place = header.location.map(|location| (&BY_PLACE, location.cell()));
        let age = header.ttl_ms.is_none().then_some((&AGES, header.born_ms));
        for (index, number) in pairs.chain(place).chain(age).chain([(&BY_TIME, header.time_ms)]) {
            self.rows.set(index, &(name.bucket.clone(), (number, name.key.clone())), listed)?;
        }
        let due = header.ttl_ms.map(|ttl_ms| (header.born_ms.saturating_add(ttl_ms), name.clone()));
        due.map_or(Ok(()), |due| self.rows.set(&DUE, &due, listed))
    }
}

/// Walks one index for each condition, in step, and takes its candidates from the first that ends.
/// So a search costs what its narrowest condition does. If all are broad, it goes on in key order.
pub fn find(rows: &Rows<impl Readable>, find: &Find) -> StoreResult<Finds> {
    let mut sources = sources(rows, find)?;
    let mut seen: Vec<Vec<Key>> = vec![Vec::new(); sources.len()];
    let mut ended = None;
    'walk: for _ in 0..SCANNED {
        for (at, source) in sources.iter_mut().enumerate() {
            let Some(key) = source.next() else {
                ended = Some(at);
                break 'walk;
            };
            seen[at].push(key?);
        }
    }
    let mut keys = seen.swap_remove(ended.unwrap_or(0));
    let next = keys.last().filter(|_| ended.is_none()).cloned();
    keys.retain(|key| key.as_str().starts_with(&find.prefix) && Some(key) > find.after.as_ref());
    keys.sort_unstable();
    let mut objects = Vec::new();
    for key in keys {
        let name = ObjectName { bucket: find.bucket.clone(), key };
        let header = rows.get(&OBJECTS, &name)?.filter(|header| matches(find, header));
        objects.extend(header.map(|header| super::query::listed(name, &header)));
    }
    Ok(Finds { objects, next })
}

/// The first is in order of key.
fn sources<'a>(rows: &'a Rows<impl Readable>, find: &Find) -> StoreResult<Vec<Keys<'a>>> {
    let bucket = || find.bucket.clone();
    let mut sources = Vec::<Keys<'a>>::new();
    for (name, value) in &find.meta {
        let pair = pair_hash(name, value);
        let after = find.after.clone().map(|key| (bucket(), (pair, key)));
        let keys =
            rows.keys(BY_META.under(&(bucket(), pair)).and_text(&find.prefix), after.as_ref())?;
        sources.push(Box::new(keys.map(|key| Ok(key?.1.1))));
    }
    if sources.is_empty() {
        let after = find.after.clone().map(|key| ObjectName { bucket: bucket(), key });
        let names =
            rows.keys(OBJECTS.under(&find.bucket).and_text(&find.prefix), after.as_ref())?;
        sources.push(Box::new(names.map(|name| Ok(name?.key))));
    }
    let within = |index: &Index, runs: Vec<Range<u64>>| {
        let run = |run: Range<u64>| {
            rows.keys_between(index, &(bucket(), run.start), &(bucket(), run.end))
        };
        let runs = runs.into_iter().map(run).collect::<StoreResult<Vec<_>>>()?;
        StoreResult::<Keys<'a>>::Ok(Box::new(runs.into_iter().flatten().map(|key| Ok(key?.1.1))))
    };
    if let Some((centre, km)) = find.near {
        sources.push(within(&BY_PLACE, centre.cells_within(km))?);
    }
    if find.written_ms != (0..u64::MAX) {
        sources.push(within(&BY_TIME, vec![find.written_ms.clone()])?);
    }
    Ok(sources)
}

fn matches(find: &Find, header: &Header) -> bool {
    find.written_ms.contains(&header.time_ms)
        && find.meta.iter().all(|(name, value)| header.meta.get(name) == Some(value))
        // A millimetre's grace, so that rounding cannot part a place from itself.
        && find.near.is_none_or(|(centre, km)| header.location.is_some_and(|at| at.km_to(centre) <= km + 1e-6))
}

fn pair_hash(name: &str, value: &str) -> u64 {
    hash(&format!("{}:{name}{value}", name.len()))
}
