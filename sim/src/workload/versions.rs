//! A bucket with versions, none of which may go before its time, whatever is tried.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures::TryStreamExt;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use strew_netsim::harness::Answer;
use strew_node::{Client, ErrorKind, KeepVersions, Result, Version, VersionInfo, WhenFull};
use tokio::time::Instant;

use super::{Workload, answer_of, create_bucket, put, value_of};
use crate::fleet::{Fleet, Session, Verdict, insist, require};
use crate::rule::Rule;
use crate::world::{Versions, pick};
use crate::{FIRST_BUCKET, trace};

const BUCKET: &str = "kept";
const KEYS: [&str; 3] = ["a", "b", "c"];
const RING_BYTES: u64 = 300_000;
const PAUSE: Duration = Duration::from_millis(500);
const BRIEFLY: Duration = Duration::from_secs(15);

/// The versions that were acknowledged.
pub struct Kept {
    rules: Option<Versions>,
    written: RefCell<Vec<Written>>,
}

#[derive(Clone)]
struct Written {
    key: &'static str,
    id: Version,
    value: u64,
    /// When its put began, which is before its commit.
    since: Instant,
    /// Whether the client has asked for it to be erased, and was not turned down.
    may_be_erased: bool,
    is_erased: bool,
}

impl Kept {
    pub async fn set_up(fleet: &Fleet, rng: &mut StdRng) -> Verdict<Self> {
        let load = &fleet.world.load;
        if let Some(rules) = load.versions {
            let zone = pick(rng, &fleet.world.peers).zone;
            create_bucket(fleet, BUCKET, &zone, rules.spread, rules.ttl).await?;
        }
        let setting = async |client: Client| {
            if load.has_brief_versions {
                client.bucket(FIRST_BUCKET)?.configure().keep_versions(BRIEFLY).await?;
            }
            let Some(rules) = load.versions else { return Ok(()) };
            let keep = rules.keep.map_or(KeepVersions::Forever, Into::into);
            let change = client.bucket(BUCKET)?.configure().keep_versions(keep).lock(rules.lock);
            if rules.is_ring {
                change.quota(RING_BYTES).when_full(WhenFull::DropOldest)
            } else {
                change
            }
            .await
            .map(drop)
        };
        let attempt = async || fleet.peers[0].call(&setting).await;
        insist(Rule::Liveness, "versions are turned on", attempt).await?;
        Ok(Self { rules: load.versions, written: RefCell::default() })
    }

    /// Looks for each version once more, and compares the catalog's count with a listing.
    pub async fn check(&self, workload: &Workload) -> Verdict {
        if self.rules.is_none() {
            return Ok(());
        }
        let founder = &workload.fleet.peers[0];
        let written = self.written.borrow().clone();
        for version in written {
            let attempt = async || {
                let answer = self.look(workload, &founder.session().await, &version).await;
                require(matches!(answer, Answer::Done | Answer::NotFound), || format!("{answer:?}"))
            };
            insist(Rule::Liveness, &format!("version {} is looked for", version.id), attempt)
                .await?;
        }
        let comparing = async |client: Client| {
            let bucket = client.bucket(BUCKET)?;
            let listed: Vec<VersionInfo> = bucket.versions("").try_collect().await?;
            let old = listed.iter().filter(|it| !it.latest && !it.delete_marker);
            let counted = (old.clone().count() as u64, old.map(|it| it.size).sum());
            let usage = bucket.usage().await?;
            require((usage.old_versions, usage.old_bytes) == counted, || {
                format!("{counted:?}, {usage:?}")
            })
        };
        let attempt = async || founder.call(&comparing).await;
        insist(Rule::Versions, "the count agrees with the versions", attempt).await
    }

    /// How long a version must stay at least. It is replaced only after it was written.
    fn promised(&self, version: &Written) -> Duration {
        let Some(rules) = self.rules else { return Duration::ZERO };
        let kept = if rules.is_ring || version.may_be_erased {
            Duration::ZERO
        } else {
            rules.keep.unwrap_or(Duration::MAX)
        };
        kept.max(rules.lock.unwrap_or_default())
    }

    async fn look(&self, workload: &Workload, session: &Session, version: &Written) -> Answer {
        let Written { key, id, value, since, .. } = *version;
        let found = session
            .call(async |client| client.bucket(BUCKET)?.version(key, id)?.stat().await)
            .await;
        let broken = |what: String| {
            trace::violate(Rule::Versions.broken(format!("version {id} of {key} {what}")))
        };
        match &found {
            Ok(info) if value_of(info) != Some(value) => {
                broken(format!("is {:?}, not {value}", value_of(info)))
            }
            // A recovery may bring it back, if its holders had not heard.
            Ok(_) if version.is_erased && workload.fleet.recoveries.get() == 0 => {
                broken("has come back".into())
            }
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && since.elapsed() < self.promised(version) =>
            {
                broken(format!(
                    "lasted {:?} of {:?}: {error:#}",
                    since.elapsed(),
                    self.promised(version)
                ));
            }
            _ => {}
        }
        found.map_or_else(|error| answer_of(&error), |_| Answer::Done)
    }

    async fn erase(&self, session: &Session, at: usize) -> Result<()> {
        let Written { key, id, since, .. } = self.written.borrow()[at];
        let erasing = async |client: Client| {
            client.bucket(BUCKET)?.version(key, id)?.bypass_governance().erase().await
        };
        let erased = session.call(erasing).await;
        let version = &mut self.written.borrow_mut()[at];
        version.may_be_erased |= !erased.as_ref().is_err_and(|error| error.is_denied());
        version.is_erased |= erased.is_ok();
        if erased.is_ok() && Some(since.elapsed()) < self.rules.and_then(|rules| rules.lock) {
            let detail = format!("version {id} of {key} was erased after {:?}", since.elapsed());
            trace::violate(Rule::Versions.broken(detail));
        }
        erased
    }
}

/// Overwrites and deletes a few keys, tries to erase their versions, and looks for those.
pub async fn client(workload: Rc<Workload>, mut rng: StdRng) {
    let (fleet, kept, rng) = (&workload.fleet, &workload.kept, &mut rng);
    loop {
        let staying = fleet.peers.iter().filter(|peer| fleet.stays(peer));
        let peer = staying.choose(rng).unwrap_or(&fleet.peers[0]);
        let Some((session, _turn)) = workload.next_turn(peer, PAUSE, rng).await else { return };
        let (key, some) = (pick(rng, &KEYS), (0..kept.written.borrow().len()).choose(rng));
        let (what, result) = match (rng.random_range(0..10), some) {
            (0..3, Some(at)) => {
                let version = kept.written.borrow()[at].clone();
                workload.count(&kept.look(&workload, &session, &version).await);
                continue;
            }
            (3 | 4, Some(at)) => (format!("erases write {at}"), kept.erase(&session, at).await),
            (5, _) => {
                let deleted =
                    session.call(async |client| client.bucket(BUCKET)?.delete(key).await).await;
                (format!("deletes {BUCKET}/{key}"), deleted.map(drop))
            }
            _ => {
                let (value, bytes) = workload.new_write(pick(rng, &[100, 20_000, 70_000]));
                let since = Instant::now();
                let stored = session
                    .call(async |client| put(&client.bucket(BUCKET)?, key, value, bytes).await)
                    .await;
                let id = stored.as_ref().ok().map(|info| info.version);
                let version =
                    |id| Written { key, id, value, since, may_be_erased: false, is_erased: false };
                kept.written.borrow_mut().extend(id.map(version));
                (format!("puts {value} in {BUCKET}/{key}, at {id:?}"), stored.map(drop))
            }
        };
        let answer = result.map_or_else(|error| answer_of(&error), |()| Answer::Done);
        trace::detail(peer.name(), format!("{what}: {answer:?}"));
        workload.count(&answer);
    }
}
