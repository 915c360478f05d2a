//! `cp` and `mv`.

use futures::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use strew_node::{Bucket, Error, ErrorKind, Listed, ObjectInfo, Result};

use super::{attach, batch};
use crate::args::{Cp, Global};
use crate::output;

/// What becomes of an object that has been copied.
#[derive(Clone, Copy)]
pub enum Original {
    Kept,
    Deleted,
}

pub async fn copy(global: &Global, cp: Cp, original: Original) -> Result<()> {
    let Cp { source, destination, .. } = &cp;
    let client = attach(global).await?;
    let from = &cp.key.apply(client.bucket(source.bucket.as_str())?)?;
    let to = &cp.key.apply(client.bucket(destination.bucket.as_str())?)?;
    let verb = match original {
        Original::Kept => "copied",
        Original::Deleted => "moved",
    };
    if cp.recursive {
        return copy_folder(&cp, from, to, original).await?.finish(verb, global.json);
    }
    let key =
        source.key().map_err(|error| error.note("for every object in the bucket, pass -r"))?;
    let new_key = match destination.prefix() {
        folder if folder.is_empty() || folder.ends_with('/') => {
            format!("{folder}{}", key.rsplit('/').next().unwrap_or(key))
        }
        new_key => new_key.into(),
    };
    let copy =
        copy_one((from, key), (to, &new_key), original).await.map_err(|error| {
            match error.kind() {
                ErrorKind::NotFound => error.note("for every object under a prefix, pass -r"),
                _ => error,
            }
        })?;
    if copy.under_target {
        super::put::warn_under_target("the copy is", &copy);
    }
    output::done(
        global,
        &copy,
        &format!("{verb} {source} to {}/{}: {}", copy.bucket, copy.key, output::bytes(copy.size)),
    )
}

async fn copy_one(
    (from, key): (&Bucket, &str),
    (to, new_key): (&Bucket, &str),
    original: Original,
) -> Result<ObjectInfo> {
    match original {
        Original::Kept => from.copy(key, to, new_key).await,
        Original::Deleted => from.rename(key, to, new_key).await,
    }
}

async fn copy_folder(
    Cp { source, destination, .. }: &Cp,
    from: &Bucket,
    to: &Bucket,
    original: Original,
) -> Result<batch::Tally> {
    let (prefix, new_prefix) = (&source.folder(), &destination.folder());
    // A copy could land on an original that has not been read yet, or be listed as one itself.
    if source.bucket == destination.bucket
        && (prefix.starts_with(new_prefix) || new_prefix.starts_with(prefix))
    {
        return Err(Error::invalid(format!(
            "one of {source} and {destination} is inside the other"
        ))
        .note("go by way of a folder outside both"));
    }
    if matches!(original, Original::Deleted) {
        check_ring_holds(from, prefix, to).await?;
    }
    let mut listing = from.list(prefix);
    let first = listing.try_next().await?.ok_or_else(|| {
        Error::not_found(format!("there is nothing under {source}"))
            .note("for one object, leave out -r")
    })?;
    let jobs = futures::stream::iter([Ok(first)]).chain(listing).map_ok(|listed| {
        (listed.size, async move {
            let key = listed.key.as_str();
            let new_key = format!("{new_prefix}{}", key.get(prefix.len()..).unwrap_or_default());
            Ok(copy_one((from, key), (to, &new_key), original).await?.size)
        })
    });
    Ok(batch::run(jobs, batch::OutOfReach::GiveUp, &ProgressBar::hidden()).await)
}

/// Otherwise the later objects of a move would drop the earlier ones, whose originals are gone.
async fn check_ring_holds(from: &Bucket, prefix: &str, to: &Bucket) -> Result<()> {
    let ring = match to.usage().await {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        usage => usage?.ring(),
    };
    let Some(quota) = ring else { return Ok(()) };
    let adding = |sum: u64, listed: Listed| async move { Ok(sum.saturating_add(listed.size)) };
    let bytes = from.list(prefix).try_fold(0, adding).await?;
    if bytes > quota.bytes {
        return Err(Error::refused(format!(
            "{} is a ring buffer of {}, and would drop some of the {} to be moved",
            to.name(),
            output::bytes(quota.bytes),
            output::bytes(bytes)
        ))
        .note("raise its quota, or move less"));
    }
    Ok(())
}
