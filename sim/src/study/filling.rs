//! Writes objects until the fleet refuses one.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::{StreamExt, stream};
use strew_netsim::study::case::{Metric, Object, Outcome, gigabytes};
use strew_node::{Ack, ErrorKind};
use tokio::time::{Instant, sleep};

use super::stage::{Stage, mean, millis_since, until};

const LOOK_EVERY: Duration = Duration::from_secs(1);

pub async fn play(stage: &Stage<'_>, objects: &[Object]) -> Outcome {
    let began = Instant::now();
    let held = &Cell::new(0);
    let is_refused = &Cell::new(false);
    let times = &RefCell::new(Vec::new());
    let due = stream::iter(objects.iter().enumerate()).then(|(key, object)| async move {
        until(began, object.at).await;
        (key, object)
    });
    let writing = due.take_while(|_| async { !is_refused.get() }).for_each_concurrent(
        None,
        |(key, object)| async move {
            let began = Instant::now();
            match stage.put(key, object, Ack::Target).await {
                Err(error) if error.kind() == ErrorKind::Refused => is_refused.set(true),
                result if stage.check(result.clone()).is_none() => {}
                _ => {
                    held.update(|held| held + object.size);
                    times.borrow_mut().push(millis_since(began));
                }
            }
        },
    );

    let mut outcome = Outcome::new();
    let watching = async {
        let largest = Object::largest(objects);
        let is_full = |(peer, &used): (&strew_placement::Peer, &u64)| peer.room < used + largest;
        let used = loop {
            sleep(LOOK_EVERY).await;
            let used = stage.used().await.unwrap_or_default();
            if is_refused.get() || stage.site.fleet.peers().iter().zip(&used).any(is_full) {
                break used;
            }
        };
        outcome.insert(Metric::HeldAtFirstFull, gigabytes(held.get()));
        outcome.insert(Metric::WriteTime, mean(&times.borrow()));
        outcome.insert(Metric::Fullest, stage.site.fullest(used));
        std::future::pending().await
    };
    tokio::select! {
        () = writing => {}
        () = watching => {}
    }
    // Long enough for the old groups of the last moves to have gone.
    sleep(30 * LOOK_EVERY).await;
    let stored: u64 = stage.used().await.into_iter().flatten().sum();
    outcome.insert(Metric::HeldAtRefusal, gigabytes(held.get()));
    outcome.insert(Metric::Overhead, stored as f64 / held.get() as f64);
    outcome
}
