//! Reads every object that the catalogs list.

use futures::{StreamExt, TryStreamExt};
use strew_node::{Client, Error, ErrorKind, Listed, ObjectInfo, Result};

use crate::fleet::{Fleet, Peer, Standing, Verdict, insist};
use crate::rule::Rule;
use crate::trace;
use crate::workload::{Workload, value_of};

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

pub async fn list_all(client: &Client) -> Result<Vec<Listed>> {
    let mut all = Vec::new();
    for bucket in client.buckets().await? {
        all.extend(client.bucket(bucket.bucket.as_str())?.list("").try_collect::<Vec<_>>().await?);
    }
    Ok(all)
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
        let reads = list_all(&client).await?.into_iter().map(|one| read(&client, workload, one));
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
    listed: Listed,
) -> Result<Option<(ObjectInfo, Option<Error>)>> {
    let bucket = client.bucket(listed.bucket.as_str())?;
    let reading = async {
        let object = bucket.get(listed.key.as_str()).await?;
        let value = value_of(object.info());
        // A piece of an upload, which a recovery keeps aside, is no whole write.
        let is_piece = value.is_none() && listed.key.as_str().starts_with(".recovered/");
        let recognised = workload.recognise(&object.bytes().await?);
        Ok::<_, Error>(is_piece || recognised.is_some() && recognised == value)
    };
    let read = reading.await;
    if matches!(read, Ok(false)) {
        let detail = format!("{}/{} lacks the bytes of its write", listed.bucket, listed.key);
        trace::violate(Rule::WrongBytes.broken(detail));
    }
    match bucket.stat(listed.key.as_str()).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        object => Ok(Some((object?, read.err()))),
    }
}
