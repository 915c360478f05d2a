//! Decides when a file that has changed may be taken.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::options::FolderSync;
use super::scan::{Found, Stamp};
use super::writers::can_see_writer_of;
use crate::job::Backoff;

/// Before a file is deleted whose writer, if it has one, can be neither seen nor heard.
const UNSEEN_SETTLE: Duration = Duration::from_secs(60);

/// The files that are to be sent, and what each waits for.
#[derive(Default)]
pub struct Pending {
    files: HashMap<String, Waiting>,
}

#[derive(Clone, Copy)]
struct Waiting {
    stamp: Stamp,
    /// When it was first seen as it is now.
    since: Instant,
    /// When it will have been left alone for long enough.
    settled: Instant,
    /// When it may be tried again.
    retry: Instant,
    backoff: Backoff,
}

impl Waiting {
    fn due(&self) -> Instant {
        self.settled.max(self.retry)
    }
}

impl Pending {
    /// Takes the files that a scan has found changed. `was_closed` says whether the kernel told of one's close.
    pub fn update(
        &mut self,
        sync: &FolderSync,
        changed: &[(&String, &Found)],
        was_closed: impl Fn(&str) -> bool,
    ) {
        let now = Instant::now();
        let waiting = |&(path, found): &(&String, &Found)| {
            let new = Waiting {
                stamp: found.stamp,
                since: now,
                settled: now,
                retry: now,
                backoff: Backoff::default(),
            };
            let known = self
                .files
                .get(path)
                .filter(|known| known.stamp == found.stamp)
                .copied()
                .unwrap_or(new);
            let is_unseen = sync.moves && !can_see_writer_of(found) && !was_closed(path);
            let settle = if is_unseen { sync.settle.max(UNSEEN_SETTLE) } else { sync.settle };
            let wait = match (sync.watch, sync.moves && !sync.dry_run) {
                // The clock may have been set since the file was written, so its times are not trusted.
                (true, _) => settle,
                (false, true) => settle.saturating_sub(found.stamp.age()),
                (false, false) => Duration::ZERO,
            };
            let settled = known.since.checked_add(wait).unwrap_or(now + UNSEEN_SETTLE);
            (path.clone(), Waiting { settled, ..known })
        };
        self.files = changed.iter().map(waiting).collect();
    }

    /// Whether a file of this size has yet to be stored.
    pub fn has_size(&self, size: u64) -> bool {
        self.files.values().any(|waiting| waiting.stamp.size == size)
    }

    pub fn has(&self, path: &str) -> bool {
        self.files.contains_key(path)
    }

    pub fn is_due(&self, path: &str) -> bool {
        self.files.get(path).is_some_and(|waiting| waiting.due() <= Instant::now())
    }

    pub fn finish(&mut self, path: &str) {
        self.files.remove(path);
    }

    /// Has a file tried again later.
    pub fn put_off(&mut self, path: &str) {
        if let Some(waiting) = self.files.get_mut(path) {
            waiting.retry = Instant::now() + waiting.backoff.next();
        }
    }

    pub fn first_due(&self) -> Option<Instant> {
        self.files.values().map(Waiting::due).min()
    }

    pub fn last_due(&self) -> Option<Instant> {
        self.files.values().map(Waiting::due).max()
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.files.values().map(|waiting| waiting.since).min()
    }
}
