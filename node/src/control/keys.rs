//! Requests about S3 keys.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{CreateKey, ListKeys, ResolveKey, RevokeKey, Within};
use strew_protocol::calls::leader::FetchSecret;
use strew_protocol::calls::peer::Briefing;
use strew_protocol::command::{RegistryChange, Rejection};
use strew_protocol::limits::MAX_KEYS;
use strew_protocol::report::KeyInfo;
use strew_protocol::{Error, ErrorKind, KeyRecord, Name, PeerId, Registry, Result, typed};

use super::Operations;
use crate::catalog::rejected;
use crate::tasks::Deadline;

const BRIEFLY: Duration = Duration::from_secs(2);
const TOLD_AT_ONCE: usize = 64;

/// The secrets that a limited gateway was told. They never reach its disk.
#[derive(Default)]
pub struct Secrets(Mutex<HashMap<String, String>>);

impl Operations {
    pub(super) async fn create_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<CreateKey>,
    ) -> Result<KeyInfo, Fault> {
        let (CreateKey { name, grant, gateways: named }, deadline) =
            (call.request, Deadline::after(call.timeout));
        grant.check()?;
        let mut gateways = BTreeSet::new();
        for peer in &named {
            gateways.insert(self.member(peer, deadline).await?.0);
        }
        let access_key = format!("STRW{:016X}", rand::random::<u64>());
        let mut record = KeyRecord { access_key, grant, created_ms: 0, gateways };
        let change = RegistryChange::CreateKey { name: name.clone(), record: record.clone() };
        let applied =
            self.catalogs.change_registry(change, deadline).await?.map_err(|rejection| {
                match rejection {
                    Rejection::Exists => {
                        Error::condition_failed(format!("the key {name} exists already"), None)
                            .note("choose another name, or revoke it first")
                    }
                    Rejection::TooMany => {
                        Error::refused(format!("the cluster has {MAX_KEYS} keys, its limit"))
                    }
                    other => rejected(&other),
                }
            })?;
        record.created_ms = applied.time_ms;
        Ok(KeyInfo {
            secret_key: self.cluster.identity().s3_secret(&record.access_key),
            ..describe((&name, &record))
        })
    }

    pub(super) async fn list_keys(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ListKeys>,
    ) -> Result<Vec<KeyInfo>, Fault> {
        Ok(self
            .catalogs
            .fresh_registry(Deadline::after(call.timeout))
            .await?
            .keys
            .iter()
            .map(describe)
            .collect())
    }

    pub(super) async fn revoke_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<RevokeKey>,
    ) -> Result<(), Fault> {
        let (wanted, deadline) = (call.request.key, Deadline::after(call.timeout));
        let registry = self.catalogs.fresh_registry(deadline).await?;
        let found = registry
            .keys
            .iter()
            .find(|(name, key)| name.as_str() == wanted || key.access_key == wanted);
        let unknown = || {
            typed::unknown("key", &wanted, registry.keys.keys().map(Name::as_str))
                .with_kind(ErrorKind::NotFound)
        };
        let name = found.ok_or_else(unknown)?.0.clone();
        self.catalogs
            .change_registry(RegistryChange::RevokeKey { name }, deadline)
            .await?
            .map_err(|_| unknown())?;
        self.tell_everyone().await;
        Ok(())
    }

    pub(super) async fn resolve_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ResolveKey>,
    ) -> Result<Option<KeyInfo>, Fault> {
        let (access_key, deadline) =
            (call.request.access_key, Deadline::after(call.timeout.min(BRIEFLY)));
        let find = |registry: &Registry| {
            registry.keys.iter().find(|(_, key)| key.access_key == access_key).map(describe)
        };
        let mut found = find(&self.cluster.registry());
        if found.is_none() {
            found = find(&*self.catalogs.fresh_registry(deadline).await?);
        }
        let Some(key) = found else { return Ok(None) };
        Ok(Some(KeyInfo { secret_key: Some(self.secret_of(access_key, deadline).await?), ..key }))
    }

    async fn secret_of(&self, access_key: String, deadline: Deadline) -> Result<String> {
        let known = self.cluster.identity().s3_secret(&access_key);
        if let Some(secret) = known.or_else(|| self.secrets.0.lock().get(&access_key).cloned()) {
            return Ok(secret);
        }
        let asked = FetchSecret { access_key };
        let secret = Box::pin(self.catalogs.ask(self.cluster.zone(), &asked, deadline)).await?;
        let (registry, mut secrets) = (self.cluster.registry(), self.secrets.0.lock());
        secrets.retain(|kept, _| registry.keys.values().any(|key| key.access_key == *kept));
        secrets.insert(asked.access_key, secret.clone());
        Ok(secret)
    }

    /// Leaders would within seconds, but a revoked key should be dead when the command returns.
    async fn tell_everyone(&self) {
        let news = &Briefing { seats: Vec::new(), registry: self.cluster.signed_registry() };
        let members: Vec<_> = self.cluster.registry().current().map(|(id, _)| id).collect();
        let telling =
            futures::stream::iter(members).for_each_concurrent(TOLD_AT_ONCE, |peer| async move {
                drop(self.reader.net.call(peer, news, BRIEFLY).await);
            });
        drop(tokio::time::timeout(BRIEFLY, telling).await);
    }
}

fn describe((name, key): (&Name, &KeyRecord)) -> KeyInfo {
    KeyInfo {
        name: name.clone(),
        access_key: key.access_key.clone(),
        secret_key: None,
        grant: key.grant.clone(),
        created_ms: key.created_ms,
    }
}
