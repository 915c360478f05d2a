//! One version of a key: reading it, locking it and erasing it.

use std::time::SystemTime;

use strew_protocol::calls::control::Stat;
use strew_protocol::calls::versions::{ChangeVersion, FindVersion};
use strew_protocol::report::ObjectInfo;
use strew_protocol::{
    Action, Error, ErrorKind, Lock, LockMode, LockRule, ObjectName, Result, Version, VersionFacts,
    VersionId, VersionInfo,
};

use super::{Client, MetaRequest};

/// A version moves when it is replaced, which may happen between finding it and opening it.
const TRIES: usize = 4;

/// See [`Bucket::version`](crate::Bucket::version).
#[derive(Debug, Clone)]
pub struct ObjectVersion {
    client: Client,
    name: ObjectName,
    id: VersionId,
    bypass_governance: bool,
}

impl ObjectVersion {
    pub(super) fn new(client: Client, name: ObjectName, id: VersionId) -> Self {
        Self { client, name, id, bypass_governance: false }
    }

    /// A handle that may lift a lock in governance mode, if its peer is an admin.
    #[must_use]
    pub fn bypass_governance(self) -> Self {
        Self { bypass_governance: true, ..self }
    }

    /// Its line in a listing, which has its lock. It may be a delete marker.
    pub async fn info(&self) -> Result<VersionInfo> {
        self.client.ask(FindVersion::new(self.name.clone(), self.id)).await
    }

    /// As [`Bucket::stat`](crate::Bucket::stat).
    pub async fn stat(&self) -> Result<ObjectInfo> {
        Ok(self.describe(false).await?.1)
    }

    /// As [`Bucket::explain`](crate::Bucket::explain).
    pub async fn explain(&self) -> Result<ObjectInfo> {
        Ok(self.describe(true).await?.1)
    }

    /// As [`Bucket::meta`](crate::Bucket::meta). The request fails if the version changes before it is sent.
    pub async fn meta(&self) -> Result<MetaRequest> {
        let (stored, info) = self.describe(false).await?;
        Ok(MetaRequest::new(self.client.clone(), Ok(stored)).if_meta_version(info.meta_version))
    }

    /// Erases it for good. If it was its key's latest, the version before it becomes current.
    ///
    /// # Errors
    ///
    /// It [is denied](Error::is_denied) while a lock or a legal hold keeps it, and to a limited peer.
    pub async fn erase(&self) -> Result<()> {
        let Self { name, id: version, bypass_governance, .. } = self.clone();
        self.act(Action::Erase { name, version, bypass_governance }).await
    }

    /// Locks it until a time by this program's clock. A lock that it has can only be made longer.
    pub async fn lock(&self, mode: LockMode, until: SystemTime) -> Result<()> {
        self.set_lock(Some(lock_until(mode, until)?)).await
    }

    /// Takes away a lock that has ended, or that this handle may bypass.
    pub async fn unlock(&self) -> Result<()> {
        self.set_lock(None).await
    }

    /// Keeps it from being erased, whatever its lock, until this is turned off again.
    pub async fn set_legal_hold(&self, is_on: bool) -> Result<()> {
        self.act(Action::SetLegalHold { name: self.name.clone(), version: self.id, is_on }).await
    }

    async fn set_lock(&self, lock: Option<Lock>) -> Result<()> {
        let Self { name, id: version, bypass_governance, .. } = self.clone();
        self.act(Action::SetLock { name, version, lock, bypass_governance }).await
    }

    async fn act(&self, action: Action) -> Result<()> {
        self.client.change(ChangeVersion::new(action)).await.map(drop)
    }

    async fn describe(&self, explain: bool) -> Result<(ObjectName, ObjectInfo)> {
        let stat = |name: ObjectName| async move {
            Ok((name.clone(), self.client.ask(Stat { name, explain }).await?))
        };
        self.open(stat, |(_, info)| info).await
    }

    /// Calls `open` with the name that the version is stored under, until it finds that very version.
    pub(super) async fn open<T, F: Future<Output = Result<T>>>(
        &self,
        open: impl Fn(ObjectName) -> F,
        info_of: impl Fn(&T) -> &ObjectInfo,
    ) -> Result<T> {
        let (name, id) = (&self.name, self.id);
        for _ in 0..TRIES {
            let found = self.info().await?;
            if found.delete_marker {
                return Err(Error::not_found(format!("version {id} of {name} is a delete marker")));
            }
            match open(found.stored_name()).await {
                Ok(opened) if id_of(info_of(&opened)) == found.version => return Ok(opened),
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Err(Error::unavailable(format!("{name} kept changing, or has a put waiting in the outbox"))
            .note("try again"))
    }
}

/// What names an object among its key's versions.
pub fn id_of(info: &ObjectInfo) -> Version {
    VersionFacts::of(&info.attributes).id.unwrap_or(info.version)
}

/// The catalog counts a length of time, so the date is turned into one by the clock that gave it.
pub fn lock_until(mode: LockMode, until: SystemTime) -> Result<Lock> {
    let millis = |time: std::time::Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
    let until_ms = until.duration_since(SystemTime::UNIX_EPOCH).map_or(0, millis);
    let now_ms = crate::host::clock_ms();
    if until_ms <= now_ms {
        return Err(Error::invalid("a lock must end in the future"));
    }
    Ok(LockRule::new(mode, std::time::Duration::from_millis(until_ms - now_ms)).from_time(now_ms))
}
