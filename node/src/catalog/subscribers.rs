//! The leader's memory of who follows what, and of the load that they put on holders.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Matched, Peer, Request};
use strew_protocol::calls::leader::Follow;
use strew_protocol::{BucketName, ObjectName, PeerId};
use tokio::time::Instant;

/// A follower asks again every second.
const SUBSCRIBED_FOR: Duration = Duration::from_secs(4);
const LOADS_FOR: Duration = Duration::from_secs(30);
const MAX_REMEMBERED: usize = 4096;
/// More subscribers than this still get the feed, but have no say in placement.
pub const MAX_CONSUMERS: usize = 64;

/// The peers that follow a feed, for placement to put new objects near them.
#[derive(Default)]
pub struct Subscribers(Mutex<Activity>);

/// Who has lately been watching, reading and writing.
#[derive(Default)]
struct Activity {
    watching: HashMap<(BucketName, String, PeerId), Instant>,
    /// A subscriber or a producer, and one of its holders.
    reading: HashMap<(PeerId, PeerId), Instant>,
    writing: HashMap<(PeerId, PeerId), Instant>,
}

impl Subscribers {
    pub fn renew(&self, peer: PeerId, follow: &Follow) {
        remember(
            &mut self.current().watching,
            (follow.bucket.clone(), follow.prefix.clone(), peer),
        );
    }

    pub fn is_watched(&self, bucket: &BucketName) -> bool {
        self.current().watching.keys().any(|(watched, ..)| watched == bucket)
    }

    /// Those that follow this object, or with `None` anything.
    pub fn of(&self, name: Option<&ObjectName>) -> Vec<PeerId> {
        let activity = self.current();
        let covers = |(bucket, prefix, _): &&(BucketName, String, PeerId)| {
            name.is_none_or(|name| name.bucket == *bucket && name.key.as_str().starts_with(prefix))
        };
        let peers: BTreeSet<PeerId> =
            activity.watching.keys().filter(covers).map(|&(.., peer)| peer).collect();
        peers.into_iter().take(MAX_CONSUMERS).collect()
    }

    /// Fills in whom a holder serves, but for the subscribers that are about to be given one anew.
    pub fn load(&self, holder: Peer, anew: &[PeerId]) -> Peer {
        let activity = self.0.lock();
        let served = |pairs: &HashMap<(PeerId, PeerId), Instant>| -> Vec<PeerId> {
            pairs
                .keys()
                .filter(|&&(user, held)| held == holder.id && user != held)
                .map(|&(user, _)| user)
                .collect()
        };
        let readers =
            served(&activity.reading).into_iter().filter(|reader| !anew.contains(reader)).collect();
        Peer { readers, writers: served(&activity.writing), ..holder }
    }

    pub fn note(&self, request: &Request, matched: &Matched) {
        let mut activity = self.0.lock();
        activity.reading.retain(|(subscriber, _), _| !request.consumers.contains(subscriber));
        matched.given.iter().for_each(|&pair| remember(&mut activity.reading, pair));
        let holders =
            matched.plan.layout.holders().chain(matched.extras.iter().map(|share| share.holder));
        holders
            .filter_map(|holder| Some((request.producer?, holder)))
            .for_each(|pair| remember(&mut activity.writing, pair));
    }

    /// One of `holders` that a subscriber was given.
    pub fn given(&self, subscriber: PeerId, holders: &BTreeSet<PeerId>) -> Option<PeerId> {
        let activity = self.0.lock();
        let is_given = |holder: &PeerId| {
            activity.reading.get(&(subscriber, *holder)).is_some_and(|at| at.elapsed() < LOADS_FOR)
        };
        holders.iter().copied().find(is_given)
    }

    /// Every holder that a subscriber was given, in order.
    pub fn all_given(&self, subscriber: PeerId) -> Vec<PeerId> {
        let activity = self.0.lock();
        let own = activity
            .reading
            .iter()
            .filter(|&(&(reader, _), at)| reader == subscriber && at.elapsed() < LOADS_FOR);
        let mut holders: Vec<_> = own.map(|(&(_, holder), _)| holder).collect();
        holders.sort_unstable();
        holders
    }

    fn current(&self) -> parking_lot::MutexGuard<'_, Activity> {
        let (mut activity, now) = (self.0.lock(), Instant::now());
        activity.watching.retain(|_, at| now - *at < SUBSCRIBED_FOR);
        activity.reading.retain(|_, at| now - *at < LOADS_FOR);
        activity.writing.retain(|_, at| now - *at < LOADS_FOR);
        activity
    }
}

fn remember<K: Hash + Eq>(memory: &mut HashMap<K, Instant>, key: K) {
    if memory.len() < MAX_REMEMBERED || memory.contains_key(&key) {
        memory.insert(key, Instant::now());
    }
}
