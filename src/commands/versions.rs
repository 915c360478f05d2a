//! `restore`, and what `ls` and `rm` do with versions.

use std::time::{Duration, SystemTime};

use futures::{StreamExt, TryStreamExt, future};
use indicatif::ProgressBar;
use serde::Serialize;
use strew_node::{
    Bucket, Error, KeepVersions, LockMode, RestoreOutcome, Result, VersionId, VersionInfo,
    Versioning,
};

use super::{batch, bucket};
use crate::args::{Global, Restore, Target};
use crate::output;

#[derive(Default, Serialize)]
struct Tally {
    restored: u64,
    bytes: u64,
    deleted: u64,
    unchanged: u64,
    unknown: u64,
    failed: u64,
}

pub async fn list(global: &Global, bucket: &Bucket, prefix: &str) -> Result<()> {
    let print = |info: VersionInfo| {
        let size = if info.delete_marker { "deleted".into() } else { output::bytes(info.size) };
        let current = (info.latest && !info.delete_marker).then(|| "current".to_owned());
        let notes: Vec<_> = current.into_iter().chain(lock(&info)).collect();
        let notes =
            if notes.is_empty() { String::new() } else { format!("  ({})", notes.join(", ")) };
        let time = output::exact_time(info.modified_ms);
        let text = format!("{time}  {size:>10}  {:>6}  {}{notes}", info.version, info.key);
        future::ready(output::done(global, &info, &text))
    };
    bucket.versions(prefix).try_for_each(print).await
}

/// What keeps a version from being erased, if anything does.
pub fn lock(info: &VersionInfo) -> Option<String> {
    let locked = info.lock.filter(|lock| lock.ms > 0).map(|lock| {
        let left = output::duration(lock.ms.div_ceil(1000).saturating_mul(1000));
        let mode = if lock.mode == LockMode::Governance { " by governance" } else { "" };
        format!("locked{mode} for another {left}")
    });
    let notes: Vec<_> =
        locked.into_iter().chain(info.legal_hold.then(|| "legal hold".into())).collect();
    (!notes.is_empty()).then(|| notes.join(", "))
}

/// How a bucket keeps versions, in the words of `--keep-versions`, and its lock.
pub fn columns(versioning: Option<Versioning>) -> [String; 2] {
    let keep = versioning.map(|it| match it.keep_ms {
        _ if it.suspended => "none".into(),
        Some(ms) => output::duration(ms),
        None => "forever".into(),
    });
    let lock = versioning.and_then(|it| it.default_lock).map(|lock| output::duration(lock.ms));
    [keep, lock].map(|text| text.unwrap_or("-".into()))
}

/// What a user who suspends versions may not expect.
pub async fn warn_of_leftovers(bucket: &Bucket, keep: Option<KeepVersions>) {
    if keep == Some(KeepVersions::None)
        && let Ok(usage) = bucket.usage().await
        && usage.old_versions > 0
    {
        output::warn(format!(
            "its {} ({}) will stay for as long as they were to; `strew ls --versions` shows them",
            output::count(usage.old_versions, "old version"),
            output::bytes(usage.old_bytes)
        ));
    }
}

pub async fn erase(global: &Global, target: &Target, id: VersionId) -> Result<()> {
    let key = target.key()?;
    let version = bucket(global, target).await?.version(key, id)?;
    let info = version.info().await?;
    version.erase().await?;
    let json = serde_json::json!({ "bucket": target.bucket, "key": key, "version": info.version, "erased": true });
    output::done(global, json, &format!("erased version {} of {target}", info.version))
}

/// Erases every version of a key, and with `recursive` of those under it.
pub async fn erase_all(global: &Global, target: &Target, recursive: bool) -> Result<()> {
    if !recursive {
        target.key().map_err(|error| error.note("to erase all that is in the bucket, pass -r"))?;
    }
    let bucket = &bucket(global, target).await?;
    if bucket.versioning().await?.is_none() {
        return Err(Error::refused(format!("{} keeps no versions", target.bucket))
            .note("leave --versions out"));
    }
    let is_chosen = |info: &VersionInfo| {
        let key = info.key.as_str();
        future::ready(key == target.prefix() || recursive && target.is_above(key))
    };
    let mut listing = bucket.versions(target.prefix()).try_filter(is_chosen);
    let first = listing.try_next().await?;
    let first =
        first.ok_or_else(|| Error::not_found(format!("there is nothing under {target}")))?;
    // The latest go last, so that no old version becomes current on its way out. One that stays locked
    // keeps its delete marker, or it would come back.
    let old = futures::stream::iter([Ok(first)])
        .chain(listing)
        .try_filter(|it| future::ready(!it.latest));
    let erase = |info: VersionInfo| async move {
        let key = info.key.as_str();
        if info.latest
            && bucket
                .version_page(key, None, None, 2)
                .await?
                .versions
                .iter()
                .any(|it| it.key == info.key && !it.latest)
        {
            return Err(Error::refused(format!(
                "the latest version of {}/{} stays, since an older one could not be erased",
                info.bucket, info.key
            )));
        }
        bucket.version(key, info.version)?.erase().await.map(|()| info.size)
    };
    let hidden = &ProgressBar::hidden();
    let mut tally =
        batch::run(old.map_ok(|it| (0, erase(it))), batch::OutOfReach::GiveUp, hidden).await;
    let latest = bucket
        .versions(target.prefix())
        .try_filter(is_chosen)
        .try_filter(|it| future::ready(it.latest));
    tally.add(
        batch::run(latest.map_ok(|it| (0, erase(it))), batch::OutOfReach::GiveUp, hidden).await,
    );
    tally.finish_counting("erased", "version", global.json)
}

pub async fn restore(global: &Global, Restore { target, as_of, dry_run }: Restore) -> Result<()> {
    if as_of > SystemTime::now() + Duration::from_secs(60) {
        return Err(Error::invalid("that time has not come yet, by this machine's clock")
            .note("a time with no offset is in UTC"));
    }
    let request = bucket(global, &target).await?.restore(target.prefix(), as_of);
    let mut results = if dry_run { request.dry_run() } else { request }.run().await?;
    let (mut tally, mut failure, mut is_empty) = (Tally::default(), None, true);
    while let Some(result) = results.next().await {
        is_empty = false;
        let done = match result {
            Ok(done) => done,
            Err(error) => {
                output::report(&error);
                tally.failed += 1;
                failure.get_or_insert(error.kind());
                continue;
            }
        };
        tally.bytes += done.size;
        let (count, plan) = match done.outcome {
            RestoreOutcome::Restored => (&mut tally.restored, Some("restore")),
            RestoreOutcome::Deleted => (&mut tally.deleted, Some("delete")),
            RestoreOutcome::Unchanged => (&mut tally.unchanged, None),
            _ => {
                output::warn(format!(
                    "left {} alone: what it had then may be no longer kept",
                    done.key
                ));
                (&mut tally.unknown, None)
            }
        };
        *count += 1;
        if let Some(plan) = plan.filter(|_| dry_run) {
            let json = serde_json::json!({ "action": plan, "key": done.key });
            output::done(global, json, &format!("{plan:7} {}", done.key))?;
        }
    }
    if is_empty {
        return Err(Error::not_found(format!("there is no version of anything under {target}")));
    }
    let verbs = if dry_run { ["would restore", "delete"] } else { ["restored", "deleted"] };
    let text = format!(
        "{} {} ({}), and {} {} that came later; {} unchanged",
        verbs[0],
        output::count(tally.restored, "object"),
        output::bytes(tally.bytes),
        verbs[1],
        tally.deleted,
        tally.unchanged
    );
    output::done(global, &tally, &text)?;
    let failed = |kind| {
        Error::new(kind, format!("{} failed; see above", output::count(tally.failed, "object")))
    };
    failure.map(failed).map_or(Ok(()), Err)?;
    if tally.unknown == 0 {
        return Ok(());
    }
    let as_of_ms = as_of.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
    Err(Error::not_found(format!(
        "left {} alone, whose versions may not go back to {}",
        output::count(tally.unknown, "key"),
        output::exact_time(as_of_ms as u64)
    ))
    .note(format!("`strew ls --versions {target}` shows what is kept")))
}
