use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use strew_protocol::limits::MIB;

use super::Volume;

const FILE: &str = "ballast";
const BYTES: usize = 4 * MIB;

/// Disk space held back for when the disk fills, so that deletes can still commit.
#[derive(Debug)]
pub struct Ballast {
    volume: Arc<dyn Volume>,
    held: Mutex<bool>,
}

impl Ballast {
    /// Groups leave this much of the disk free, for the databases and the ballast.
    pub const HEADROOM_BYTES: u64 = 4 * BYTES as u64;

    pub fn new(volume: Arc<dyn Volume>) -> Self {
        let held =
            volume.open(FILE).and_then(|file| file.size()).is_ok_and(|size| size == BYTES as u64);
        Self { volume, held: Mutex::new(held) }
    }

    /// Gives the space up, if the disk has next to none left.
    pub fn release_if_full(&self) {
        let mut held = self.held.lock();
        let is_full = self.volume.free_bytes().is_ok_and(|free| free < BYTES as u64);
        if is_full && self.volume.remove(FILE).is_ok() && std::mem::take(&mut *held) {
            tracing::warn!("the disk is full: this peer takes no new data until there is room");
        }
    }

    /// Takes the space again, once there is plenty.
    pub fn restore(&self) -> io::Result<()> {
        let mut held = self.held.lock();
        if !*held && self.volume.free_bytes()? >= Self::HEADROOM_BYTES {
            let file = self.volume.create(FILE)?;
            // Zeroes would take no space on a file system that compresses.
            let mut noise = blake3::Hasher::new().finalize_xof();
            let mut block = vec![0; BYTES / 64];
            for offset in (0..BYTES).step_by(block.len()) {
                noise.fill(&mut block);
                file.write(offset as u64, &block)?;
            }
            *held = true;
        }
        Ok(())
    }
}
