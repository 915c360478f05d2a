//! Requests about buckets.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{Buckets, CheckBucket, ConfigureBucket, RemoveBucket, Within};
use strew_protocol::calls::leader::{Confer, List};
use strew_protocol::command::{RegistryChange, Rejection};
use strew_protocol::report::BucketInfo;
use strew_protocol::{
    BucketName, BucketRecord, BucketRules, Error, ErrorKind, Name, PeerId, Registry, Result,
    Spread, typed,
};

use super::Operations;
use crate::catalog::{no_bucket, rejected, too_many_buckets};
use crate::tasks::Deadline;

/// For a call that can do without its answer.
const BRIEFLY: Duration = Duration::from_secs(2);

impl Operations {
    /// A zone that is cut off lists what it last knew.
    pub(super) async fn buckets(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Buckets>,
    ) -> Result<Vec<BucketInfo>, Fault> {
        let cached = self.roster.registry();
        let is_abroad = cached.zone != *self.roster.zone();
        let patience = if is_abroad { call.timeout.min(BRIEFLY) } else { call.timeout };
        let registry = match self.catalogs.fresh_registry(Deadline::after(patience)).await {
            Err(_) if is_abroad => cached,
            fresh => fresh?,
        };
        let grant = &self.roster.identity().pass.rights.grant;
        Ok(registry
            .buckets
            .iter()
            .filter(|(name, record)| !record.removed && grant.may_read(name))
            .map(describe)
            .collect())
    }

    pub(super) async fn check_bucket(
        self: Arc<Self>,
        _: PeerId,
        call: Within<CheckBucket>,
    ) -> Result<(), Fault> {
        Ok(self
            .catalogs
            .existing_home(&call.request.bucket, Deadline::after(call.timeout))
            .await
            .map(drop)?)
    }

    pub(super) async fn configure_bucket(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ConfigureBucket>,
    ) -> Result<BucketInfo, Fault> {
        let (ConfigureBucket { bucket, create, zone, change }, deadline) =
            (call.request, Deadline::after(call.timeout));
        let registry = self.catalogs.fresh_registry(deadline).await?;
        let (zones, known) = (registry.zone_names(), registry.buckets.get(&bucket));
        let zone = zone.map(|zone| zone_named(&registry, &zone)).transpose()?;
        if let Some((zone, known)) = zone
            .as_ref()
            .zip(known)
            .filter(|(zone, known)| known.home != **zone && (known.removed || !create))
        {
            let error = Error::refused(format!(
                "{bucket} is homed in zone {}, and cannot move to {zone}",
                known.home
            ));
            return Err(error.note("a name keeps its home, even once removed, unless that zone is lost; make a bucket of another name there").into());
        } else if change.spread == Some(Spread::Survive) && zones.len() < 2 {
            let error = Error::refused(format!(
                "{bucket} cannot survive the loss of a zone: the cluster has only one"
            ));
            return Err(error.note("join a peer with --zone NAME first").into());
        }
        let name = bucket.clone();
        let wanted = match create {
            true => {
                let home = zone.unwrap_or_else(|| self.roster.zone().clone());
                RegistryChange::CreateBucket {
                    name,
                    record: BucketRecord::new(home, change.apply(BucketRules::default())),
                }
            }
            false => RegistryChange::SetBucket { name, change },
        };
        Ok(self.change_bucket(&bucket, wanted, deadline).await?)
    }

    pub(super) async fn remove_bucket(
        self: Arc<Self>,
        _: PeerId,
        call: Within<RemoveBucket>,
    ) -> Result<(), Fault> {
        let (bucket, deadline) = (call.request.bucket, Deadline::after(call.timeout));
        let first = List {
            bucket: bucket.clone(),
            prefix: String::new(),
            after: None,
            limit: 1,
            delimiter: None,
        };
        if !self
            .catalogs
            .ask(&self.catalogs.home(&bucket, deadline).await?, &first, deadline)
            .await?
            .objects
            .is_empty()
        {
            return Err(Error::refused(format!("the bucket {bucket} is not empty"))
                .note(format!("`strew rm -r {bucket}` deletes its objects"))
                .into());
        }
        self.change_bucket(
            &bucket,
            RegistryChange::RemoveBucket { name: bucket.clone() },
            deadline,
        )
        .await?;
        // Any that are left will expire.
        drop(self.abort_all_uploads(&bucket, deadline).await);
        Ok(())
    }

    async fn change_bucket(
        &self,
        bucket: &BucketName,
        change: RegistryChange,
        deadline: Deadline,
    ) -> Result<BucketInfo> {
        self.catalogs.change_registry(change, deadline).await?.map_err(
            |rejection| match rejection {
                Rejection::Exists => {
                    Error::condition_failed(format!("the bucket {bucket} exists already"), None)
                        .note("`strew bucket set` changes it")
                }
                Rejection::NotFound => no_bucket(bucket),
                Rejection::TooMany => too_many_buckets(bucket),
                other => rejected(&other),
            },
        )?;
        let registry = self.roster.registry();
        let unseen = || {
            Error::outcome_unknown(format!(
                "{bucket} was changed, but the registry could not be read back"
            ))
        };
        let info = describe(registry.buckets.get_key_value(bucket).ok_or_else(unseen)?);
        // Its home would hear within a second, but the caller's next put may come sooner.
        let news = Confer {
            have: registry.version,
            registry: self.roster.signed_registry(),
            about: Vec::new(),
        };
        drop(self.catalogs.ask(&info.zone, &news, Deadline::after(BRIEFLY)).await);
        Ok(info)
    }
}

/// The zone with this name, in any letter case.
pub fn zone_named(registry: &Registry, name: &Name) -> Result<Name> {
    let zones = registry.zone_names();
    let found = zones.iter().find(|zone| zone.is_like(name)).cloned();
    found.ok_or_else(|| {
        typed::unknown("zone", name.as_str(), zones.iter().map(Name::as_str))
            .with_kind(ErrorKind::NotFound)
    })
}

fn describe((bucket, record): (&BucketName, &BucketRecord)) -> BucketInfo {
    let BucketRules { spread, policy, ttl_ms } = record.rules;
    BucketInfo {
        bucket: bucket.clone(),
        zone: record.home.clone(),
        spread,
        policy,
        ttl_ms,
        created_ms: record.created_ms,
    }
}
