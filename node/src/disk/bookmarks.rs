//! What a holder remembers about catalogs and about its own checks, from one run to the next.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use strew_protocol::encoding::decode;
use strew_protocol::{Epoch, GroupId, History, Name, Position, Signed};

use super::Groups;
use super::tables::{GROUPS, HISTORIES, RECONCILED, SCRUBBED_TO};
use crate::storage::{Database, StoreResult};

/// The furthest that this peer has seen each zone's catalog come.
#[derive(Default)]
pub(super) struct Histories {
    known: Mutex<BTreeMap<Name, (Position, Signed<History>)>>,
    /// The zones whose catalogs have changed something here since they last gave their history.
    outdated: Mutex<BTreeSet<Name>>,
}

impl Histories {
    /// A row that is damaged costs only itself: the catalog's next answer replaces it.
    pub fn load(database: &Database) -> StoreResult<Self> {
        let stored: Vec<_> = database.read_blocking(GROUPS, |rows| {
            Ok(rows.scan(HISTORIES.all(), None)?.filter_map(Result::ok).collect())
        })?;
        let known = stored.into_iter().filter_map(|(zone, signed)| {
            let position = decode::<History>(&signed.bytes).ok()?.position();
            Some((zone, (position, signed)))
        });
        Ok(Self { known: Mutex::new(known.collect()), ..Self::default() })
    }

    /// Keeps a history if it goes further than what is known, and says whether it did.
    pub fn advance(&self, history: &History, signed: &Signed<History>) -> bool {
        let mut known = self.known.lock();
        let is_newer =
            known.get(&history.zone).is_none_or(|(seen, _)| seen.version < history.version);
        if is_newer {
            known.insert(history.zone.clone(), (history.position(), signed.clone()));
        }
        is_newer
    }
}

impl Groups {
    pub fn history(&self, zone: &Name) -> Option<(Position, Signed<History>)> {
        self.histories.known.lock().get(zone).cloned()
    }

    /// Has a zone's catalog asked for its history soon, even if there is nothing else to ask.
    pub fn note_outdated_history(&self, zone: Name) {
        self.histories.outdated.lock().insert(zone);
    }

    pub fn take_outdated_histories(&self) -> BTreeSet<Name> {
        std::mem::take(&mut self.histories.outdated.lock())
    }

    /// The last epoch of a zone under which every older group here was asked about.
    pub async fn reconciled(&self, zone: Name) -> StoreResult<Epoch> {
        let reading = self.read_index(move |rows| Ok(rows.get(&RECONCILED, &zone).ok()));
        Ok(reading.await?.flatten().unwrap_or_default())
    }

    pub async fn set_reconciled(&self, zone: Name, epoch: Epoch) -> StoreResult<()> {
        self.committer.commit(move |change| change.rows.put(&RECONCILED, &zone, &epoch)).await
    }

    /// The last group that the background scrub checked, if it is partway through a pass.
    pub async fn scrubbed_to(&self) -> StoreResult<Option<GroupId>> {
        self.read_index(|rows| Ok(rows.get(&SCRUBBED_TO, &()).ok().flatten())).await
    }

    pub async fn set_scrubbed_to(&self, last: Option<GroupId>) -> StoreResult<()> {
        let saving = self.committer.commit(move |change| match last {
            Some(last) => change.rows.put(&SCRUBBED_TO, &(), &last),
            None => change.rows.remove(&SCRUBBED_TO, &()).map(drop),
        });
        saving.await
    }
}
