//! This holder's part in a listing that no manager answers.

use strew_protocol::calls::holder::Held;
use strew_protocol::calls::stale::{HeldPage, ListHeld};
use strew_protocol::command::Applied;
use strew_protocol::{GroupId, ObjectName, PeerId, WriteId};

use super::tables::{BY_NAME, RETIRED, Record, TOMBSTONES, UNSETTLED, record};
use super::{Groups, KeyWindow};
use crate::storage::StoreResult;

/// Large objects have many groups each, so a page ends with the key at which it has read this many.
const MAX_GROUPS_READ: usize = 8192;

impl Groups {
    /// A page of the keys that this peer, `me`, has committed groups or tombstones of.
    pub async fn list(&self, me: PeerId, wanted: ListHeld) -> StoreResult<HeldPage> {
        // Taken first, since a hint is dropped when its group is settled.
        let hints = self.hints.all();
        let reading = self.read_index(move |rows| {
            let mut window = KeyWindow::new(wanted.clone());
            let add = |window: &mut KeyWindow, id, settled| -> StoreResult<()> {
                let Some(Record { mut label, .. }) = record(rows, id)? else { return Ok(()) };
                let hint = hints.get(&id).filter(|_| !label.is_committed());
                if let Some(&Applied { version, time_ms }) = hint {
                    label.header.version = version;
                    label.header.time_ms = time_ms;
                }
                window
                    .add_group(me, Held { id, label, retired: rows.has(&RETIRED, &id)?, settled });
                Ok(())
            };
            let ListHeld { bucket, prefix, after, .. } = wanted;
            let after = after.map(|key| ObjectName { bucket: bucket.clone(), key });

            let from = after.clone().map(|name| (name, GroupId(WriteId::default(), 0)));
            let named = rows.keys(BY_NAME.under(&bucket).and_text(&prefix), from.as_ref())?;
            let mut read = 0;
            for row in named {
                let (name, id) = row?;
                if window.ends_before(&name.key) {
                    break;
                } else if window.covers(&name.bucket, &name.key) {
                    add(&mut window, id, true)?;
                    read += 1;
                    if read == MAX_GROUPS_READ {
                        window.end_at(name.key);
                    }
                }
            }
            for row in rows.scan(TOMBSTONES.under(&bucket).and_text(&prefix), after.as_ref())? {
                let (name, version) = row?;
                if window.ends_before(&name.key) {
                    break;
                }
                window.add_tombstone(name, version);
            }
            // Unsettled groups are not listed by name yet, but there are few of them.
            for id in rows.keys(UNSETTLED.all(), None)? {
                add(&mut window, id?, false)?;
            }
            Ok(window.into_page())
        });
        reading.await
    }
}
