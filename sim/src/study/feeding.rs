//! Producers write chunks, and their subscribers read each as it comes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use strew_netsim::study::case::{Feed, Feeding, Metric, Outcome};
use strew_node::{Bytes, Result};
use tokio::time::{Instant, sleep, timeout_at};

use super::stage::{Stage, mean, millis_since, number, until};
use crate::network::Tap;

/// After a feed's last chunk, a subscriber that has not had it by then has failed.
const LAST_CHUNK_WITHIN: Duration = Duration::from_secs(60);
/// The leader has heard of a subscriber by then, however far away it is.
const SUBSCRIBING_S: f64 = 1.0;

/// What has been written and read, by each chunk's key.
#[derive(Default)]
struct Record {
    written: BTreeMap<String, Written>,
    /// Each with its reader, and the milliseconds since its put began.
    read: Vec<(String, usize, f64)>,
}

struct Written {
    /// What its bytes begin with, so that they can be known on a link.
    mark: u64,
    producer: usize,
    began: Instant,
    holders: Vec<usize>,
    consumers: Vec<usize>,
}

pub async fn play(stage: &Stage<'_>, workload: &Feeding) -> Outcome {
    let tap = stage.fleet.internet.tap();
    let record = &RefCell::new(Record::default());
    let began = Instant::now();
    let feeds = workload.feeds.iter().enumerate().map(|(at, feed)| async move {
        let prefix = &format!("{at}/");
        let follow = async |&(consumer, from): &(usize, f64)| {
            until(began, from).await;
            let ends = Duration::from_secs_f64(feed.chunks.last().copied().unwrap_or(from));
            let following = follow(stage, (prefix, feed.chunks.len()), consumer, record);
            let followed = timeout_at(began + ends + LAST_CHUNK_WITHIN, following).await;
            stage.check(followed.map_err(strew_node::Error::other).flatten());
        };
        let is_in_time =
            |&&(_, from): &&(usize, f64)| feed.chunks.last() > Some(&(from + SUBSCRIBING_S));
        let following = join_all(feed.consumers.iter().filter(is_in_time).map(follow));
        tokio::join!(following, produce(stage, workload, (prefix, feed), began, record));
    });
    join_all(feeds).await;
    sleep(Duration::from_secs(3)).await;

    let used = stage.used().await.unwrap_or_default();
    let Record { written, read } = record.take();
    let site = stage.site;
    let watched =
        written.values().filter(|chunk| !chunk.consumers.is_empty() && !chunk.holders.is_empty());
    let overall: Vec<_> = watched
        .map(|chunk| site.overall_ms(chunk.producer, &chunk.holders, &chunk.consumers))
        .collect();
    let end_to_end = |(key, consumer, _): &(String, usize, f64)| {
        let Written { mark, producer, .. } = written[key];
        let sender = tap.first_sender(mark, stage.peer(*consumer).name());
        let holder = sender.map_or(*consumer, |name| number(&name));
        site.one_way_ms(producer, holder) + site.one_way_ms(holder, *consumer)
    };
    let copies: Vec<_> = written.values().map(|chunk| chunk.holders.len() as f64).collect();
    Outcome::from([
        (Metric::OverallLatency, mean(&overall)),
        (Metric::EndToEnd, mean(&read.iter().map(end_to_end).collect::<Vec<_>>())),
        (Metric::DeliveryTime, mean(&read.iter().map(|&(.., ms)| ms).collect::<Vec<_>>())),
        (Metric::Overhead, mean(&copies)),
        (Metric::Fullest, site.fullest(used)),
    ])
}

async fn produce(
    stage: &Stage<'_>,
    workload: &Feeding,
    (prefix, feed): (&str, &Feed),
    began: Instant,
    record: &RefCell<Record>,
) {
    for (chunk, &at) in feed.chunks.iter().enumerate() {
        until(began, at).await;
        let key = format!("{prefix}{chunk}");
        let mark = record.borrow().written.len() as u64;
        let subscribed = feed.consumers.iter().filter(|&&(_, from)| from + SUBSCRIBING_S < at);
        let written = Written {
            mark,
            producer: feed.producer,
            began: Instant::now(),
            holders: Vec::new(),
            consumers: subscribed.map(|&(consumer, _)| consumer).collect(),
        };
        record.borrow_mut().written.insert(key.clone(), written);
        let mut bytes = Tap::marked(mark);
        bytes.resize(workload.chunk_bytes as usize, 0);
        let putting = stage.on(feed.producer, async |bucket| {
            bucket
                .put(&key, Bytes::from(bytes))
                .policy(workload.policy)
                .strategy(stage.strategy())
                .await
        });
        let Some(info) = stage.check(putting.await) else { continue };
        let holders =
            info.parts.iter().flat_map(|part| &part.groups).map(|group| number(&group.peer));
        record
            .borrow_mut()
            .written
            .entry(key)
            .and_modify(|written| written.holders = holders.collect());
    }
}

/// Reads each new chunk under a prefix, up to the last of so many.
async fn follow(
    stage: &Stage<'_>,
    (prefix, chunks): (&str, usize),
    consumer: usize,
    record: &RefCell<Record>,
) -> Result<()> {
    let last = format!("{prefix}{}", chunks - 1);
    stage
        .on(consumer, async |bucket| {
            let mut changes = bucket.watch(prefix).await?;
            loop {
                let key = changes.next().await?.key.to_string();
                bucket.get(&key).await?.bytes().await?;
                let record = &mut *record.borrow_mut();
                record.read.push((key.clone(), consumer, millis_since(record.written[&key].began)));
                if key == last {
                    return Ok(());
                }
            }
        })
        .await
}
