//! Files that hold a secret.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use strew_node::{Error, Result};
use strew_protocol::typed;
use tempfile::NamedTempFile;

use crate::output::show;

const MAX_BYTES: u64 = 64 << 10;

pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let text = File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(Error::invalid)
        .and_then(|count| match count as u64 {
            ..=MAX_BYTES => typed::text(&bytes),
            _ => Err(Error::invalid("it is far too long to be a secret")),
        });
    Ok(text
        .map_err(|error| error.context(format!("cannot read {}", show(path))))?
        .trim()
        .to_owned())
}

/// Writes it whole or not at all, for its owner alone, and never over another.
pub fn create(path: &Path, secret: &str) -> Result<()> {
    let folder =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let writing = NamedTempFile::new_in(folder).and_then(|mut draft| {
        writeln!(draft, "{secret}")?;
        draft.as_file().sync_all()?;
        name_once(draft, path)?;
        File::open(folder)?.sync_all()
    });
    writing.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Error::refused(format!("{} exists already", show(path)))
            .note("it was left as it is; name a new file"),
        kind => Error::other(format!("cannot write {}: {kind}", show(path))),
    })
}

/// Gives a draft its name, unless that is taken.
fn name_once(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    match draft.persist_noclobber(path) {
        Ok(_) => Ok(()),
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => Err(failure.error),
        // That takes a hard link or a special rename, and exFAT through FUSE has neither.
        Err(failure) => {
            File::create_new(path)?;
            let renaming = failure.file.persist(path).map(drop).map_err(io::Error::from);
            renaming.inspect_err(|_| drop(std::fs::remove_file(path)))
        }
    }
}
