//! What faults do to a peer's files.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use crate::Peer;

const FLIPPED_FILES: usize = 4;

/// With a limit of 0 every write fails, which is harsher than a full disk and needs no root.
pub fn limit_files(peer: &Peer, current: Option<u64>) {
    if let Some(pid) = peer.pid() {
        let _ =
            prlimit(Some(pid), Resource::Fsize, Rlimit { current, ..getrlimit(Resource::Fsize) });
    }
}

pub fn wipe(folder: &Path) {
    drop((
        fs::remove_dir_all(folder.join("groups")),
        fs::remove_dir_all(folder.join("small")),
        fs::remove_file(folder.join("groups.redb")),
        fs::remove_file(folder.join("catalog.redb")),
    ));
}

pub fn tear(folder: &Path, rng: &mut StdRng) {
    for name in ["groups.redb", "catalog.redb"] {
        let torn = fs::File::options().write(true).open(folder.join(name));
        drop(torn.and_then(|file| file.set_len(rng.random_range(0..=file.metadata()?.len() / 2))));
    }
}

/// A file may be erased at any moment, so failures here mean nothing.
pub fn flip_bytes(folder: &Path, rng: &mut StdRng) {
    for entry in
        folder.join("groups").read_dir().into_iter().flatten().flatten().sample(rng, FLIPPED_FILES)
    {
        drop(fs::File::options().read(true).write(true).open(entry.path()).and_then(|file| {
            let (offset, mut byte) = (rng.random_range(0..=file.metadata()?.len() / 2), [0]);
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[!byte[0]], offset)
        }));
    }
}
