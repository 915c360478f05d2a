//! Writes objects into files.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use strew_node::{Error, Listed, Object, Result};

use super::attributes::{mode, modified};
use super::draft::{Chosen, Draft};
use super::show;
use crate::job::blocking;

/// Whether a part of a key can be the name of a file, and of nothing else.
pub fn is_plain_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains('\0')
}

/// Where under `root` an object goes, given how much of its key to leave out. It makes the folders on
/// the way. An empty object whose key ends in a slash stands for a folder, and has no path.
///
/// # Errors
///
/// The key, or a link on the way, would lead out of `root`.
pub fn path_for(root: &Path, listed: &Listed, prefix_bytes: usize) -> Result<Option<PathBuf>> {
    let unsafe_key = |why: &str| {
        Error::refused(format!("not writing {}/{}: {why}", listed.bucket, listed.key))
            .note("read it by itself, into a file that you name")
    };
    let mut folders: Vec<&str> =
        listed.key.as_str().get(prefix_bytes..).unwrap_or_default().split('/').collect();
    let name = folders.pop().unwrap_or_default();
    let is_folder_marker = name.is_empty() && listed.size == 0;
    if !folders.iter().all(|name| is_plain_name(name)) || !(is_plain_name(name) || is_folder_marker)
    {
        return Err(unsafe_key("its key is no plain path inside the folder"));
    }
    let mut path = root.to_owned();
    for folder in folders {
        path.push(folder);
        match fs::create_dir(&path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                return Err(unwritable(&path)(error));
            }
            // A link could lead anywhere.
            _ if !path.symlink_metadata()?.is_dir() => {
                return Err(unsafe_key(&format!(
                    "{} is a file or a link, not a folder",
                    show(&path)
                )));
            }
            _ => {}
        }
    }
    Ok((!is_folder_marker).then(|| path.join(name)))
}

/// Writes an object to a file, whole or not at all, and calls `progress` with the size of each chunk.
///
/// The file gets the time at which the original was last written. A new one also gets its mode, less
/// the umask, and one that was there keeps its own.
pub async fn save(
    object: &mut Object,
    path: &Path,
    chosen: Chosen,
    progress: impl Fn(u64),
) -> Result<()> {
    let info = object.info();
    let is_whole = object.range() == (0..info.size);
    let modified = modified(info).filter(|_| is_whole);
    let draft = Draft::begin(path, if is_whole { mode(info) } else { mode(info) & 0o666 })
        .map_err(unwritable(path))?;
    copy(object, draft.file(), progress, unwritable(path)).await?;
    let path = path.to_owned();
    blocking(move || draft.finish(chosen, modified).map_err(unwritable(&path))).await
}

/// Writes an object to a file that is open. `failed` has the words for a write that fails.
pub async fn copy(
    object: &mut Object,
    file: &File,
    progress: impl Fn(u64),
    failed: impl Fn(io::Error) -> Error,
) -> Result<()> {
    let file = Arc::new(file.try_clone().map_err(&failed)?);
    while let Some(chunk) = object.chunk().await? {
        progress(chunk.len() as u64);
        // A full pipe can block for ever, and Ctrl-C must still be heard.
        let file = file.clone();
        blocking(move || Ok((&*file).write_all(&chunk))).await?.map_err(&failed)?;
    }
    Ok(())
}

/// Words for a file that cannot be written.
pub fn unwritable(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| {
        let cause = if error.kind() == io::ErrorKind::NotFound {
            "its folder does not exist".into()
        } else {
            error.to_string()
        };
        Error::other(format!("cannot write {}: {cause}", show(path)))
    }
}
