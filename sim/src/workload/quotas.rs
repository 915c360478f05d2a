//! A bucket with a quota, which must never hold more, and never drop or refuse while there is room.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures::TryStreamExt;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use strew_netsim::harness::{Answer, FaultKind};
use strew_node::{Client, Error, Listed, Result, Spread, WhenFull};

use super::{Workload, answer_of, create_bucket, put};
use crate::fleet::{Fleet, Verdict, insist, require};
use crate::rule::Rule;
use crate::trace;
use crate::world::{Kind, pick};

const BUCKET: &str = "capped";
const QUOTA: u64 = 200_000;
const SIZES: [u64; 4] = [5000, 20_000, 20_000, 70_000];
const PAUSE: Duration = Duration::from_millis(600);

/// The one client's writes, in order. Each has a key of its own.
pub struct Quotas {
    when_full: Option<WhenFull>,
    writes: RefCell<Vec<Write>>,
}

#[derive(Clone)]
struct Write {
    key: String,
    size: u64,
    fate: Fate,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Acknowledged,
    /// It may be there or not, and may have come at any time since it began.
    Unknown,
    Absent,
}

impl Quotas {
    pub async fn set_up(fleet: &Fleet, rng: &mut StdRng) -> Verdict<Self> {
        let quotas = Self { when_full: fleet.world.load.quota, writes: RefCell::default() };
        if quotas.when_full.is_some() {
            let zone = pick(rng, &fleet.world.peers).zone;
            create_bucket(fleet, BUCKET, &zone, Spread::Home, None).await?;
            quotas.set(fleet).await?;
        }
        Ok(quotas)
    }

    async fn set(&self, fleet: &Fleet) -> Verdict {
        let setting = async |client: Client| {
            let change = client.bucket(BUCKET)?.configure().quota(QUOTA).force();
            change.when_full(self.when_full.unwrap_or_default()).await.map(drop)
        };
        insist(Rule::Liveness, "the quota is set", async || fleet.peers[0].call(&setting).await)
            .await
    }

    /// The catalog's count is that of a listing. A ring buffer comes down to its quota even after a
    /// recovery, once that has been set again.
    pub async fn check(&self, workload: &Workload) -> Verdict {
        let Some(when_full) = self.when_full else { return Ok(()) };
        let fleet = &workload.fleet;
        let listing = async || fleet.peers[0].call(list).await;
        self.judge(fleet, &insist(Rule::Liveness, "the capped bucket is listed", listing).await?)?;
        if fleet.recoveries.get() > 0 {
            self.set(fleet).await?;
        }
        let comparing = async |client: Client| {
            let usage = client.bucket(BUCKET)?.usage().await?;
            let listed = list(client).await?;
            let counted = (listed.len() as u64, listed.iter().map(|one| one.size).sum());
            let is_within = usage.bytes <= QUOTA || when_full == WhenFull::Refuse;
            let is_right = (usage.objects, usage.bytes) == counted
                && is_within
                && usage.quota_in_force().is_some();
            require(is_right, || format!("it has {counted:?}, and its usage is {usage:?}"))
        };
        let attempt = async || fleet.peers[0].call(&comparing).await;
        insist(Rule::Quota, "the count agrees with the objects", attempt).await
    }

    fn judge(&self, fleet: &Fleet, listed: &[Listed]) -> Verdict {
        let broken = |detail: String| Err(Rule::Quota.broken(format!("{BUCKET} {detail}")));
        let held: u64 = listed.iter().map(|one| one.size).sum();
        if held > QUOTA && fleet.recoveries.get() == 0 {
            return broken(format!("holds {held} bytes"));
        }
        let writes = self.writes.borrow();
        let mut older = None;
        for (at, write) in
            writes.iter().enumerate().filter(|(_, write)| write.fate == Fate::Acknowledged)
        {
            if listed.iter().any(|one| one.key.as_str() == write.key) {
                older = older.or(Some(&write.key));
                continue;
            } else if self.when_full != Some(WhenFull::DropOldest) {
                return broken(format!("has lost {}", write.key));
            }
            // A recovery may bring back what was dropped, if its holders had not heard of that.
            if let Some(older) = older.filter(|_| fleet.recoveries.get() == 0) {
                return broken(format!("has dropped {}, and kept {older}", write.key));
            }
            let may_be_newer = |&(other, write): &(usize, &Write)| {
                write.fate == Fate::Unknown || (write.fate == Fate::Acknowledged && other >= at)
            };
            let needed: u64 =
                writes.iter().enumerate().filter(may_be_newer).map(|(_, write)| write.size).sum();
            if needed <= QUOTA && !may_fill(fleet) {
                return broken(format!(
                    "has dropped {}, though it and all since take {needed} bytes",
                    write.key
                ));
            }
        }
        Ok(())
    }

    fn judge_refusal(&self, fleet: &Fleet, size: u64, error: &Error) {
        let writes = self.writes.borrow();
        let most: u64 =
            writes.iter().filter(|write| write.fate != Fate::Absent).map(|write| write.size).sum();
        let has_room = self.when_full == Some(WhenFull::DropOldest)
            || (most + size <= QUOTA && fleet.recoveries.get() == 0);
        if has_room && error.to_string().contains("quota") {
            trace::violate(Rule::Quota.broken(format!("with {most} bytes at most: {error:#}")));
        }
    }
}

/// A ring buffer also makes way when its holders are full.
fn may_fill(fleet: &Fleet) -> bool {
    let world = &fleet.world;
    world.fault_kinds.contains(&Kind::Netsim(FaultKind::FullDisk))
        || world.peers.iter().any(|peer| peer.capacity.is_some_and(|bytes| bytes > 0))
}

async fn list(client: Client) -> Result<Vec<Listed>> {
    client.bucket(BUCKET)?.list("").try_collect().await
}

/// Puts, looks at what is left, and now and then deletes.
pub async fn client(workload: Rc<Workload>, mut rng: StdRng) {
    let (fleet, quotas, rng) = (&workload.fleet, &workload.quotas, &mut rng);
    loop {
        let staying = fleet.peers.iter().filter(|peer| fleet.stays(peer));
        let peer = staying.choose(rng).unwrap_or(&fleet.peers[0]);
        let Some((session, _turn)) = workload.next_turn(peer, PAUSE, rng).await else { return };
        let deletable =
            quotas.writes.borrow().iter().position(|write| write.fate == Fate::Acknowledged);
        if rng.random_bool(0.3) {
            if let Ok(listed) = session.call(list).await {
                workload.count(&Answer::Done);
                quotas.judge(fleet, &listed).unwrap_or_else(trace::violate);
            }
        } else if let Some(at) = deletable
            .filter(|_| quotas.when_full == Some(WhenFull::Refuse) && rng.random_bool(0.35))
        {
            let key = quotas.writes.borrow()[at].key.clone();
            let deleted =
                session.call(async |client| client.bucket(BUCKET)?.delete(&key).await).await;
            quotas.writes.borrow_mut()[at].fate =
                if deleted.is_ok() { Fate::Absent } else { Fate::Unknown };
        } else {
            let size = pick(rng, &SIZES);
            let (value, bytes) = workload.new_write(size);
            // Keys are in no order, so that only the order of commits can say which is oldest.
            let key = format!("{:02x}-{value}", rng.random::<u8>());
            let stored = session
                .call(async |client| put(&client.bucket(BUCKET)?, &key, value, bytes).await)
                .await;
            stored.as_ref().err().inspect(|error| quotas.judge_refusal(fleet, size, error));
            let answer = stored.map_or_else(|error| answer_of(&error), |_| Answer::Done);
            trace::detail(peer.name(), format!("{BUCKET}/{key} of {size} bytes: {answer:?}"));
            workload.count(&answer);
            let fate = match answer {
                Answer::Done => Fate::Acknowledged,
                Answer::Failed(_) => Fate::Absent,
                _ => Fate::Unknown,
            };
            quotas.writes.borrow_mut().push(Write { key, size, fate });
        }
    }
}
