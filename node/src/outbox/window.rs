//! Forwards many small entries of a bucket at once: their groups side by side, then one chain of commits.
//!
//! While one window commits, the next one's groups are stored. That changes nothing in the catalog, so
//! only one window is ever in doubt.

use std::time::Duration;

use strew_protocol::command::{Outcome, Rejection};
use strew_protocol::limits::KIB;
use strew_protocol::{BucketName, ErrorKind, Name, ObjectName, Result};
use tokio::sync::SemaphorePermit;
use tokio::time::Instant;

use super::doubt::MAX_WINDOW;
use super::dropping::Sending;
use super::forward::{Forwarder, TIMEOUT, as_sent};
use super::index::Sent;
use crate::catalog::rejected;
use crate::storage::Durability;
use crate::tasks::Deadline;
use crate::transfer::{Chain, Link};

const FIRST_WINDOW: usize = 32;
/// After this many, the other buckets get their turns and their shares.
const WINDOWS_PER_TURN: usize = 8;
/// A window's bytes are bounded along with its entries.
const BYTES_FOR_EACH: u64 = 4 * KIB as u64;
/// A window that takes longer, beyond what the distance explains, is too large for its link.
const QUICK: Duration = Duration::from_secs(1);
/// How long a zone that takes no chains is not offered another, and how long one is asked about a
/// window in doubt. A new leader may need a moment to learn that it takes them.
const NO_CHAINS_FOR: Duration = Duration::from_secs(30);
const MAX_DOUBLINGS: u32 = 3;

/// A window whose groups have been sent.
struct Staged<'a> {
    window: Vec<Sent>,
    /// `None` if not even the first entry could be stored.
    chain: Option<Chain>,
    took: Duration,
    _places: SemaphorePermit<'a>,
    _sending: Sending<'a>,
}

/// How one bucket's forwarding has been going.
#[derive(Clone, Copy)]
pub struct Pace {
    window: usize,
    /// Set after trouble, until an entry has gone or been turned down. One alone finds out the
    /// cause, and costs the disk and the link little each time that it fails.
    is_wary: bool,
    /// Since when the zone has answered that it takes no chains.
    no_chains_since: Option<Instant>,
    /// The enquiries in a row that got no answer. Each doubles the time for the next.
    enquiries: u32,
}

impl Default for Pace {
    fn default() -> Self {
        Self { window: FIRST_WINDOW, is_wary: false, no_chains_since: None, enquiries: 0 }
    }
}

impl Pace {
    /// Notes that an entry which went alone has left the queue.
    pub fn went_alone(&mut self) {
        self.is_wary = false;
    }

    fn adjust(&mut self, was_quick: bool) {
        let window = if was_quick { self.window * 2 } else { self.window / 2 };
        self.window = window.clamp(2, MAX_WINDOW);
    }

    fn met_trouble(&mut self) {
        self.adjust(false);
        self.is_wary = true;
    }

    fn takes_no_chains(&self) -> bool {
        self.no_chains_since.is_some_and(|since| since.elapsed() < NO_CHAINS_FOR)
    }
}

impl Forwarder {
    /// Sends windows of up to `share` entries from a bucket's queue. False if the first must go alone.
    pub(super) async fn forward_windows(
        &self,
        bucket: &BucketName,
        share: usize,
        pace: &mut Pace,
    ) -> Result<bool> {
        if pace.is_wary || pace.takes_no_chains() {
            return Ok(false);
        }
        let mut next = self.stage(bucket, None, pace.window.min(share)).await?;
        let mut count = 0;
        while let Some(staged) = next {
            count += 1;
            let is_whole = staged.chain.as_ref().map(Chain::count) == Some(staged.window.len());
            let goes_on = is_whole && count < WINDOWS_PER_TURN;
            let most = if goes_on { pace.window.min(share) } else { 0 };
            let staging = self.stage(bucket, staged.window.last().map(|sent| sent.number), most);
            let (sent, following) = tokio::join!(self.commit(bucket, staged, pace), staging);
            if !matches!(sent, Ok(true)) {
                // The bucket's next turn resolves any doubt, and then sends one entry alone.
                pace.met_trouble();
                return sent.map(|_| true);
            }
            next = following?;
        }
        Ok(count > 0)
    }

    /// Stores the groups of up to `most` entries that come `after` one. `None` unless there are several.
    async fn stage(
        &self,
        bucket: &BucketName,
        after: Option<u64>,
        most: usize,
    ) -> Result<Option<Staged<'_>>> {
        let began = Instant::now();
        let most = most.min(self.places.available_permits());
        let Some(_places) = self.places.try_acquire_many(most as u32).ok().filter(|_| most > 1)
        else {
            return Ok(None);
        };
        let own = bucket.clone();
        let reading =
            move |store: &super::Store| store.head(&own, after, most, most as u64 * BYTES_FOR_EACH);
        let head = self.outbox.with_index(reading).await?;
        if head.len() < 2 {
            return Ok(None);
        }
        let mut window = Vec::new();
        let mut links = Vec::new();
        for (number, meta, bytes) in head {
            let record = meta.into_record(&bytes);
            let ticket = record.ticket;
            window.push(Sent { number, key: record.put.name.key.clone(), ticket });
            links.push(Link { put: as_sent(&record), ticket, bytes });
        }
        let _sending =
            self.outbox.store.mark_sending(window.iter().map(|sent| sent.number).collect());
        let chain = self.writer.stage(&links, TIMEOUT).await;
        Ok(Some(Staged { window, chain, took: began.elapsed(), _places, _sending }))
    }

    /// Says whether every entry went.
    async fn commit(
        &self,
        bucket: &BucketName,
        Staged { mut window, chain, took, _places, _sending }: Staged<'_>,
        pace: &mut Pace,
    ) -> Result<bool> {
        let began = Instant::now();
        let Some(chain) = chain else { return Ok(false) };
        let (own, list) = (bucket.clone(), window.clone());
        if !self.outbox.with_index(move |store| store.remember_window(&own, &list)).await? {
            return Ok(false);
        }
        let zone = chain.zone().clone();
        let numbers = window.iter().map(|sent| sent.number).collect();
        let answer = tokio::select! {
            answer = self.writer.commit_chain(chain, self.catalogs.deadline(&zone, TIMEOUT)) => answer?,
            // The list stays on disk, so the next turn asks the catalog how far the chain came.
            () = self.until_any_is_dropped(numbers) => return Ok(false),
        };
        pace.no_chains_since = answer.is_none().then(Instant::now);
        let Some(outcomes) = answer else {
            self.settle(bucket, Vec::new(), Some(Durability::Synced)).await?;
            return Ok(false);
        };
        let is_stored = |outcome: &&Outcome| matches!(outcome, Ok(_) | Err(Rejection::Forwarded));
        let stored = outcomes.iter().take_while(is_stored).count();
        let is_whole = stored == window.len();
        window.truncate(stored);
        // A list whose entries have all gone does no harm if it comes back. Any other is kept, and
        // the catalog is asked, since a rejection may hide what became of an earlier attempt.
        self.settle(bucket, window, is_whole.then_some(Durability::Later)).await?;
        if is_whole {
            pace.adjust(took + began.elapsed() < self.catalogs.deadline(&zone, QUICK).left());
        }
        Ok(is_whole)
    }

    /// Finds out how far a window came, if one was sent with no answer, perhaps in an earlier run.
    pub(super) async fn resolve_doubt(&self, bucket: &BucketName, pace: &mut Pace) -> Result<()> {
        let own = bucket.clone();
        let mut window = self.outbox.with_index(move |store| store.window_in_doubt(&own)).await?;
        if window.is_empty() {
            return Ok(());
        }
        let forwarded = match self.catalogs.home(bucket, Deadline::after(TIMEOUT)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => 0,
            zone => self.count_forwarded(&zone?, bucket, &window, pace).await?,
        };
        window.truncate(forwarded);
        self.settle(bucket, window, Some(Durability::Synced)).await
    }

    async fn count_forwarded(
        &self,
        zone: &Name,
        bucket: &BucketName,
        window: &[Sent],
        pace: &mut Pace,
    ) -> Result<usize> {
        // An uplink that is down must not keep the places from buckets that can be reached.
        self.catalogs.find_leader(zone, TIMEOUT).await?;
        let _places = self.places.acquire_many(window.len().min(MAX_WINDOW) as u32).await;
        let ticket = |sent: &Sent| {
            (ObjectName { bucket: bucket.clone(), key: sent.key.clone() }, sent.ticket)
        };
        let tickets: Vec<_> = window.iter().map(ticket).collect();
        // The list cannot be cut down, so a narrow link must be given time for all of it.
        let patience = TIMEOUT * (1 + (window.len() / FIRST_WINDOW) as u32);
        let deadline = self.catalogs.deadline(zone, patience * (1 << pace.enquiries));
        pace.enquiries = (pace.enquiries + 1).min(MAX_DOUBLINGS);
        let Some(outcomes) = self.writer.enquire(zone, &tickets, deadline).await? else {
            pace.no_chains_since.get_or_insert_with(Instant::now);
            if pace.takes_no_chains() {
                return Err(strew_protocol::Error::unavailable(format!(
                    "zone {zone} cannot say yet which entries of {bucket} it has"
                )));
            }
            // Each entry is still turned away if its key's object has its ticket.
            return Ok(0);
        };
        pace.no_chains_since = None;
        pace.enquiries = 0;
        let mut rejections = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        if let Some(rejection) = rejections.find(|one| **one != Rejection::Forwarded) {
            return Err(rejected(rejection));
        }
        // An entry further on that is forwarded too is found when its own turn comes.
        Ok(outcomes.iter().take_while(|outcome| outcome.is_err()).count())
    }

    /// Erases the entries that the catalog has and then, with a durability, the window's list.
    async fn settle(
        &self,
        bucket: &BucketName,
        forwarded: Vec<Sent>,
        forget: Option<Durability>,
    ) -> Result<()> {
        let bucket = bucket.clone();
        let settling = self.outbox.change(move |store| {
            store.erase_forwarded(&forwarded)?;
            forget.map_or(Ok(()), |durability| store.forget_window(&bucket, durability))
        });
        settling.await
    }
}
