//! Opens the index, at a start and after an error, and brings it up to the files in the folder.

use std::collections::BTreeMap;
use std::io;

use super::file::{self, FOLDER, State};
use super::index::{self, ESTABLISHED, FILES, FORGOTTEN, Item, QUEUED};
use super::numbers::Numbers;
use super::store::{Condition, Filing, Store};
use crate::storage::{Durability, StoreError, StoreResult, Volume};

/// What the names in the folder say.
#[derive(Default)]
pub struct Listing {
    pub files: BTreeMap<u64, State>,
    drafts: Vec<String>,
    ceiling: Option<u64>,
    /// Whether there is anything but drafts.
    pub is_used: bool,
}

impl Listing {
    pub fn of(volume: &dyn Volume) -> io::Result<Self> {
        let mut listing = Self::default();
        let names = match volume.list(FOLDER) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(listing),
            names => names?,
        };
        for name in names {
            let name = name?;
            match file::parse(&name) {
                Some((number, State::Draft)) => {
                    listing.drafts.push(file::path(number, State::Draft));
                    continue;
                }
                Some((number, state)) => drop(listing.files.insert(number, state)),
                None => listing.ceiling = listing.ceiling.max(Numbers::parse(&name)),
            }
            listing.is_used = true;
        }
        Ok(listing)
    }
}

/// What the index should say of a file, given what it says now.
pub fn item_of_file(
    volume: &dyn Volume,
    number: u64,
    state: State,
    known: Option<Item>,
) -> io::Result<Option<Item>> {
    let file = volume.open(&file::path(number, state))?;
    let known = known.filter(|known| known.state != State::Unreadable);
    Ok(match (file::record(&*file), known) {
        (Ok(record), known) => Some(Item {
            refusal: known.and_then(|known| known.refusal),
            ..Item::of_file(record.put.name, record.size, state)
        }),
        // It keeps its place in the queue, in case the fault passes.
        (Err(_), Some(known)) => Some(Item { state, stored: state, ..known }),
        (Err(error), None) => {
            Item::of_unreadable_file(number, file.size()?, state, &error.to_string())
        }
    })
}

impl Store {
    /// Removes what the last run left half written. It makes no index if nothing was ever queued.
    pub fn start(&self) -> StoreResult<()> {
        let listing = Listing::of(&*self.volume)?;
        listing.drafts.into_iter().for_each(|path| self.remove_draft(path));
        if !listing.is_used {
            return Ok(());
        }
        // A disk that takes no writes must not keep the peer from starting.
        self.with_index(|_| Ok(())).or_else(|error| self.reopen_read_only().map_err(|_| error))
    }

    /// Opens the index, unless it is open and has not failed.
    pub fn make_usable(&self, filing: &mut Filing) -> StoreResult<()> {
        match filing.condition {
            Condition::Open => return Ok(()),
            Condition::Closed => return Err(StoreError::Closed),
            Condition::Unused | Condition::Failed | Condition::Damaged => {}
        }
        // Erasing takes a little room too, and the outbox must be able to drain.
        self.ballast.release_if_full();
        // On a disk that takes no writes this fails first, and leaves the index readable.
        self.volume.create_folder(FOLDER)?;
        self.volume.sync_folder("")?;
        let mut opened = self.reopen(filing);
        if opened.as_ref().is_err_and(|error| error.is_damage()) {
            filing.condition = Condition::Damaged;
            opened = self.reopen(filing);
        }
        if let Err(error) = opened {
            filing.note_failure(&error);
            drop(self.reopen_read_only());
            return Err(error);
        }
        filing.condition = Condition::Open;
        filing.is_untidy = true;
        self.opened.notify_one();
        Ok(())
    }

    fn reopen(&self, filing: &mut Filing) -> StoreResult<()> {
        self.segments.open(filing.condition == Condition::Damaged)?;
        filing.condition = Condition::Failed;
        // A rename or a removal whose sync failed must not be believed before it is on disk.
        self.volume.sync_folder(FOLDER)?;
        let listing = Listing::of(&*self.volume)?;
        self.reconcile(&listing.files)?;
        if !self.read(|rows| rows.has(&ESTABLISHED, &()))? {
            self.establish(listing.ceiling.unwrap_or(0))?;
        }
        filing.numbers.resume(self.read(index::totals)?.next, listing.ceiling);
        self.summarise()
    }

    /// Lets every put and get on this peer find out what is queued, while nothing can be changed.
    fn reopen_read_only(&self) -> StoreResult<()> {
        let opening = || {
            self.segments.open_read_only()?;
            if !self.read(|rows| rows.has(&ESTABLISHED, &()))? {
                return Err(StoreError::Closed);
            }
            self.reconcile(&Listing::of(&*self.volume)?.files)?;
            self.summarise()
        };
        opening().inspect_err(|_| self.database.close())
    }

    /// For large entries the files are the truth. That is also all that an outbox of release 0.1 has.
    fn reconcile(&self, files: &BTreeMap<u64, State>) -> StoreResult<()> {
        let set = |number, item: Option<Item>| {
            self.write(Durability::Later, |rows| index::set(rows, number, item.as_ref()))
        };
        let gone: Vec<u64> = self.read(|rows| {
            let known = rows.keys(FILES.all(), None)?;
            known.filter(|row| !row.as_ref().is_ok_and(|one| files.contains_key(one))).collect()
        })?;
        gone.into_iter().try_for_each(|number| set(number, None))?;
        for (&number, &state) in files {
            let known = self.item(number)?;
            if known.as_ref().is_some_and(|known| !known.is_file) {
                let path = file::path(number, state);
                tracing::warn!("{path} has the number of another entry, and is left as it is");
                continue;
            }
            let item = item_of_file(&*self.volume, number, state, known.clone())?;
            if item != known {
                set(number, item)?;
            }
        }
        Ok(())
    }

    /// Allows for what an earlier index may have known: numbers that were used, and windows that were sent.
    fn establish(&self, ceiling: u64) -> StoreResult<()> {
        let mut after = None;
        while let Some(bucket) =
            self.read(|rows| index::bucket_after(rows, &QUEUED, after.as_ref()))?
        {
            self.write(Durability::Later, |rows| rows.set(&FORGOTTEN, &bucket, true))?;
            after = Some(bucket);
        }
        self.write(Durability::Synced, |rows| {
            let mut totals = index::totals(rows)?;
            totals.next = totals.next.max(ceiling);
            rows.put(&index::TOTALS, &(), &totals)?;
            rows.set(&ESTABLISHED, &(), true)
        })
    }
}
