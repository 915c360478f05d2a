//! Writes objects, and then times the reads of them.

use std::cell::RefCell;
use std::time::Duration;

use futures::{StreamExt, stream};
use strew_netsim::harness::FaultKind;
use strew_netsim::study::case::{Metric, Outcome, Read, Reading};
use strew_node::{Ack, Error};
use tokio::time::{Instant, sleep};

use super::stage::{Stage, mean, millis_since, until};
use crate::fleet::fault;

/// Longer than a quorum write may leave a group owed.
const PAUSE: Duration = Duration::from_secs(40);

pub async fn play(stage: &Stage<'_>, workload: &Reading) -> Outcome {
    let mut outcome = write(stage, workload).await;
    sleep(PAUSE).await;
    let began = Instant::now();
    let times = &RefCell::new(Vec::new());
    let due = stream::iter(&workload.reads).then(|read| async move {
        until(began, read.at).await;
        read
    });
    let reading = due.for_each_concurrent(None, |read| async move {
        let took = time_read(stage, workload, read).await;
        times.borrow_mut().extend(took);
    });
    let (mut most_stored, mut fullest) = (0, 0.0_f64);
    let watching = async {
        loop {
            if let Some(used) = stage.used().await {
                most_stored = most_stored.max(used.iter().sum());
                fullest = fullest.max(stage.site.fullest(used));
            }
            sleep(Duration::from_secs_f64(workload.heat_window / 4.0)).await;
        }
    };
    tokio::select! {
        () = reading => {}
        () = fail_busiest(stage, workload, began) => {}
        _ = watching => {}
    }
    let held: u64 = workload.objects.iter().map(|object| object.size).sum();
    outcome.insert(Metric::ReadTime, mean(&times.borrow()));
    outcome.insert(Metric::Overhead, most_stored as f64 / held as f64);
    outcome.insert(Metric::Fullest, fullest);
    outcome
}

async fn write(stage: &Stage<'_>, workload: &Reading) -> Outcome {
    let began = Instant::now();
    let mut objects: Vec<_> = workload.objects.iter().enumerate().collect();
    objects.sort_by(|a, b| a.1.at.total_cmp(&b.1.at));
    let due = stream::iter(objects).then(|(key, object)| async move {
        until(began, object.at).await;
        (key, object)
    });
    let [full, quorum] = &<[RefCell<Vec<f64>>; 2]>::default();
    let writing = due.for_each_concurrent(None, |(key, object)| async move {
        let is_quorum = workload.tries_quorums && key % 2 == 1;
        let (ack, times) = if is_quorum { (Ack::Quorum, quorum) } else { (Ack::Target, full) };
        let began = Instant::now();
        if stage.check(stage.put(key, object, ack).await).is_some() {
            times.borrow_mut().push(millis_since(began));
        }
    });
    writing.await;
    let times = [(Metric::WriteTime, full), (Metric::QuorumWriteTime, quorum)];
    times.into_iter().map(|(metric, times)| (metric, mean(&times.borrow()))).collect()
}

/// From the call to the last byte, the catalog's answer included.
async fn time_read(stage: &Stage<'_>, workload: &Reading, read: &Read) -> Option<f64> {
    let began = Instant::now();
    let reading = stage.on(read.reader, async |bucket| {
        let bytes = bucket.get(read.object.to_string()).await?.bytes().await?;
        let is_whole = bytes.len() as u64 == workload.objects[read.object].size;
        is_whole.then_some(()).ok_or_else(|| Error::other("an object was read back short"))
    });
    stage.check(reading.await).map(|()| millis_since(began))
}

/// It never ends, since the peer stays down.
async fn fail_busiest(stage: &Stage<'_>, workload: &Reading, began: Instant) {
    let sent = |peer: usize| stage.fleet.internet.sent_by(&stage.peer(peer).machine);
    let mut down = None;
    if let Some(at) = workload.failure {
        let before: Vec<_> = (0..stage.fleet.peers.len()).map(sent).collect();
        until(began, at).await;
        let may_fail = workload.may_fail(stage.site).into_iter();
        let victim = may_fail.max_by_key(|&peer| sent(peer) - before[peer]);
        down = victim
            .map(|peer| stage.fleet.impose(fault(FaultKind::Kill, [stage.peer(peer).name()])));
    }
    std::future::pending::<()>().await;
    drop(down);
}
