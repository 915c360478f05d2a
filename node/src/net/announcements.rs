//! Lists this peer in the index, one subject at a time.
//!
//! Each announcement opens streams to the same few peers. Kademlia would start them all at once, and
//! a connection with too many streams is closed, with the managers' messages on it.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::Subject;
use super::index::Kademlia;

/// A query lasts 3 s at most, so this keeps a dozen under way even on the slowest link.
const PAUSE: Duration = Duration::from_millis(250);
/// A third of the time for which other peers keep a record.
const REPEAT_AFTER: Duration = Duration::from_secs(3600);

/// The subjects that this peer is listed under, each with when it is next due, soonest first.
#[derive(Default)]
pub(super) struct Announcements {
    queue: VecDeque<(Subject, Instant)>,
    last: Option<Instant>,
}

impl Announcements {
    pub fn add(&mut self, subject: Subject) {
        self.queue.retain(|(queued, _)| *queued != subject);
        let now = Instant::now();
        // Peers look for their managers far more often than for a bucket's holders.
        let place = match subject {
            Subject::ManagerOf(_) => 0,
            Subject::HolderOf(_) => self.queue.partition_point(|&(_, due)| due <= now),
        };
        self.queue.insert(place, (subject, now));
    }

    pub fn withdraw(&mut self, index: &mut Kademlia, subject: &Subject) {
        self.queue.retain(|(queued, _)| queued != subject);
        index.stop_providing(&subject.key());
    }

    /// Waits until a subject should be announced. Nothing is lost if the wait is dropped.
    pub async fn next(&mut self) -> Subject {
        let Some((subject, due)) = self.queue.front().cloned() else {
            return std::future::pending().await;
        };
        tokio::time::sleep_until(self.last.map_or(due, |last| due.max(last + PAUSE))).await;
        let now = Instant::now();
        self.last = Some(now);
        self.queue.pop_front();
        self.queue.push_back((subject.clone(), now + REPEAT_AFTER));
        subject
    }
}

#[tokio::test(start_paused = true)]
async fn many_subjects_are_announced_one_at_a_time_and_again_an_hour_later() {
    let bucket = |number| Subject::HolderOf(format!("bucket{number}").parse().unwrap());
    let mut announcements = Announcements::default();
    (0..150).for_each(|number| announcements.add(bucket(number)));
    let began = Instant::now();
    for number in 0..150 {
        assert_eq!(announcements.next().await, bucket(number));
        assert_eq!(began.elapsed(), PAUSE * number);
    }
    assert_eq!(announcements.next().await, bucket(0));
    assert_eq!(began.elapsed(), REPEAT_AFTER);
}
