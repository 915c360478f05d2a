//! What repair has yet to do, and when. What fails backs off, and hides nothing that could be mended.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use strew_placement::Urgency;
use strew_protocol::{ObjectName, Version};
use tokio::time::Instant;

/// How many of the most urgent objects one scan keeps in memory.
pub const PER_SCAN: usize = 16_384;
/// How many objects have a time of their own to be tried again. The rest wait for the next pass.
const MAX_DEFERRED: usize = 4096;
/// What failed is tried again after this long, and after twice as long each next time.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(600);

/// An object's place in the order of repair. The first is the least.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Whether it could be read back only from damaged groups, which seldom works.
    pub is_salvage: bool,
    pub urgency: Urgency,
    pub name: ObjectName,
    pub version: Version,
}

/// The next page of a pass through every object that may need repair.
pub struct Page {
    /// The last object of the page before.
    pub after: Option<Rank>,
}

/// The objects that wait for repair, those being repaired, and those put off after a failure.
#[derive(Default)]
pub struct Backlog {
    queue: BTreeSet<Rank>,
    under_way: HashSet<ObjectName>,
    deferred: HashMap<ObjectName, Deferral>,
    /// Where the present pass goes on, once the queue is empty.
    rest_of_pass: Option<Rank>,
    next_pass: Option<Instant>,
    /// The passes in a row that left more objects than could be deferred one by one.
    failed_passes: u32,
    has_pass_failed: bool,
}

/// An object whose repair failed, and when it may be tried again.
struct Deferral {
    version: Version,
    failures: u32,
    /// `None` once it has been handed out to be looked at again.
    until: Option<Instant>,
}

impl Backlog {
    /// Forgets what was decided, since the fleet has changed. Anything may be urgent now, or possible.
    pub fn start_over(&mut self) {
        let under_way = std::mem::take(&mut self.under_way);
        *self = Self { under_way, next_pass: Some(Instant::now()), ..Self::default() };
    }

    pub fn pass_within(&mut self, time: Duration) {
        let at = Instant::now() + time;
        self.next_pass = Some(self.next_pass.map_or(at, |planned| planned.min(at)));
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.under_way.is_empty() || self.is_pass_due()
    }

    /// The page to scan now, if any.
    pub fn next_page(&mut self) -> Option<Page> {
        // A pass that is due does not wait behind objects that will most likely fail.
        let has_sound_work = self.queue.first().is_some_and(|first| !first.is_salvage);
        let is_midway = self.rest_of_pass.as_ref().is_some_and(|last| !last.is_salvage);
        if self.is_pass_due() && !has_sound_work && !is_midway {
            self.next_pass = None;
            self.has_pass_failed = false;
            return Some(Page { after: None });
        }
        self.rest_of_pass.take_if(|_| self.queue.is_empty()).map(|last| Page { after: Some(last) })
    }

    /// Notes where the pass goes on, if its page could not hold all that it found.
    pub fn end_page(&mut self, last: Option<Rank>) {
        self.rest_of_pass = last;
    }

    /// The deferred objects whose time has come.
    pub fn take_due(&mut self) -> Vec<ObjectName> {
        let now = Instant::now();
        let due = self.deferred.iter_mut().filter_map(|(name, deferral)| {
            deferral.until.take_if(|until| *until <= now).map(|_| name.clone())
        });
        due.collect()
    }

    /// Queues an object, unless it is being repaired or is backing off.
    pub fn push(&mut self, rank: Rank) {
        let is_backing_off = self.deferred.get(&rank.name).is_some_and(|deferral| {
            deferral.version == rank.version && deferral.failures > 0 && deferral.until.is_some()
        });
        if is_backing_off || self.under_way.contains(&rank.name) {
            return;
        }
        self.queue.insert(rank);
        if self.queue.len() > 2 * PER_SCAN {
            self.queue.pop_last();
            self.pass_within(LAST_RETRY);
        }
    }

    /// The next object to repair. [`Self::finish`] or [`Self::put_back`] must follow.
    pub fn pop(&mut self) -> Option<Rank> {
        let mut in_order = std::iter::from_fn(|| self.queue.pop_first());
        in_order.find(|rank| self.under_way.insert(rank.name.clone()))
    }

    /// An object that was repaired is looked at again at once, since that may have been only a step.
    pub fn finish(&mut self, Rank { name, version, .. }: Rank, succeeded: bool) {
        self.under_way.remove(&name);
        let failures = self.take_failures(&name, version);
        if succeeded {
            return self.defer(name, version, Duration::ZERO);
        }
        let until = Some(Instant::now() + backoff(failures));
        self.retry_later(name, Deferral { version, failures: failures + 1, until });
    }

    /// For an object that could not be tried yet, which is no failure.
    pub fn put_back(&mut self, Rank { name, version, .. }: Rank, time: Duration) {
        self.under_way.remove(&name);
        let failures = self.take_failures(&name, version);
        self.retry_later(name, Deferral { version, failures, until: Some(Instant::now() + time) });
    }

    /// Has an object looked at again after `time`.
    pub fn defer(&mut self, name: ObjectName, version: Version, time: Duration) {
        if self.deferred.len() < MAX_DEFERRED || self.deferred.contains_key(&name) {
            let until = Some(Instant::now() + time);
            self.deferred.insert(name, Deferral { version, failures: 0, until });
        } else {
            self.pass_within(FIRST_RETRY);
        }
    }

    /// For an object that needs no repair, or can have none until the fleet changes.
    pub fn forget(&mut self, name: &ObjectName) {
        self.deferred.remove(name);
    }

    /// Ends an object's deferral, and says how often this version of it has failed.
    fn take_failures(&mut self, name: &ObjectName, version: Version) -> u32 {
        let before = self.deferred.remove(name).filter(|deferral| deferral.version == version);
        before.map_or(0, |deferral| deferral.failures)
    }

    /// Half of the places are kept for [`Self::defer`]. An object that finds none is left to a later
    /// pass, and those come ever more seldom, since each may scan the whole catalog.
    fn retry_later(&mut self, name: ObjectName, deferral: Deferral) {
        if self.deferred.len() < MAX_DEFERRED / 2 {
            self.deferred.insert(name, deferral);
        } else if !std::mem::replace(&mut self.has_pass_failed, true) {
            self.failed_passes += 1;
            self.pass_within(backoff(self.failed_passes + 2));
        }
    }

    fn is_pass_due(&self) -> bool {
        self.next_pass.is_some_and(|at| at <= Instant::now())
    }
}

fn backoff(failures: u32) -> Duration {
    FIRST_RETRY.saturating_mul(1 << failures.min(16)).min(LAST_RETRY)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rank(key: &str, is_salvage: bool, margin: i32) -> Rank {
        let name = format!("data/{key}").parse().unwrap();
        Rank { is_salvage, urgency: Urgency { margin, benefit: 1.0 }, name, version: Version(1) }
    }

    #[test]
    fn what_can_be_mended_comes_before_what_is_nearer_to_loss_but_hopeless() {
        let mut backlog = Backlog::default();
        (0..3 * PER_SCAN).for_each(|number| backlog.push(rank(&number.to_string(), true, -1)));
        backlog.push(rank("vital", false, 0));
        assert_eq!(backlog.pop(), Some(rank("vital", false, 0)));
    }

    #[tokio::test(start_paused = true)]
    async fn an_object_that_keeps_failing_waits_twice_as_long_each_time() {
        let mut backlog = Backlog::default();
        let began = Instant::now();
        let mut tried_at = Vec::new();
        while tried_at.len() < 4 {
            backlog.take_due();
            backlog.push(rank("stubborn", false, 0));
            if let Some(next) = backlog.pop() {
                tried_at.push(began.elapsed().as_secs());
                backlog.finish(next, false);
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(tried_at, [0, 5, 15, 35]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_that_waits_for_places_does_not_have_passes_follow_each_other() {
        let mut backlog = Backlog::default();
        (0..PER_SCAN).for_each(|number| backlog.push(rank(&number.to_string(), false, 0)));
        while let Some(next) = backlog.pop() {
            backlog.put_back(next, FIRST_RETRY);
        }
        tokio::time::advance(2 * FIRST_RETRY).await;
        assert!(backlog.next_page().is_none());
        tokio::time::advance(LAST_RETRY).await;
        assert!(backlog.next_page().is_some(), "those that found no room are not forgotten");
    }

    #[test]
    fn a_pass_goes_on_past_a_whole_page_of_failures() {
        let mut backlog = Backlog::default();
        backlog.start_over();
        assert!(backlog.next_page().is_some_and(|page| page.after.is_none()));
        (0..PER_SCAN).for_each(|number| backlog.push(rank(&format!("{number:05}"), false, 0)));
        backlog.end_page(Some(rank("16383", false, 0)));
        while let Some(next) = backlog.pop() {
            backlog.finish(next, false);
        }
        assert_eq!(backlog.next_page().unwrap().after, Some(rank("16383", false, 0)));
    }
}
