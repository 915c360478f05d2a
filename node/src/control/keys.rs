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
use strew_protocol::calls::rights::{AppendOnly, ReplaceKey, Terms};
use strew_protocol::command::{RegistryChange, Rejection};
use strew_protocol::limits::MAX_KEYS;
use strew_protocol::report::KeyInfo;
use strew_protocol::{
    Action, Error, ErrorKind, Extended, KeyRecord, Name, PeerId, Registry, Result, typed,
};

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
        self.make_key(call.request, false, call.timeout).await
    }

    pub(super) async fn create_append_only_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<AppendOnly<CreateKey>>,
    ) -> Result<KeyInfo, Fault> {
        self.make_key(call.request.request, true, call.timeout).await
    }

    async fn make_key(
        &self,
        CreateKey { name, grant, gateways: named }: CreateKey,
        append_only: bool,
        timeout: Duration,
    ) -> Result<KeyInfo, Fault> {
        let deadline = Deadline::after(timeout);
        grant.check()?;
        let mut gateways = BTreeSet::new();
        for peer in &named {
            gateways.insert(self.member(peer, deadline).await?.0);
        }
        let record = KeyRecord { access_key: new_access_key(), grant, created_ms: 0, gateways };
        let change = RegistryChange::CreateKey { name: name.clone(), record: record.clone() };
        self.grant(change, append_only, timeout).await?.map_err(|rejection| match rejection {
            Rejection::Exists => {
                Error::condition_failed(format!("the key {name} exists already"), None)
                    .note("choose another name, or revoke it first")
            }
            Rejection::TooMany => {
                Error::refused(format!("the cluster has {MAX_KEYS} keys, its limit"))
            }
            other => rejected(&other),
        })?;
        Ok(self.read_back(record.access_key, timeout).await?.base)
    }

    pub(super) async fn replace_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ReplaceKey>,
    ) -> Result<Extended<KeyInfo, Terms>, Fault> {
        let deadline = Deadline::after(call.timeout);
        let name = key_named(&*self.catalogs.fresh_registry(deadline).await?, &call.request.key)?;
        let access_key = new_access_key();
        let action = Action::ReplaceKey { name, access_key: access_key.clone() };
        self.catalogs.act_on_registry(action, deadline).await?.map_err(|it| rejected(&it))?;
        self.tell_everyone().await;
        Ok(self.read_back(access_key, call.timeout).await?)
    }

    /// Only the registry says which of the cluster's keys a new secret follows from.
    async fn read_back(
        &self,
        access_key: String,
        timeout: Duration,
    ) -> Result<Extended<KeyInfo, Terms>> {
        let found = self.resolve(access_key, Deadline::after(timeout)).await;
        found.ok().flatten().ok_or_else(|| {
            Error::outcome_unknown("the key was made, but its secret could not be read back")
                .note("`strew key replace NAME` gives it another")
        })
    }

    pub(super) async fn list_keys(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Extended<ListKeys>>,
    ) -> Result<Vec<Extended<KeyInfo, Terms>>, Fault> {
        Ok(self
            .catalogs
            .fresh_registry(Deadline::after(call.timeout))
            .await?
            .keys
            .iter()
            .map(|key| self.describe_key(key))
            .collect())
    }

    pub(super) async fn revoke_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<RevokeKey>,
    ) -> Result<(), Fault> {
        let deadline = Deadline::after(call.timeout);
        let name = key_named(&*self.catalogs.fresh_registry(deadline).await?, &call.request.key)?;
        let gone = Error::not_found(format!("the key {name} has just been revoked"));
        let revoking = self.catalogs.change_registry(RegistryChange::RevokeKey { name }, deadline);
        revoking.await?.map_err(|_| gone)?;
        self.tell_everyone().await;
        Ok(())
    }

    pub(super) async fn resolve_key(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Extended<ResolveKey>>,
    ) -> Result<Option<Extended<KeyInfo, Terms>>, Fault> {
        let deadline = Deadline::after(call.timeout.min(BRIEFLY));
        Ok(self.resolve(call.request.base.access_key, deadline).await?)
    }

    async fn resolve(
        &self,
        access_key: String,
        deadline: Deadline,
    ) -> Result<Option<Extended<KeyInfo, Terms>>> {
        let find = |registry: &Registry| {
            registry
                .keys
                .iter()
                .find(|(_, key)| key.access_key == access_key)
                .map(|key| self.describe_key(key))
        };
        let mut found = find(&self.cluster.registry());
        if found.is_none() {
            found = find(&*self.catalogs.fresh_registry(deadline).await?);
        }
        let Some(mut key) = found else { return Ok(None) };
        key.base.secret_key = Some(self.secret_of(access_key, deadline).await?);
        Ok(Some(key))
    }

    fn describe_key(&self, (name, key): (&Name, &KeyRecord)) -> Extended<KeyInfo, Terms> {
        let info = KeyInfo {
            name: name.clone(),
            access_key: key.access_key.clone(),
            secret_key: None,
            grant: key.grant.clone(),
            created_ms: key.created_ms,
        };
        let safeguards = self.cluster.safeguards();
        let (recorded, mut terms) = (safeguards.terms(&key.access_key), Terms::default());
        terms.append_only = recorded.append_only;
        terms.exposed = recorded.generation < safeguards.age().0;
        Extended::new(info, terms)
    }

    /// The S3 keys whose secrets follow from a cluster key that has been replaced.
    pub(super) fn exposed_keys(&self) -> Vec<Name> {
        let registry = self.cluster.registry();
        let keys = registry.keys.iter().map(|key| self.describe_key(key));
        keys.filter(|key| key.extension.exposed).map(|key| key.base.name).collect()
    }

    async fn secret_of(&self, access_key: String, deadline: Deadline) -> Result<String> {
        let known = self.cluster.s3_secret(&access_key);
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
    /// Gives the members that were not reached.
    pub(super) async fn tell_everyone(&self) -> BTreeSet<PeerId> {
        let news = &Briefing { seats: Vec::new(), registry: self.cluster.signed_registry() };
        let mut untold: BTreeSet<_> = self.cluster.registry().current().map(|(id, _)| id).collect();
        let tell =
            |peer| async move { self.reader.net.call(peer, news, BRIEFLY).await.map(|()| peer) };
        let telling =
            futures::stream::iter(untold.clone()).map(tell).buffer_unordered(TOLD_AT_ONCE);
        let told: Vec<_> = telling.take_until(tokio::time::sleep(BRIEFLY)).boxed().collect().await;
        for peer in told.iter().flatten() {
            untold.remove(peer);
        }
        untold
    }
}

fn new_access_key() -> String {
    format!("STRW{:016X}", rand::random::<u64>())
}

/// The name of the key with this name or this access key.
fn key_named(registry: &Registry, wanted: &str) -> Result<Name> {
    let found = registry
        .keys
        .iter()
        .find(|(name, key)| name.as_str() == wanted || key.access_key == wanted);
    found.map(|(name, _)| name.clone()).ok_or_else(|| {
        typed::unknown("key", wanted, registry.keys.keys().map(Name::as_str))
            .with_kind(ErrorKind::NotFound)
    })
}
