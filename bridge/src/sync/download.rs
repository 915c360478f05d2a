//! Brings a folder up to a bucket.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use futures::StreamExt;
use strew_node::{Error, Listed, Result};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::cache::Cache;
use super::content::{self, has_bytes, hash_file};
use super::options::{AT_ONCE, FolderSync, LARGE_AT_ONCE, LARGE_BYTES};
use super::removal::remove_if_unchanged;
use super::scan::{Found, Scan, Stamp};
use super::upload::{DELETING, SCAN_EVERY, check_has_any, pause_after};
use super::writers::Writers;
use crate::files::{Chosen, PREFIX, path_for, save, show};
use crate::job::{blocking, found};
use crate::{Action, Job};

/// A draft's name has this many random letters after its prefix.
const DRAFT_LETTERS: usize = 6;

/// An outage ends it, and the job begins it again.
pub async fn run(sync: &FolderSync, job: &Job) -> Result<()> {
    let mut cache = Cache::open(sync, job).await?;
    if !sync.watch {
        return pass(sync, job, &mut cache).await.map(drop);
    }
    loop {
        // From before the listing, so that no change falls between the two.
        let mut changes = sync.bucket.watch(&sync.prefix).await?;
        sleep(pause_after(pass(sync, job, &mut cache).await?)).await;
        if let Ok(change) = timeout(SCAN_EVERY, changes.next()).await {
            change?;
        }
    }
}

/// Gives how long it took to find out what to do.
async fn pass(sync: &FolderSync, job: &Job, cache: &mut Cache) -> Result<Duration> {
    let began = Instant::now();
    let objects = content::list(sync).await?;
    let (options, own) = (sync.clone(), job.folder().to_owned());
    let scanning = blocking(move || {
        let root = options.root(&own)?;
        let scan = if root.exists() {
            Scan::of(&root, &options.filter, &own, |_| ())?
        } else {
            Scan::default()
        };
        Ok((root, own.canonicalize()?, scan))
    });
    let (root, own, scan) = scanning.await?;
    let looking = began.elapsed();
    job.succeed();
    let mut changed = Vec::new();
    for (path, listed) in &objects {
        let file = scan.files.get(path).copied();
        let is_folder =
            listed.size == 0 && root.join(path).is_dir() && listed.key.as_str().ends_with('/');
        if root.join(path).starts_with(&own) || path.split('/').any(|name| name.starts_with(PREFIX))
        {
            job.fail(
                path,
                Error::refused(format!(
                    "not writing {}: that place is Strew's own",
                    show(&root.join(path))
                )),
            );
        } else if !is_folder
            && file.and_then(|file| cache.etag_of(path, file.stamp)) != Some(&listed.etag)
        {
            changed.push((path.clone(), listed.clone(), file));
        }
    }
    let mut unchanged = (objects.len() - changed.len()) as u64;
    job.fall_behind(began);
    let (root, large) = (&root, &Semaphore::new(LARGE_AT_ONCE));
    let fetching = futures::stream::iter(changed).map(|(path, listed, file)| async move {
        let _place = if listed.size > LARGE_BYTES { large.acquire().await.ok() } else { None };
        (fetch(sync, root, &listed, file).await, path, listed.size, listed.version)
    });
    let mut fetching = fetching.buffer_unordered(AT_ONCE).boxed();
    while let Some((fetched, path, size, version)) = fetching.next().await {
        match fetched {
            Ok(Fetched { was_copied, same }) => {
                job.mend(&path);
                if was_copied {
                    job.did(Action::Copy, &path, size)
                } else {
                    unchanged += 1
                }
                if let Some((stamp, etag)) = same {
                    cache.note_same(&path, stamp, &etag, version).await;
                }
            }
            Err(error) => job.fail(&path, error),
        }
    }
    job.set_unchanged(unchanged);
    job.mend(DELETING);
    if let Err(error) = delete(sync, job, root, &scan, &objects).await {
        job.fail(DELETING, error);
    }
    job.keep_failures(|path| path == DELETING || objects.contains_key(path));
    if job.failure().is_none() {
        job.set_behind(None);
    }
    cache.save(|path| objects.contains_key(path)).await;
    Ok(looking)
}

#[derive(Default)]
struct Fetched {
    was_copied: bool,
    /// The file's stamp now, and the entity tag of the object that it equals.
    same: Option<(Stamp, String)>,
}

async fn fetch(
    sync: &FolderSync,
    root: &Path,
    listed: &Listed,
    file: Option<Found>,
) -> Result<Fetched> {
    let key = listed.key.as_str();
    if let Some(file) = file.filter(|file| file.stamp.size == listed.size)
        && let Some(object) = found(sync.bucket.stat(key).await)?
        && has_bytes(sync, &object, hash_file(&root.join(&key[sync.prefix.len()..])).await?).await?
    {
        return Ok(Fetched { was_copied: false, same: Some((file.stamp, object.etag)) });
    } else if sync.dry_run {
        return Ok(Fetched { was_copied: true, same: None });
    }
    let Some(path) = path_for(root, listed, sync.prefix.len())? else {
        return Ok(Fetched::default());
    };
    // It may have been deleted or dropped since it was listed.
    let Some(mut object) = found(sync.bucket.get(key).await)? else {
        return Ok(Fetched::default());
    };
    save(&mut object, &path, Chosen::BySync, |_| ()).await?;
    Ok(Fetched {
        was_copied: true,
        same: Some((Found::at(&path)?.stamp, object.info().etag.clone())),
    })
}

/// Deletes the drafts that a kill left behind, and if that was asked for the files that have no object.
async fn delete(
    sync: &FolderSync,
    job: &Job,
    root: &Path,
    scan: &Scan,
    objects: &BTreeMap<String, Listed>,
) -> Result<()> {
    let writers = Writers::default();
    let is_draft = |path: &Path| {
        path.file_name().is_some_and(|name| name.len() == PREFIX.len() + DRAFT_LETTERS)
    };
    for draft in &scan.leftovers {
        if let Ok(file) = Found::at(draft)
            && is_draft(draft)
            && !sync.dry_run
            && !writers.has_open(&file).await?
        {
            drop(std::fs::remove_file(draft));
        }
    }
    for (path, &file) in &scan.files {
        if !sync.delete || objects.contains_key(path) {
            continue;
        }
        check_has_any(&sync.place(), objects.is_empty())?;
        let place = root.join(path);
        if sync.dry_run || blocking(move || remove_if_unchanged(&place, &file)).await? {
            job.did(Action::Delete, path, 0);
        }
    }
    Ok(())
}
