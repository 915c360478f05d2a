//! Builds the preloaded library, once in each process that needs it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use strew_node::{Error, Result};

pub const FILE_NAME: &str = "netsim-preload.so";
const SOURCE: &str = include_str!("preload.c");

/// Puts the library in `folder`, and gives its path.
pub fn install(folder: &Path) -> Result<PathBuf> {
    static BUILT: OnceLock<Vec<u8>> = OnceLock::new();
    let library = folder.join(FILE_NAME);
    // A running peer may have the library mapped, so it is replaced and never written in place.
    let draft = folder.join("preload.new");
    if let Some(bytes) = BUILT.get() {
        std::fs::write(&draft, bytes)?;
    } else {
        compile(folder, &draft)?;
        let bytes = std::fs::read(&draft)?;
        BUILT.get_or_init(|| bytes);
    }
    std::fs::rename(draft, &library)?;
    check_loads(&library)?;
    Ok(library)
}

fn compile(folder: &Path, library: &Path) -> Result<()> {
    let source = folder.join("preload.c");
    std::fs::write(&source, SOURCE)?;
    let mut command = Command::new("cc");
    command.args(["-shared", "-fPIC", "-O1", "-o"]).args([library, &source]).arg("-ldl");
    let output = command.output().map_err(|error| {
        Error::other(error).context("cannot run cc").note("disk and clock faults need a C compiler")
    })?;
    if !output.status.success() {
        return Err(Error::other(format!("cc cannot build {}", source.display()))
            .note(String::from_utf8_lossy(&output.stderr).trim_end()));
    }
    Ok(std::fs::remove_file(source)?)
}

/// The loader only warns of a library that it cannot load, and the peer would run with no faults.
fn check_loads(library: &Path) -> Result<()> {
    let output = Command::new("true").env("LD_PRELOAD", library).output()?;
    if output.stderr.is_empty() {
        return Ok(());
    }
    Err(Error::other(format!("cannot preload {}", library.display()))
        .note(String::from_utf8_lossy(&output.stderr).trim_end())
        .note("use a folder with no space or colon in its path, on a mount without noexec"))
}
