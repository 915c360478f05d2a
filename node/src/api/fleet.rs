//! Requests about buckets and zones that take options, and run when awaited.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use strew_protocol::calls::control::{ConfigureBucket, Recover};
use strew_protocol::calls::extensions::RecoveryOptions;
use strew_protocol::calls::settings::ChangeSetting;
use strew_protocol::calls::usage::ChangeQuota;
use strew_protocol::calls::versions::{ChangeVersioning, ShowVersioning};
use strew_protocol::health::RecoveryOutcome;
use strew_protocol::report::{BucketInfo, RecoveryReport};
use strew_protocol::{
    BucketName, Error, Extended, KeepVersions, LockMode, LockRule, Name, Policy, Result,
    RulesChange, SettingChange, Spread, VersioningChange, WhenFull,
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
    versioning: VersioningChange,
    public_read: Option<bool>,
}
awaitable!(BucketRequest => BucketInfo);

impl BucketRequest {
    pub(super) fn new(client: Client, bucket: BucketName, create: bool) -> Self {
        Self {
            client,
            quota: Ok(ChangeQuota::new(bucket.clone())),
            call: ConfigureBucket { bucket, create, zone: None, change: RulesChange::default() },
            zone: Ok(None),
            versioning: VersioningChange::default(),
            public_read: None,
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

    /// Keeps what is overwritten or deleted, as old versions. A time also applies to those that it has.
    pub fn keep_versions(mut self, keep: impl Into<KeepVersions>) -> Self {
        self.versioning.keep = Some(keep.into());
        self
    }

    /// Keeps versions, and lets nobody erase one for this long after it is written. Those that the
    /// bucket has now are locked for as long from now.
    ///
    /// With `None`, later versions get no lock. No lock is ever shortened.
    pub fn lock(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.versioning.lock =
            Some(LockRule::new(LockMode::Compliance, time.into().unwrap_or_default()));
        self.versioning.covers_existing = true;
        self
    }

    /// Lets anyone who reaches an S3 gateway read its objects, though not list them.
    ///
    /// Turning it off also ends the public ACLs of the bucket and of its objects. A policy stays.
    pub fn public_read(self, is_on: bool) -> Self {
        Self { public_read: Some(is_on), ..self }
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
        let mut versioning = self.versioning;
        if versioning.lock.is_none_or(|lock| lock.ms > 0) {
            versioning.apply(None, Default::default())?;
        }
        // A new TTL must not come before the versions that are to outlast it.
        if !create && changes_more && versioning != VersioningChange::default() {
            let only_versions = Self {
                versioning,
                ..Self::new(self.client.clone(), self.call.bucket.clone(), false)
            };
            Box::pin(only_versions.send()).await?;
            versioning = VersioningChange::default();
        }
        let info = self.client.change(ConfigureBucket { zone: self.zone?, ..self.call }).await?;
        let done = if create { "made" } else { "changed" };
        let failed = |what: &str, error: Error| match changes_more {
            true => error.context(format!("{} was {done}, but {what} not set", info.bucket)),
            false => error,
        };
        // To end a lock that was never there must not turn versions on for good.
        if versioning.lock.is_some_and(|lock| lock.ms == 0) {
            let before = self.client.ask(ShowVersioning::new(info.bucket.clone(), false)).await?;
            versioning.lock = versioning.lock.filter(|_| before.is_some_and(|it| it.lockable));
        }
        // Locks come first, so that a new quota cannot drop what they are to keep.
        if versioning.keep.is_some() || versioning.lock.is_some() {
            let change = ChangeVersioning::new(info.bucket.clone(), versioning);
            self.client.change(change).await.map_err(|error| failed("its versions were", error))?;
        }
        if quota.bytes.is_some() || quota.when_full.is_some() {
            self.client.change(quota).await.map_err(|error| failed("its quota was", error))?;
        }
        if let Some(is_on) = self.public_read {
            let change = ChangeSetting::new(info.bucket.clone(), SettingChange::PublicRead(is_on));
            self.client
                .change(change)
                .await
                .map_err(|error| failed("its public reading was", error))?;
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
