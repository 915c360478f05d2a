//! Compares the bytes of files and objects.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use futures::TryStreamExt;
use strew_node::{Listed, ObjectInfo, Result};

use super::options::FolderSync;
use super::scan::{MAX_FILES, too_many, unreadable};
use crate::job::blocking;

/// The objects that a sync is about, by what follows its prefix in their keys.
pub async fn list(sync: &FolderSync) -> Result<BTreeMap<String, Listed>> {
    let (mut objects, mut listing) = (BTreeMap::new(), sync.bucket.list(&sync.prefix));
    while let Some(listed) = listing.try_next().await? {
        let path = listed.key.as_str().get(sync.prefix.len()..).unwrap_or_default();
        if sync.filter.takes(path) {
            objects.insert(path.to_owned(), listed);
        }
        if objects.len() > MAX_FILES {
            return Err(too_many(&sync.place()));
        }
    }
    Ok(objects)
}

pub async fn hash_file(path: &Path) -> Result<blake3::Hash> {
    let path = path.to_owned();
    blocking(move || {
        let hashing = File::open(&path)
            .and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
        hashing.map_err(|error| unreadable(&path, error))
    })
    .await
}

/// Whether this version of an object has the bytes with this hash, and is encrypted if it should be.
pub async fn has_bytes(sync: &FolderSync, info: &ObjectInfo, hash: blake3::Hash) -> Result<bool> {
    if info.encrypted != sync.is_encrypted {
        return Ok(false);
    } else if let Some(known) = &info.blake3 {
        return Ok(known == hash.to_hex().as_str());
    }
    // One that is encrypted, or was uploaded in pieces, has no hash of the whole.
    let mut object = sync.bucket.get(info.key.as_str()).await?;
    let mut hasher = blake3::Hasher::new();
    while let Some(chunk) = object.chunk().await? {
        hasher.update(&chunk);
    }
    Ok(object.info().version == info.version && hasher.finalize() == hash)
}
