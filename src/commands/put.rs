use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use indicatif::ProgressBar;
use strew_bridge::files::{EXECUTABLE, FileFacts, content_type};
use strew_node::{Ack, Body, Bucket, Error, ObjectInfo, PutRequest, Result};
use strew_protocol::limits::MAX_METADATA_BYTES;

use super::{batch, objects};
use crate::args::{Global, Put, Target};
use crate::output::{self, show};

pub async fn put(global: &Global, put: Put) -> Result<()> {
    let (sources, target) = put.paths()?;
    let is_folder = |source: &Path| source != Path::new("-") && source.is_dir();
    if let Some(folder) = sources.iter().find(|source| is_folder(source) && !put.recursive) {
        return Err(Error::invalid(format!("{} is a folder", show(folder)))
            .note("pass -r to store every file in it"));
    }
    match sources[..] {
        [folder] if is_folder(folder) => {
            put_all(global, &put, &target, &[(folder, target.folder())]).await
        }
        [source] => put_one(global, &put, source, &target).await,
        _ => put_all(global, &put, &target, &name_each(&put, &sources, &target)?).await,
    }
}

/// Gives each of several files its key, and each folder its prefix.
fn name_each<'a>(
    put: &Put,
    sources: &[&'a Path],
    target: &Target,
) -> Result<Vec<(&'a Path, String)>> {
    if put.if_version.is_some() || sources.contains(&Path::new("-")) {
        return Err(Error::invalid(
            "with several files there can be neither --if-version nor standard input",
        ));
    } else if target.key.is_some() && !target.prefix().ends_with('/') {
        return Err(Error::invalid(format!("several files cannot all be {target}"))
            .note(format!("to store each under its own name, write {target}/")));
    }
    let mut names = BTreeSet::new();
    let name_one = |&source: &&'a Path| {
        let name = source.file_name().unwrap_or_default();
        if name.is_empty() {
            return Err(Error::invalid(format!("{} has no name to store it under", show(source)))
                .note("put it by itself"));
        } else if !names.insert(name) {
            return Err(Error::invalid(format!(
                "two of the files are named {}",
                show(name.as_ref())
            ))
            .note("one would replace the other, so nothing was stored"));
        }
        let slash = if source.is_dir() { "/" } else { "" };
        Ok((source, format!("{}{}{slash}", target.prefix(), name.to_string_lossy())))
    };
    sources.iter().map(name_one).collect()
}

async fn put_one(global: &Global, put: &Put, source: &Path, target: &Target) -> Result<()> {
    let is_stdin = source == Path::new("-");
    let body = if is_stdin { standard_input().await? } else { Body::from_file(source).await? };
    let file = source.metadata().ok().filter(|file| !is_stdin && file.is_file());
    let own_name = source.file_name().and_then(|name| name.to_str()).filter(|_| !is_stdin);
    let key = own_name.filter(|_| target.key.is_none()).map_or_else(|| target.key(), Ok)?;
    if key.ends_with('/') {
        output::warn(format!(
            "the key is exactly {target}, slash included; no file name is added to one file alone"
        ));
    }
    let (bucket, bar) =
        (put.key.apply(super::bucket(global, target).await?)?, output::progress(body.size()));
    let stored = request(&bucket, key, body, own_name.zip(file.as_ref()), put, &bar).await;
    bar.finish_and_clear();
    let info = stored?;
    if info.queued {
        let ObjectInfo { bucket, key, size, .. } = &info;
        let queued =
            serde_json::json!({ "bucket": bucket, "key": key, "size": size, "queued": true });
        return output::done(
            global,
            queued,
            &format!("queued {bucket}/{key}: {}", output::bytes(*size)),
        );
    }
    if is_short(&info) {
        warn_under_target(&format!("{}/{} is", info.bucket, info.key), &info);
    }
    match global.json {
        true => output::json(&info),
        false => output::line(format!(
            "stored {}/{}: {} as {}, reliability {}, version {}",
            info.bucket,
            info.key,
            output::bytes(info.size),
            objects::layout(&info),
            info.reliability,
            info.version
        )),
    }
}

/// A file that is redirected here can change like any other.
async fn standard_input() -> Result<Body> {
    let input = std::io::stdin().as_fd().try_clone_to_owned().map(File::from);
    match input {
        Ok(file) if file.metadata().is_ok_and(|metadata| metadata.is_file()) => {
            Body::from_open_file(file, "the file on standard input").await
        }
        _ => Ok(Body::from_reader(tokio::io::stdin())),
    }
}

/// `file` is the name of the regular file that the body is read from, and what is known of it.
fn request(
    bucket: &Bucket,
    key: &str,
    body: Body,
    file: Option<(&str, &Metadata)>,
    put: &Put,
    bar: &ProgressBar,
) -> PutRequest {
    let bar = bar.clone();
    let mut request = bucket.put(key, body.inspect(move |chunk| bar.inc(chunk.len() as u64)));
    // The user's own metadata comes first, if both do not fit.
    let taken: usize = put.storing.meta.iter().map(|(name, value)| name.len() + value.len()).sum();
    if let Some((_, metadata)) = file.filter(|_| taken + FileFacts::MAX_BYTES <= MAX_METADATA_BYTES)
    {
        request = FileFacts::of(metadata)
            .pairs()
            .into_iter()
            .fold(request, |request, (name, value)| request.meta(name, value));
    }
    let guessed = || file.and_then(|(name, _)| content_type(name).or(content_type(key)));
    if let Some(kind) = put.content_type.as_deref().or_else(guessed) {
        request = request.attribute("content-type", kind);
    }
    let request = put.storing.apply(request).md5_etag().ack(put.answering.ack);
    match put.if_version {
        Some(version) => request.if_version(version),
        None if put.if_absent => request.if_absent(),
        None => request,
    }
}

/// Stores each file under the key that it is given with, and each folder's files under its prefix.
async fn put_all(
    global: &Global,
    put: &Put,
    target: &Target,
    sources: &[(&Path, String)],
) -> Result<()> {
    let (bucket, bar) =
        (&put.key.apply(super::bucket(global, target).await?)?, &output::progress(None));
    let short = &Cell::new(None);
    let entries = sources.iter().flat_map(|(source, start)| {
        let entries =
            walkdir::WalkDir::new(source).min_depth(source.is_dir().into()).follow_links(true);
        entries.into_iter().map(move |entry| (source, start, entry))
    });
    let is_wanted = |entry: &walkdir::DirEntry| {
        !entry.file_type().is_dir()
            || entry.path().read_dir().is_ok_and(|mut inside| inside.next().is_none())
    };
    let jobs = entries.filter(|(.., entry)| entry.as_ref().map_or(true, is_wanted)).map(
        |(source, start, entry)| {
            let unreadable =
                |error: walkdir::Error| Error::other(format!("cannot read a file: {error}"));
            let entry = entry.map_err(unreadable)?;
            let metadata = entry.metadata().map_err(unreadable)?;
            let path = entry.path().strip_prefix(source).ok().and_then(Path::to_str);
            let path = path.filter(|_| entry.file_name().to_str().is_some());
            let skipped =
                |why| Error::invalid(format!("cannot store {}: {why}", show(entry.path())));
            let key = format!("{start}{}", path.ok_or_else(|| skipped("its name is not UTF-8"))?);
            if !metadata.is_file() && !metadata.is_dir() {
                return Err(skipped("it is a socket, a pipe or a device"));
            }
            Ok((metadata.len(), async move {
                let request = match metadata.is_dir() {
                    // As in S3, an empty object whose key ends in a slash stands for an empty folder.
                    true => request(bucket, &format!("{key}/"), Body::from(""), None, put, bar),
                    false => request(
                        bucket,
                        &key,
                        Body::from_file(entry.path()).await?,
                        Some((&key, &metadata)),
                        put,
                        bar,
                    ),
                };
                let may_run = metadata.is_file() && metadata.permissions().mode() & 0o100 != 0;
                let info = if may_run { request.meta(EXECUTABLE, "true") } else { request }.await?;
                let size = info.size;
                if is_short(&info) {
                    short.set(Some(info));
                }
                Ok(size)
            }))
        },
    );
    let tally = batch::run(futures::stream::iter(jobs), batch::OutOfReach::GiveUp, bar).await;
    if let Some(info) = short.take() {
        warn_under_target("some objects are", &info);
    }
    tally.finish(if put.answering.ack == Ack::Local { "queued" } else { "stored" }, global.json)
}

/// Groups that are owed were asked for, and need no warning.
fn is_short(info: &ObjectInfo) -> bool {
    info.under_target && !info.queued && info.parts.iter().all(|part| part.owed.is_empty())
}

pub fn warn_under_target(subject: &str, info: &ObjectInfo) {
    output::warn(format!(
        "{subject} under target: the peers that can be reached give reliability {}, not the {} aimed for\n  add peers, or bring back those that are down",
        info.reliability,
        info.target.map_or_else(|| info.policy.to_string(), |target| target.to_string()),
    ));
}
