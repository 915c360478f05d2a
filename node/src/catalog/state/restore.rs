//! What a recovery does to a catalog that is not running yet.

use strew_protocol::calls::holder::Event;
use strew_protocol::{Epoch, GroupId, Manifest, ObjectName, PeerId, Registry, Version, WriteId};

use super::{Machine, REGISTRY, Totals, WANTING, manifest};
use crate::storage::StoreResult;

impl Machine<'_> {
    /// Begins an epoch, whose versions follow every earlier one's.
    pub fn begin_epoch(&mut self, epoch: Epoch, registry: Option<&Registry>) -> StoreResult<()> {
        self.totals.version = epoch.start().next();
        let stored = self.rows.get(&REGISTRY, &())?;
        let newest = stored.iter().chain(registry).max_by_key(|registry| registry.version);
        newest.map_or(Ok(()), |newest| {
            self.rows.put(
                &REGISTRY,
                &(),
                &Registry { version: self.totals.version, ..newest.clone() },
            )
        })
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn manifest(&self, name: &ObjectName) -> StoreResult<Option<Manifest>> {
        manifest(&self.rows, name)
    }

    /// Whether the old catalog knew that this write could never commit.
    pub fn is_over(&mut self, write: WriteId) -> StoreResult<bool> {
        Ok(self.writer(write.peer)?.is_over(write))
    }

    /// Makes `new` the object's manifest, and lets `released` go. An uncommitted one gets a version.
    pub fn restore(
        &mut self,
        name: &ObjectName,
        new: Option<Manifest>,
        released: &[(PeerId, GroupId)],
    ) -> StoreResult<()> {
        let old = self.manifest(name)?;
        let groups = |manifest: &Option<Manifest>| {
            let groups =
                manifest.iter().flat_map(|manifest| &manifest.parts).flat_map(|part| &part.groups);
            groups.map(|group| (group.holder, group.id)).collect::<std::collections::BTreeSet<_>>()
        };
        let (before, after) = (groups(&old), groups(&new));
        let headers =
            [&old, &new].map(|manifest| manifest.as_ref().map(|manifest| &manifest.header));
        if before == after && headers[0] == headers[1] && released.is_empty() {
            return Ok(());
        }
        self.totals.version = self.totals.version.next();
        let now = self.totals.version;
        let mut leaving: std::collections::BTreeSet<_> =
            before.difference(&after).copied().collect();
        leaving.extend(released);
        self.notify(
            name,
            if new.is_none() { Event::Superseded } else { Event::Moved },
            leaving.into_iter(),
            now,
        )?;
        old.iter().try_for_each(|old| self.remove(name, old))?;
        let Some(Manifest { mut header, parts }) = new else { return Ok(()) };
        if header.version == Version::default() {
            // After the notice's version, so that no tombstone of this recovery covers it.
            self.totals.version = now.next();
            (header.version, header.meta_version) = (self.totals.version, self.totals.version);
        }
        self.insert(name, &header, &parts)?;
        // Repair will find out whether it has enough groups.
        self.rows.put(&WANTING, name, &now)
    }
}
