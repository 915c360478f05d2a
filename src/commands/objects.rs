//! `stat`, `meta`, `ls` and `rm`.

use futures::{StreamExt, TryStreamExt, future};
use indicatif::ProgressBar;
use strew_node::{
    Bucket, Error, GroupHealth, GroupInfo, Listed, ObjectInfo, PartInfo, Result, VersionInfo,
    printable,
};

use super::{attach, batch, bucket};
use crate::args::{Global, Ls, Meta, Rm, Stat};
use crate::output;

const DELETES_PER_CALL: usize = 256;

pub async fn stat(global: &Global, Stat { target, explain, version }: Stat) -> Result<()> {
    let key = target.key()?;
    let bucket = bucket(global, &target).await?;
    let info = match version.map(|id| bucket.version(key, id)).transpose()? {
        Some(version) if explain => version.explain().await,
        Some(version) => version.stat().await,
        None if explain => bucket.explain(key).await,
        None => bucket.stat(key).await,
    }?;
    if global.json {
        return output::json(&info);
    }
    let listed = match bucket.cached_versioning().await {
        Ok(Some(_)) if !info.queued => bucket.version(key, info.version)?.info().await.ok(),
        _ => None,
    };
    output::line(describe(&info, listed))
}

pub async fn meta(global: &Global, meta: Meta) -> Result<()> {
    let key = meta.target.key()?;
    if let Some((name, _)) = meta.set.iter().find(|(name, _)| meta.unset.contains(name)) {
        return Err(Error::invalid(format!("\"{}\" is both set and unset", printable(name)))
            .note("give it once"));
    }
    let request = bucket(global, &meta.target).await?.meta(key);
    let request =
        meta.set.into_iter().fold(request, |request, (name, value)| request.set(name, value));
    let request = meta.unset.into_iter().fold(request, |request, name| request.unset(name));
    let info = meta
        .if_meta_version
        .into_iter()
        .fold(request, |request, version| request.if_meta_version(version))
        .await?;
    if global.json {
        return output::json(&info);
    }
    output::line(format!("{}, metadata version {}", meta.target, info.meta_version))?;
    pairs(&info).try_for_each(|pair| output::line(format!("  {pair}")))
}

pub async fn ls(global: &Global, Ls { target, stale, versions }: Ls) -> Result<()> {
    let Some(target) = target else {
        let client = attach(global).await?;
        let buckets = if stale { client.buckets_stale().await? } else { client.buckets().await? };
        return buckets.iter().try_for_each(|info| {
            if global.json { output::json(info) } else { output::line(&info.bucket) }
        });
    };
    let bucket = bucket(global, &target).await?;
    let prefix = target.prefix();
    if versions {
        return super::versions::list(global, &bucket, prefix).await;
    }
    let listing = if stale { super::stale::list(&bucket, prefix) } else { bucket.list(prefix) };
    listing.try_for_each(|listed| future::ready(print_listed(global, &listed))).await
}

pub fn print_listed(global: &Global, listed: &Listed) -> Result<()> {
    output::done(
        global,
        listed,
        &format!(
            "{}  {:>10}  {}",
            output::time(listed.modified_ms),
            output::bytes(listed.size),
            listed.key
        ),
    )
}

pub async fn rm(global: &Global, rm: Rm) -> Result<()> {
    let target = &rm.target;
    if let Some(id) = rm.version {
        return super::versions::erase(global, target, id).await;
    } else if rm.versions {
        return super::versions::erase_all(global, target, rm.recursive).await;
    } else if !rm.recursive {
        let key = target
            .key()
            .map_err(|error| error.note("to delete every object in the bucket, pass -r"))?;
        let request = bucket(global, target).await?.delete(key);
        let version = rm
            .if_version
            .into_iter()
            .fold(request, |request, version| request.if_version(version))
            .await?;
        return match global.json {
            true => output::json(
                &serde_json::json!({ "bucket": target.bucket, "key": key, "version": version, "deleted": true }),
            ),
            false => output::line(format!("deleted {target}")),
        };
    }
    let bucket = &bucket(global, target).await?;
    let is_inside = |key: &str| key == target.prefix() || target.is_above(key);
    let mut listing = bucket
        .list(target.prefix())
        .try_filter(|listed| future::ready(is_inside(listed.key.as_str())));
    let first = listing
        .try_next()
        .await?
        .ok_or_else(|| Error::not_found(format!("there is nothing under {target}")))?;
    // `chunks` keeps a listing's error in its place, so what was listed before it is still deleted.
    let batches = futures::stream::iter([Ok(first)]).chain(listing).chunks(DELETES_PER_CALL);
    let results =
        batches.then(|batch| delete_listed(bucket, batch)).flat_map(futures::stream::iter);
    let jobs = results.map(|result| Ok((0, future::ready(result))));
    batch::run(jobs, batch::OutOfReach::GiveUp, &ProgressBar::hidden())
        .await
        .finish("deleted", global.json)
}

/// Gives the size of each object that was deleted, and the error of each that was not.
async fn delete_listed(bucket: &Bucket, batch: Vec<Result<Listed>>) -> Vec<Result<u64>> {
    let listed: Vec<&Listed> = batch.iter().flatten().collect();
    let keys: Vec<&str> = listed.iter().map(|listed| listed.key.as_str()).collect();
    let deleted = bucket.delete_many(keys).await;
    let sizes =
        deleted.into_iter().zip(listed).map(|(deleted, listed)| deleted.map(|_| listed.size));
    sizes.chain(batch.iter().filter_map(|listed| listed.as_ref().err().cloned().map(Err))).collect()
}

/// How an object is kept, in a few words.
pub fn layout(info: &ObjectInfo) -> String {
    let mut layouts: Vec<String> = info.parts.iter().map(part_layout).collect();
    layouts.sort();
    layouts.dedup();
    layouts.join(" and ")
}

fn part_layout(part: &PartInfo) -> String {
    let fragments = |groups: &[GroupInfo]| {
        groups
            .iter()
            .filter(|group| group.state != GroupHealth::Extra)
            .map(|group| u64::from(group.fragments))
            .sum::<u64>()
    };
    let layout = output::layout(part.need, fragments(&part.groups) + fragments(&part.owed));
    if part.owed.is_empty() {
        layout
    } else {
        format!("{layout} with {} owed", fragments(&part.owed))
    }
}

pub fn holders(part: &PartInfo) -> String {
    let names = part.groups.iter().chain(&part.owed).map(|group| match group.state {
        GroupHealth::Down => format!("{} (down)", group.peer),
        GroupHealth::Damaged => format!("{} (damaged)", group.peer),
        GroupHealth::Extra => format!("{} (extra)", group.peer),
        GroupHealth::Owed => format!("{} (owed)", group.peer),
        _ => group.peer.clone(),
    });
    names.collect::<Vec<_>>().join(", ")
}

fn pairs(info: &ObjectInfo) -> impl Iterator<Item = String> {
    info.meta.iter().map(|(name, value)| format!("{}={}", printable(name), printable(value)))
}

fn describe(info: &ObjectInfo, listed: Option<VersionInfo>) -> String {
    let verdict = if info.under_target { "UNDER TARGET; asked for" } else { "asked for" };
    let overhead = if info.size == 0 {
        String::new()
    } else {
        format!(", {:.2} times its size", info.stored_bytes as f64 / info.size as f64)
    };
    let mut rows = vec![
        ("object".to_owned(), format!("{}/{}", info.bucket, info.key)),
        (
            "size".into(),
            format!("{} ({})", output::bytes(info.size), output::count(info.size, "byte")),
        ),
        ("written".into(), output::time(info.modified_ms)),
        ("version".into(), format!("{}, metadata version {}", info.version, info.meta_version)),
    ];
    if let Some(listed) = &listed {
        rows.extend(listed.replaced_ms.map(|ms| ("replaced".into(), output::time(ms))));
        rows.extend(super::versions::lock(listed).map(|lock| ("lock".into(), lock)));
    }
    rows.extend(info.blake3.clone().map(|hash| ("blake3".into(), hash)));
    rows.extend(
        info.encrypted.then(|| ("encrypted".into(), "yes; reading it takes its key".into())),
    );
    rows.extend(
        info.attributes.get("content-type").map(|kind| ("type".into(), printable(kind).into())),
    );
    rows.extend(pairs(info).map(|pair| ("metadata".into(), pair)));
    rows.extend(info.location.map(|location| ("location".into(), location.to_string())));
    rows.extend(info.ttl_ms.filter(|_| listed.is_none_or(|it| it.latest)).map(|ms| {
        (
            "expires".into(),
            format!("{} or soon after", output::time(info.modified_ms.saturating_add(ms))),
        )
    }));
    if info.queued {
        rows.retain(|(label, _)| label != "version" && label != "expires");
        rows.push(("kept".into(), "only in this peer's outbox, so far".into()));
        return output::columns(rows.into_iter().map(|(label, value)| vec![label, value]));
    }
    rows.push(("reliability".into(), format!("{} ({verdict} {})", info.reliability, info.policy)));
    rows.push(("stored".into(), format!("{}{overhead}", output::bytes(info.stored_bytes))));
    let mut first = 1;
    for run in info.parts.chunk_by(|a, b| (a.need, &a.groups) == (b.need, &b.groups)) {
        let label = match run.len() {
            all if all == info.parts.len() => "kept as".into(),
            1 => format!("part {first}"),
            several => format!("parts {first}-{}", first + several - 1),
        };
        rows.push((label, format!("{} on {}", part_layout(&run[0]), holders(&run[0]))));
        first += run.len();
    }
    let table = output::columns(rows.into_iter().map(|(label, value)| vec![label, value]));
    info.explanation.iter().enumerate().fold(table, |text, (at, line)| {
        format!("{text}{}{line}", if at < 3 { "\n\n" } else { "\n" })
    })
}
