//! Brief reads that share a trip to a disk thread. Waking a thread costs more than reading a cached row.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// They run one after another, so this is the most that a cold read can hold up.
const PER_TRIP: usize = 8;

/// Does the work, and gives what will hand its result over.
type Errand = Box<dyn FnOnce() -> Delivery + Send>;
type Delivery = Box<dyn FnOnce() + Send>;
type Trip = Arc<Mutex<Vec<Errand>>>;

/// The trip that has not left yet, if it is not empty.
#[derive(Clone, Default)]
pub struct Errands(Arc<Mutex<Trip>>);

impl Errands {
    /// As [`blocking`](crate::tasks::blocking), with whatever else is ready now. No errand waits for company,
    /// or for an earlier trip.
    pub async fn run<T, E>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<io::Error> + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        self.add(Box::new(move || {
            let outcome = work();
            Box::new(move || drop(done.send(outcome)))
        }));
        result.await.map_err(|_| io::Error::other("the read was interrupted"))?
    }

    fn add(&self, errand: Errand) {
        let mut boarding = self.0.lock();
        if boarding.lock().len() >= PER_TRIP {
            *boarding = Trip::default();
        }
        let mut errands = boarding.lock();
        errands.push(errand);
        if errands.len() == 1 {
            tokio::spawn(go(boarding.clone()));
        }
    }
}

async fn go(trip: Trip) {
    // Tasks that were woken together get their turn first.
    tokio::task::yield_now().await;
    let errands = std::mem::take(&mut *trip.lock());
    let running = tokio::task::spawn_blocking(|| {
        errands.into_iter().map(|errand| errand()).collect::<Vec<_>>()
    });
    running.await.into_iter().flatten().for_each(|deliver| deliver());
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::future::{join, try_join_all};

    use super::*;

    #[tokio::test]
    async fn each_errand_gets_its_own_result_and_a_stuck_one_holds_up_only_its_trip() {
        let (errands, (release, released)) = (Errands::default(), mpsc::sync_channel(1));
        let stuck = errands.run(move || released.recv().map_err(io::Error::other));
        let others = async {
            let number = |number| errands.run(move || io::Result::Ok(number));
            let mut all: Vec<_> = (1..3 * PER_TRIP).map(|at| Box::pin(number(at))).collect();
            for errand in &mut all {
                assert!(futures::poll!(errand).is_pending());
            }
            let later = try_join_all(all.split_off(PER_TRIP - 1)).await.unwrap();
            assert!(futures::poll!(&mut all[0]).is_pending(), "it shares the first trip");
            release.send(0).unwrap();
            [try_join_all(all).await.unwrap(), later].concat()
        };
        let (stuck, others) = join(stuck, others).await;
        assert_eq!([vec![stuck.unwrap()], others].concat(), Vec::from_iter(0..3 * PER_TRIP));
    }
}
