//! Objects with TTLs, which may go late and must never go early.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use strew_netsim::harness::Answer;
use strew_node::{Client, Spread};
use tokio::time::Instant;

use super::{Workload, answer_of, create_bucket, put};
use crate::fleet::{Fleet, Session, Verdict, insist, require};
use crate::rule::Rule;
use crate::trace;
use crate::world::pick;

const BUCKET: &str = "brief";
const PAUSE: Duration = Duration::from_millis(700);
/// Those up to here must be gone by the end of a run.
const SHORT: Duration = Duration::from_secs(40);
const HOUR: Duration = Duration::from_secs(3600);

/// The bucket's own TTL, and the objects that were acknowledged.
pub struct Ttls {
    of_bucket: Option<Duration>,
    objects: RefCell<Vec<Expiring>>,
}

/// An object with a TTL.
#[derive(Clone)]
struct Expiring {
    key: String,
    /// When its put began, which is before its commit.
    since: Instant,
    ttl: Duration,
}

impl Ttls {
    pub async fn set_up(fleet: &Fleet, rng: &mut StdRng) -> Verdict<Self> {
        let of_bucket = pick(rng, &[None, Some(SHORT), Some(HOUR)]);
        if fleet.world.load.has_ttls {
            let zone = pick(rng, &fleet.world.peers).zone;
            create_bucket(fleet, BUCKET, &zone, Spread::Home, of_bucket).await?;
        }
        Ok(Self { of_bucket, objects: RefCell::default() })
    }

    /// Looks at each object once more, and waits for those with short lives to go.
    pub async fn check(&self, workload: &Workload) -> Verdict {
        let objects = self.objects.borrow().clone();
        for object in objects {
            let attempt = async || {
                let answer = object.look(workload, &workload.fleet.peers[0].session().await).await;
                let may_stay = object.ttl > SHORT && answer == Answer::Done;
                require(may_stay || answer == Answer::NotFound, || format!("{answer:?}"))
            };
            insist(Rule::Liveness, &format!("{BUCKET}/{} expires", object.key), attempt).await?;
        }
        Ok(())
    }
}

impl Expiring {
    async fn look(&self, workload: &Workload, session: &Session) -> Answer {
        let Self { key, since, ttl } = self;
        let found = session.call(async |client| client.bucket(BUCKET)?.stat(key).await).await;
        let answer = found.map_or_else(|error| answer_of(&error), |_| Answer::Done);
        if answer == Answer::NotFound && since.elapsed() < *ttl {
            let detail = format!("{BUCKET}/{key} lasted {:?} of {ttl:?}", since.elapsed());
            trace::violate(Rule::ExpiredEarly.broken(detail));
        }
        if since.elapsed() < *ttl {
            workload.count(&answer);
        }
        answer
    }
}

/// Puts an object now and then, and otherwise looks for one that should still be there.
pub async fn client(workload: Rc<Workload>, mut rng: StdRng) {
    let fleet = &workload.fleet;
    let ttls = &workload.ttls;
    let rng = &mut rng;
    loop {
        let staying = fleet.peers.iter().filter(|peer| fleet.stays(peer));
        let peer = staying.choose(rng).unwrap_or(&fleet.peers[0]);
        let Some((session, _turn)) = workload.next_turn(peer, PAUSE, rng).await else { return };
        let mut young = ttls.objects.borrow().clone();
        young.retain(|object| object.since.elapsed() < object.ttl);
        if let Some(object) = young.choose(rng).filter(|_| rng.random_bool(0.8)) {
            object.look(&workload, &session).await;
            continue;
        }
        let own = pick(rng, &[SHORT / 8, SHORT / 3, SHORT, HOUR, HOUR * 24 * 400]);
        let inherited = ttls.of_bucket.filter(|_| rng.random());
        let (value, bytes) = workload.new_write(pick(rng, &[100, 70_000]));
        let object = Expiring {
            key: format!("t{value}"),
            since: Instant::now(),
            ttl: inherited.unwrap_or(own),
        };
        let writing = async |client: Client| {
            let put = put(&client.bucket(BUCKET)?, &object.key, value, bytes);
            if inherited.is_some() { put.await } else { put.ttl(own).await }
        };
        let answer = session.call(writing).await.map_or_else(|e| answer_of(&e), |_| Answer::Done);
        trace::detail(
            peer.name(),
            format!("{BUCKET}/{} for {:?}: {answer:?}", object.key, object.ttl),
        );
        workload.count(&answer);
        if answer == Answer::Done {
            ttls.objects.borrow_mut().push(object);
        }
    }
}
