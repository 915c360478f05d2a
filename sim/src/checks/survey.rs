//! Reads every object and every old version that the catalogs list.

use futures::{StreamExt, TryStreamExt};
use strew_node::{
    Bucket, Client, Error, ErrorKind, GetRequest, ObjectInfo, Result, Version, VersionFacts,
    VersionInfo,
};

use crate::fleet::{Fleet, Peer, Standing, Verdict, insist};
use crate::rule::Rule;
use crate::trace;
use crate::workload::{Workload, value_of};

/// The key under which the checks put zeros, to see how safely a new object is kept.
pub const PROBE: &str = "probe";
const AT_ONCE: usize = 8;

/// Every object, by whether it could be read.
#[derive(Default)]
pub struct Survey {
    pub readable: Vec<ObjectInfo>,
    /// Those that the faults have left too few fragments.
    pub destroyed: Vec<ObjectInfo>,
    pub unexplained: Vec<(ObjectInfo, Error)>,
}

impl Survey {
    /// Fails with the first object that should be readable, and is not.
    pub fn check(&self) -> Result<()> {
        let Some((object, error)) = self.unexplained.first() else { return Ok(()) };
        let ObjectInfo { bucket, key, parts, .. } = object;
        Err(error.clone().context(format!("{bucket}/{key} with {parts:?} cannot be read")))
    }
}

/// Delete markers are among them.
pub async fn list_all(client: &Client) -> Result<Vec<VersionInfo>> {
    let mut all = Vec::new();
    for bucket in client.buckets().await? {
        let bucket = client.bucket(bucket.bucket.as_str())?;
        all.extend(match bucket.versioning().await? {
            Some(_) => bucket.versions("").try_collect::<Vec<_>>().await?,
            None => bucket.list("").map_ok(VersionInfo::from).try_collect().await?,
        });
    }
    Ok(all)
}

pub fn is_old(object: &ObjectInfo) -> bool {
    VersionFacts::of(&object.attributes).replaced.is_some()
}

/// Describes an object, or with `old` one version of it. `None` if it has gone.
pub async fn stat(bucket: &Bucket, key: &str, old: Option<Version>) -> Result<Option<ObjectInfo>> {
    let found = match old {
        Some(id) => bucket.version(key, id)?.stat().await,
        None => bucket.stat(key).await,
    };
    match found {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

/// Waits until every object can be read, but for those that the faults destroyed.
pub async fn until_readable(fleet: &Fleet, workload: &Workload) -> Verdict<Survey> {
    let reading = async || {
        let survey = survey(fleet, workload, &fleet.peers[0]).await?;
        survey.check().map(|()| survey)
    };
    insist(Rule::LostWrite, "every object can be read", reading).await
}

/// Reads everything through one peer. It fails only if a catalog does not answer.
pub async fn survey(fleet: &Fleet, workload: &Workload, through: &Peer) -> Result<Survey> {
    let surveying = async |client: Client| {
        let reads = list_all(&client)
            .await?
            .into_iter()
            .filter(|one| !one.delete_marker)
            .map(|one| read(&client, workload, one));
        futures::stream::iter(reads).buffered(AT_ONCE).try_collect::<Vec<_>>().await
    };
    let session = through.running().ok_or_else(|| Error::unavailable("the reader is down"))?;
    let was_removed = |name: &str| fleet.peer(name).standing.get() == Standing::Removed;
    let mut survey = Survey::default();
    for (object, failure) in session.run(surveying).await?.into_iter().flatten() {
        let since = workload.began(&object);
        match failure {
            None => survey.readable.push(object),
            Some(_) if fleet.losses.explain(&object, since, was_removed) => {
                survey.destroyed.push(object);
            }
            Some(error) => survey.unexplained.push((object, error)),
        }
    }
    Ok(survey)
}

/// The object, and why it could not be read. `None` if it has expired meanwhile.
async fn read(
    client: &Client,
    workload: &Workload,
    listed: VersionInfo,
) -> Result<Option<(ObjectInfo, Option<Error>)>> {
    let bucket = client.bucket(listed.bucket.as_str())?;
    let version = (!listed.null || !listed.latest).then_some(listed.version);
    let reading = async {
        let object =
            version.into_iter().fold(bucket.get(listed.key.as_str()), GetRequest::version).await?;
        let value = value_of(object.info());
        // A piece of an upload, which a recovery keeps aside, is no whole write.
        let is_piece = value.is_none() && listed.key.as_str().starts_with(".recovered/");
        let bytes = object.bytes().await?;
        if listed.key.as_str() == PROBE {
            return Ok(bytes.iter().all(|&byte| byte == 0));
        }
        let recognised = workload.recognise(&bytes);
        Ok::<_, Error>(is_piece || recognised.is_some() && recognised == value)
    };
    let read = reading.await;
    if matches!(read, Ok(false)) {
        let detail = format!("{}/{} lacks the bytes of its write", listed.bucket, listed.key);
        trace::violate(Rule::WrongBytes.broken(detail));
    }
    Ok(stat(&bucket, listed.key.as_str(), version).await?.map(|object| (object, read.err())))
}
