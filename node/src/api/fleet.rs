//! Requests about buckets and zones that take options, and run when awaited.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use strew_protocol::calls::control::{ConfigureBucket, Recover};
use strew_protocol::calls::extensions::RecoveryOptions;
use strew_protocol::calls::usage::ChangeQuota;
use strew_protocol::health::RecoveryOutcome;
use strew_protocol::report::{BucketInfo, RecoveryReport};
use strew_protocol::{
    BucketName, Error, Extended, Name, Policy, Result, RulesChange, Spread, WhenFull,
};

use super::Client;
use crate::control::needs_quota;

/// See [`Bucket::create`](crate::Bucket::create) and [`Bucket::configure`](crate::Bucket::configure).
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct BucketRequest {
    client: Client,
    call: ConfigureBucket,
    zone: Result<Option<Name>>,
    quota: Result<ChangeQuota>,
}
awaitable!(BucketRequest => BucketInfo);

impl BucketRequest {
    pub(super) fn new(client: Client, bucket: BucketName, create: bool) -> Self {
        Self {
            client,
            quota: Ok(ChangeQuota::new(bucket.clone())),
            call: ConfigureBucket { bucket, create, zone: None, change: RulesChange::default() },
            zone: Ok(None),
        }
    }

    /// The zone whose managers keep a new bucket's manifests. By default, this peer's.
    pub fn zone(self, zone: impl AsRef<str>) -> Self {
        Self { zone: zone.as_ref().parse().map(Some), ..self }
    }

    /// Which zones may hold its data. Objects that it already has are moved to suit.
    pub fn spread(mut self, spread: Spread) -> Self {
        self.call.change.spread = Some(spread);
        self
    }

    /// The policy of the later puts that state none.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.call.change.policy = Some(policy);
        self
    }

    /// How long its objects last, old ones too, unless they have a TTL of their own. `None` is for ever.
    pub fn ttl(mut self, ttl: impl Into<Option<Duration>>) -> Self {
        self.call.change.ttl_ms =
            Some(ttl.into().map_or(0, |ttl| u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX)));
        self
    }

    /// The most that its objects' sizes may add up to. `None` is no limit.
    pub fn quota(self, bytes: impl Into<Option<u64>>) -> Self {
        match bytes.into() {
            Some(0) => {
                let error = Error::invalid("a quota of zero would let nothing in")
                    .note("to lift a quota, give none");
                Self { quota: Err(error), ..self }
            }
            bytes => self.change_quota(|change| change.bytes = Some(bytes.unwrap_or(0))),
        }
    }

    /// What a put does once the quota is reached. By default it is refused.
    ///
    /// [`WhenFull::DropOldest`] makes the bucket a ring buffer. Its oldest objects then also go when
    /// the fleet fills before the quota does.
    pub fn when_full(self, when_full: WhenFull) -> Self {
        self.change_quota(|change| change.when_full = Some(when_full))
    }

    /// Allows a ring buffer a quota under what it holds, so that its oldest objects go at once.
    pub fn force(self) -> Self {
        self.change_quota(|change| change.force = true)
    }

    fn change_quota(mut self, change: impl FnOnce(&mut ChangeQuota)) -> Self {
        if let Ok(quota) = &mut self.quota {
            change(quota);
        }
        self
    }

    async fn send(self) -> Result<BucketInfo> {
        if let Some(Policy::Replicas(count)) = self.call.change.policy {
            Policy::replicas(count)?;
        }
        let (quota, create) = (self.quota?, self.call.create);
        let changes_more = create || self.call.change != RulesChange::default();
        if create && quota.bytes.unwrap_or(0) == 0 && quota.when_full == Some(WhenFull::DropOldest)
        {
            return Err(needs_quota(&quota.bucket));
        }
        let info = self.client.change(ConfigureBucket { zone: self.zone?, ..self.call }).await?;
        if quota.bytes.is_some() || quota.when_full.is_some() {
            let done = if create { "made" } else { "changed" };
            self.client.change(quota).await.map_err(|error| match changes_more {
                true => {
                    error.context(format!("{} was {done}, but its quota was not set", info.bucket))
                }
                false => error,
            })?;
        }
        Ok(info)
    }
}

/// See [`Client::recover`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct RecoverRequest {
    client: Client,
    call: Recover,
    options: RecoveryOptions,
    zone: Result<Option<Name>>,
}
awaitable!(RecoverRequest => RecoveryReport);

impl RecoverRequest {
    pub(super) fn new(client: Client, apply: bool) -> Self {
        Self {
            client,
            call: Recover { apply, zone: None, all: false },
            options: RecoveryOptions::default(),
            zone: Ok(None),
        }
    }

    /// Names the lost zone.
    pub fn zone(self, zone: impl AsRef<str>) -> Self {
        Self { zone: zone.as_ref().parse().map(Some), ..self }
    }

    /// Takes over all of another zone's buckets, with whatever is left of them.
    pub fn all(mut self) -> Self {
        self.call.all = true;
        self
    }

    /// Makes this peer an admin first. It is refused while any admin answers, and on a limited peer.
    pub fn claim_admin(mut self) -> Self {
        self.options.claim_admin = true;
        self
    }

    /// Lets go of the unlisted groups that make up no whole object. Every member must answer.
    pub fn discard_unfinished(mut self) -> Self {
        self.options.discard_unfinished = true;
        self
    }

    /// Runs it, as awaiting does, and also says what kind of recovery it was.
    pub async fn outcome(self) -> Result<RecoveryOutcome> {
        let call = Extended::new(Recover { zone: self.zone?, ..self.call }, self.options);
        let answer =
            if call.apply { self.client.change(call).await } else { self.client.ask(call).await }?;
        Ok(RecoveryOutcome::new(answer.base, answer.extension))
    }

    async fn send(self) -> Result<RecoveryReport> {
        Ok(self.outcome().await?.report)
    }
}
