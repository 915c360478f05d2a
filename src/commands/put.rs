use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use indicatif::ProgressBar;
use strew_node::{Ack, Body, Bucket, Error, ObjectInfo, PutRequest, Result};

use super::{batch, objects};
use crate::args::{Global, Put};
use crate::output::{self, show};

/// The metadata name under which `put -r` notes that a file may be run.
pub const EXECUTABLE: &str = "executable";

pub async fn put(global: &Global, put: Put) -> Result<()> {
    let is_stdin = put.source == Path::new("-");
    if !is_stdin && put.source.is_dir() {
        return match put.recursive {
            true => put_folder(global, &put).await,
            false => Err(Error::invalid(format!("{} is a folder", show(&put.source)))
                .note("pass -r to store every file in it")),
        };
    }
    let body =
        if is_stdin { standard_input().await? } else { Body::from_file(&put.source).await? };
    let own_name = put
        .source
        .file_name()
        .and_then(|name| name.to_str())
        .filter(|_| !is_stdin && put.target.key.is_none());
    let key = own_name.map_or_else(|| put.target.key(), Ok)?;
    if key.ends_with('/') {
        output::warn(format!(
            "the key is exactly {}, slash included; no file name is added",
            put.target
        ));
    }
    let (bucket, bar) =
        (put.key.apply(super::bucket(global, &put.target).await?)?, output::progress(body.size()));
    let stored = request(&bucket, key, body, &put, &bar).await;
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

fn request(bucket: &Bucket, key: &str, body: Body, put: &Put, bar: &ProgressBar) -> PutRequest {
    let bar = bar.clone();
    let request = bucket
        .put(key, body.inspect(move |chunk| bar.inc(chunk.len() as u64)))
        .policy(put.keeping.policy().unwrap_or_default());
    let request = put
        .at
        .into_iter()
        .map(Into::into)
        .fold(request, |request, (latitude, longitude)| request.at(latitude, longitude));
    let request = put.ttl.into_iter().fold(request, PutRequest::ttl);
    let request = request.strategy(put.strategy).group(put.group).ack(put.ack);
    let request = put.meta.iter().fold(request, |request, (name, value)| request.meta(name, value));
    match put.if_version {
        Some(version) => request.if_version(version),
        None if put.if_absent => request.if_absent(),
        None => request,
    }
}

async fn put_folder(global: &Global, put: &Put) -> Result<()> {
    let (bucket, bar) =
        (&put.key.apply(super::bucket(global, &put.target).await?)?, &output::progress(None));
    let (prefix, short) = (&put.target.folder(), &Cell::new(None));
    let entries = walkdir::WalkDir::new(&put.source).min_depth(1).follow_links(true).into_iter();
    let is_wanted = |entry: &walkdir::DirEntry| {
        !entry.file_type().is_dir()
            || entry.path().read_dir().is_ok_and(|mut inside| inside.next().is_none())
    };
    let jobs = entries.filter(|entry| entry.as_ref().map_or(true, is_wanted)).map(|entry| {
        let unreadable =
            |error: walkdir::Error| Error::other(format!("cannot read a file: {error}"));
        let entry = entry.map_err(unreadable)?;
        let metadata = entry.metadata().map_err(unreadable)?;
        let path = entry.path().strip_prefix(&put.source).ok().and_then(Path::to_str);
        let skipped = |why| Error::invalid(format!("cannot store {}: {why}", show(entry.path())));
        let key = format!("{prefix}{}", path.ok_or_else(|| skipped("its name is not UTF-8"))?);
        if !metadata.is_file() && !metadata.is_dir() {
            return Err(skipped("it is a socket, a pipe or a device"));
        }
        Ok((metadata.len(), async move {
            let request = match metadata.is_dir() {
                // As in S3, an empty object whose key ends in a slash stands for an empty folder.
                true => request(bucket, &format!("{key}/"), Body::from(""), put, bar),
                false => request(bucket, &key, Body::from_file(entry.path()).await?, put, bar),
            };
            let may_run = metadata.is_file() && metadata.permissions().mode() & 0o100 != 0;
            let info = if may_run { request.meta(EXECUTABLE, "true") } else { request }.await?;
            let size = info.size;
            if is_short(&info) {
                short.set(Some(info));
            }
            Ok(size)
        }))
    });
    let tally = batch::run(futures::stream::iter(jobs), batch::OutOfReach::GiveUp, bar).await;
    if let Some(info) = short.take() {
        warn_under_target("some objects are", &info);
    }
    tally.finish(if put.ack == Ack::Local { "queued" } else { "stored" }, global.json)
}

/// Groups that are owed were asked for, and need no warning.
fn is_short(info: &ObjectInfo) -> bool {
    info.under_target && !info.queued && info.parts.iter().all(|part| part.owed.is_empty())
}

fn warn_under_target(subject: &str, info: &ObjectInfo) {
    output::warn(format!(
        "{subject} under target: the peers that can be reached give reliability {}, not the {} aimed for\n  add peers, or bring back those that are down",
        info.reliability,
        info.target.map_or_else(|| info.policy.to_string(), |target| target.to_string()),
    ));
}
