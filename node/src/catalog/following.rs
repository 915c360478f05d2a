//! The leader's answers to those who follow a bucket, or search it.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{Changes, Find, Finds, Follow};
use strew_protocol::limits::{MAX_KEY_BYTES, MAX_PAGE_ROWS};
use strew_protocol::{Error, PeerId, Result};

use super::{Service, state};
use crate::tasks::Deadline;

/// Shorter than a caller's patience with a leader.
const LONGEST_WAIT: Duration = Duration::from_millis(800);
/// Each one that waits takes up some of the catalog lane. Any more are answered at once.
pub const MAX_WAITING: usize = 128;

impl Service {
    /// Followers pull, so one that is slow holds nothing here.
    pub(super) async fn follow(
        self: Arc<Self>,
        caller: PeerId,
        follow: Follow,
    ) -> Result<Changes, Fault> {
        check_prefix(&follow.prefix)?;
        let manager = self.reading_leader(caller, &follow.bucket).await?;
        self.subscribers.renew(caller, &follow);
        let (place, deadline) = (self.waiting.try_acquire(), Deadline::after(LONGEST_WAIT));
        let limit = if follow.wait { MAX_PAGE_ROWS } else { 0 };
        loop {
            let changed = manager.apply_watch.changes.notified();
            let (asked, zone) = (follow.clone(), self.cluster.zone().clone());
            let page =
                manager.read(move |rows| state::changes(rows, &zone, &asked, limit)).await??;
            let has_news = Some(page.cursor) != follow.after;
            if has_news || !follow.wait || place.is_err() || deadline.left().is_zero() {
                return Ok(page);
            }
            drop(tokio::time::timeout(deadline.left(), changed).await);
        }
    }

    pub(super) async fn find(self: Arc<Self>, reader: PeerId, find: Find) -> Result<Finds, Fault> {
        check_prefix(&find.prefix)?;
        if find.meta.len() > MAX_CONDITIONS {
            return Err(Error::refused(format!(
                "a search has at most {MAX_CONDITIONS} conditions on metadata"
            ))
            .into());
        }
        Ok(self
            .reading_leader(reader, &find.bucket)
            .await?
            .read(move |rows| state::find(rows, &find))
            .await?)
    }
}

const MAX_CONDITIONS: usize = 16;

pub fn check_prefix(prefix: &str) -> Result<()> {
    let too_long = || {
        Error::invalid(format!(
            "the prefix is longer than any key, which has {MAX_KEY_BYTES} bytes at most"
        ))
    };
    (prefix.len() <= MAX_KEY_BYTES).then_some(()).ok_or_else(too_long)
}
