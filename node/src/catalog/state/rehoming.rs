//! What a running catalog does to take over a lost zone's buckets.

use strew_protocol::calls::holder::Event;
use strew_protocol::command::{Applied, Rehoming, Rejection};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, Epoch, Header, Part, Registry, Version};

use super::{BUCKETS, Machine, OBJECTS, REGISTRY, VERSIONS, Verdict};
use crate::storage::StoreResult;

impl Machine<'_> {
    pub(super) fn rehome(&mut self, step: &Rehoming, now: Applied) -> Verdict {
        match step {
            Rehoming::Begin { epoch, .. } if *epoch <= now.version.epoch() => {
                return Ok(Err(Rejection::Exists));
            }
            Rehoming::Begin { epoch, registry } => {
                self.totals.version = epoch.start().next();
                if let Some(registry) = registry {
                    self.rows.put(
                        &REGISTRY,
                        &(),
                        &Registry { version: self.totals.version, ..registry.clone() },
                    )?;
                    self.effects.registry = true;
                }
            }
            Rehoming::Forget { bucket, epoch, registry } => {
                self.totals.forgot_by = self.totals.forgot_by.max(*registry);
                return self.forget(bucket, *epoch);
            }
            Rehoming::Tell { holder, version, notice } if notice.groups.is_empty() => {
                self.bury(&notice.name, *version, &[*holder])?;
                self.effects.notices = true;
            }
            Rehoming::Tell { holder, notice, .. } => {
                let groups = notice.groups.iter().map(|&id| (*holder, id));
                self.notify(&notice.name, notice.event, groups, now.version)?;
            }
            Rehoming::Adopt { name, .. } if self.rows.has(&OBJECTS, name)? => {
                return Ok(Err(Rejection::Exists));
            }
            Rehoming::Adopt { name, manifest } => {
                // The lost zone's versions may be in use here, so each object gets a new one.
                let (version, born_ms) = (now.version, self.totals.clock.age_ms);
                let mut header = manifest.header.clone();
                self.conform(name, &mut header, true)?;
                let header = Header { version, meta_version: version, born_ms, ..header };
                self.insert(name, &header, &manifest.parts)?;
                self.mark(name, version)?;
                let groups = manifest.parts.iter().flat_map(Part::written);
                self.notify(
                    name,
                    Event::Relabelled,
                    groups.map(|group| (group.holder, group.id)),
                    version,
                )?;
            }
        }
        Ok(Ok(()))
    }

    fn forget(&mut self, bucket: &BucketName, epoch: Epoch) -> Verdict {
        let mut row = self.rows.get(&BUCKETS, bucket)?.unwrap_or_default();
        if row.adopted > epoch {
            // It has come back since the sender last heard of it.
            return Ok(Err(Rejection::NotFound));
        }
        (row.adopted, row.whole_after) = (epoch, self.totals.version);
        self.rows.put(&BUCKETS, bucket, &row)?;
        self.forget_quota(bucket)?;
        self.forget_uploads(Some(bucket))?;
        let kept = self.rows.keys(OBJECTS.under(bucket), None)?;
        let kept = kept.chain(self.rows.keys(OBJECTS.under(&bucket.archive()), None)?);
        let names = kept.take(MAX_BATCH_GROUPS).collect::<StoreResult<Vec<_>>>()?;
        for name in &names {
            self.manifest(name)?.iter().try_for_each(|old| self.remove(name, old))?;
        }
        let markers = self.rows.keys(VERSIONS.under(bucket), None)?;
        let markers =
            markers.take(MAX_BATCH_GROUPS - names.len()).collect::<StoreResult<Vec<_>>>()?;
        for (name, complement) in &markers {
            self.remove_slot(name, Version(!complement))?;
        }
        Ok(if names.is_empty() && markers.is_empty() { Err(Rejection::NotFound) } else { Ok(()) })
    }
}
