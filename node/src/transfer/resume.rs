//! Decides whether a streamed part waits for holders that it has lost touch with.
//!
//! A holder keeps what it has received of a part, so after a cut the writer goes on from the stripes
//! that were under way. But a dead holder looks just like a cut, and is better replaced. So the
//! writer waits only while it has no other way to go on.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::leader::Place;
use strew_protocol::{ErrorKind, Name, PeerId};
use tokio::time::{Instant, sleep};

use crate::catalog::Catalogs;

/// How long to wait for holders that others could replace, if the part is lost without them.
const NEEDED_HOLDERS_GET: Duration = Duration::from_secs(30);
/// On a LAN. It outlasts an election, so that a dead leader is not taken for a cut.
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// A holder may be dialled later than the leader once a link is back, so it gets this many more tries.
const TRIES_AFTER_CUT: u32 = 2;

/// What a part needs to know to outlast a cut.
pub struct Resume {
    pub(super) catalogs: Arc<Catalogs>,
    pub(super) zone: Name,
    /// The call that would place the rest of the write.
    pub(super) place: Place,
    pub(super) need: u8,
    pub(super) timeout: Duration,
}

/// The holders that have not answered a call, and the fragments of those that have.
#[derive(Default)]
pub struct Missing {
    pub slow: Vec<PeerId>,
    pub lost: Vec<PeerId>,
    pub delivered_bits: u128,
}

/// What is remembered between the tries of one call.
#[derive(Default)]
pub struct Outage {
    began: Option<Instant>,
    spare_tries: u32,
}

impl Resume {
    /// If so, the caller sends the lost calls again, and waits until every call has ended.
    pub async fn is_worth_waiting(&self, missing: Missing, outage: &mut Outage) -> bool {
        let Missing { slow, lost, delivered_bits } = missing;
        if slow.is_empty() && lost.is_empty() {
            return false;
        }
        // A connection often breaks alone, as when a router forgets it or a relay stops.
        if !lost.is_empty() && slow.is_empty() && outage.began.is_none() {
            outage.began = Some(Instant::now());
            return true;
        }
        let lasted = outage.began.map_or(Duration::ZERO, |began| began.elapsed());
        if lasted >= self.timeout {
            return false;
        }
        let is_readable = delivered_bits.count_ones() >= u32::from(self.need);
        let is_needed = !is_readable && lasted < NEEDED_HOLDERS_GET;
        if is_needed || !self.can_place_without([&slow[..], &lost].concat()).await {
            outage.spare_tries = TRIES_AFTER_CUT;
        } else if outage.spare_tries > 0 {
            outage.spare_tries -= 1;
        } else {
            return false;
        }
        if slow.is_empty() {
            sleep(RETRY_PAUSE).await;
        }
        true
    }

    async fn can_place_without(&self, avoid: Vec<PeerId>) -> bool {
        let call = Place { avoid, ..self.place.clone() };
        let deadline = self.catalogs.deadline(&self.zone, ASK_TIMEOUT);
        let answer = self.catalogs.ask(&self.zone, &call, deadline).await;
        // Any other error will end the write, and is best met at once.
        !answer
            .is_err_and(|error| matches!(error.kind(), ErrorKind::Refused | ErrorKind::Unavailable))
    }
}
