//! A producer of numbered objects, perhaps through its outbox, and a follower of their feed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::TryStreamExt;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use strew_netsim::harness::{Answer, check_feed};
use strew_node::{Ack, ChangeKind, Client, Cursor, ErrorKind, Result, Spread};
use tokio::time::sleep;

use super::{Workload, answer_of, create_bucket, put};
use crate::fleet::{Fleet, Peer, Verdict, insist, require, value_of_entry};
use crate::rule::Rule;
use crate::trace;
use crate::world::pick;

const PAUSE: Duration = Duration::from_millis(1500);
/// How many puts are queued in a row. The longest outgrows a first window.
const BURSTS: [usize; 16] = [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 3, 3, 8, 40];

/// One bucket, and what its producer and its follower were told.
pub struct Stream {
    bucket: String,
    is_queued: bool,
    producer: Rc<Peer>,
    follower: Rc<Peer>,
    /// Each put's write and answer, in order.
    sent: RefCell<Vec<(u64, Answer)>>,
    told: RefCell<Vec<usize>>,
    cursor: Cell<Cursor>,
    /// A feed begins again after a recovery, and the follower then stops.
    was_cut_short: Cell<bool>,
}

impl Stream {
    pub async fn set_up(
        fleet: &Fleet,
        number: usize,
        is_queued: bool,
        rng: &mut StdRng,
    ) -> Verdict<Self> {
        let bucket = format!("feed{}", number + 1);
        let zone = pick(rng, &fleet.world.peers).zone;
        create_bucket(fleet, &bucket, &zone, Spread::Home, None).await?;
        let staying = || fleet.peers.iter().filter(|peer| fleet.stays(peer));
        let [producer, follower] =
            [(); 2].map(|()| staying().choose(rng).unwrap_or(&fleet.peers[0]).clone());
        let watching = async |client: Client| Ok(client.bucket(&bucket)?.watch("").await?.cursor());
        let attempt = async || follower.call(&watching).await;
        let cursor = insist(Rule::Feed, &format!("{bucket} is watched"), attempt).await?;
        Ok(Self {
            bucket,
            is_queued,
            producer,
            follower,
            sent: RefCell::default(),
            told: RefCell::default(),
            cursor: cursor.into(),
            was_cut_short: false.into(),
        })
    }

    /// Every acknowledged put is there, and the follower heard of each once and in order.
    pub async fn check(&self, workload: &Workload) -> Verdict {
        let name = &self.bucket;
        let listing = async |client: Client| {
            let listed: Vec<_> = client.bucket(name)?.list("").try_collect().await?;
            Ok(Vec::from_iter(listed.iter().filter_map(|one| one.key.as_str().parse().ok())))
        };
        let mut answers = self.answers(workload);
        let attempt = async || self.producer.call(&listing).await;
        let stored: Vec<usize> =
            insist(Rule::Liveness, &format!("{name} is listed"), attempt).await?;
        check_feed(&answers, &stored).map_err(|detail| {
            Rule::LostWrite.broken(format!("in the listing of {name}, {detail}"))
        })?;

        let has_caught_up = async || {
            let mut told = self.told.borrow().clone();
            told.sort_unstable();
            require(told == stored || self.was_cut_short.get(), || {
                format!("it was told of {told:?}, and the bucket has {stored:?}")
            })
        };
        insist(Rule::Feed, &format!("the follower of {name} agrees"), has_caught_up).await?;
        // An entry that was turned down at first may land after later ones, as may any put of
        // unknown outcome.
        let machine = &self.producer.machine;
        let mut refused =
            Vec::from_iter(machine.refused_entries.lock().iter().filter_map(value_of_entry));
        refused.extend(machine.refused_records.lock().iter().map(|&(_, value)| value));
        for ((value, _), answer) in self.sent.borrow().iter().zip(&mut answers) {
            if refused.contains(value) {
                *answer = Answer::Unknown("it was turned down at first".into());
            }
        }
        let mut told = self.told.borrow().clone();
        told.retain(|&number| !matches!(answers.get(number), Some(Answer::Unknown(_))));
        let due = told.iter().max().map_or(0, |last| last + 1).min(answers.len());
        check_feed(&answers[..due], &told)
            .map_err(|detail| Rule::Feed.broken(format!("in the feed of {name}, {detail}")))
    }

    /// An entry that a fault destroyed in the outbox may or may not have gone first, and a
    /// recovery may have kept a put that failed.
    fn answers(&self, workload: &Workload) -> Vec<Answer> {
        let losses = &workload.fleet.losses;
        let answer = |(number, (value, answer)): (usize, &(u64, Answer))| {
            let kept_at = losses.kept_unconfirmed(&format!("{}/{number:06}", self.bucket));
            if losses.include_queued(*value) || !kept_at.is_empty() && *answer != Answer::Done {
                Answer::Unknown("a fault has hidden its outcome".into())
            } else {
                answer.clone()
            }
        };
        self.sent.borrow().iter().enumerate().map(answer).collect()
    }
}

pub async fn producer(workload: Rc<Workload>, number: usize, mut rng: StdRng) {
    let stream = &workload.streams[number];
    let ack = if stream.is_queued { Ack::Local } else { Ack::Target };
    while let Some((session, _turn)) = workload.next_turn(&stream.producer, PAUSE, &mut rng).await {
        // A burst comes faster than it is forwarded, so its entries go in windows.
        let burst = if stream.is_queued { pick(&mut rng, &BURSTS) } else { 1 };
        for _ in 0..burst {
            let is_large = rng.random_ratio(1, if burst == 1 { 4 } else { 30 });
            let (value, bytes) = workload.new_write(if is_large { 70_000 } else { 200 });
            let key = format!("{:06}", stream.sent.borrow().len());
            let writing = async |client: Client| {
                put(&client.bucket(&stream.bucket)?, &key, value, bytes).ack(ack).await
            };
            let answer =
                session.call(writing).await.map_or_else(|e| answer_of(&e), |_| Answer::Done);
            let name = stream.producer.name();
            let bucket = &stream.bucket;
            trace::detail(name, format!("{bucket}/{key} Put({value}), ack {ack}: {answer:?}"));
            workload.count(&answer);
            let has_failed = answer != Answer::Done;
            stream.sent.borrow_mut().push((value, answer));
            if has_failed {
                break;
            }
        }
    }
}

/// Resumes from its last cursor whenever its process starts again.
pub async fn follower(workload: Rc<Workload>, number: usize) {
    let stream = &workload.streams[number];
    let following = async |client: Client| -> Result<()> {
        let mut watch = client.bucket(&stream.bucket)?.watch("").from(stream.cursor.get()).await?;
        loop {
            let change = watch.next().await?;
            stream.cursor.set(change.cursor);
            if change.event == ChangeKind::Put {
                stream.told.borrow_mut().extend(change.key.as_str().parse::<usize>());
            }
        }
    };
    loop {
        let Err(error) = stream.follower.session().await.run(&following).await else { return };
        match error.kind() {
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => sleep(PAUSE).await,
            ErrorKind::Refused if workload.fleet.recoveries.get() > 0 => {
                return stream.was_cut_short.set(true);
            }
            _ => {
                let error = error.context(format!("{} cannot be followed", stream.bucket));
                return trace::violate(Rule::Feed.broken(error));
            }
        }
    }
}
