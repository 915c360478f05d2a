//! Holds an append-only peer to keys that are new.

use strew_protocol::calls::Fault;
use strew_protocol::command::{Command, Condition};
use strew_protocol::{BucketName, PeerId, UploadName, Usage};

use super::Service;
use super::state::{self, HOLDINGS, STATE, UPLOADS};
use crate::cluster::append_only;

impl Service {
    /// Refuses what would change or erase anything, and has the log refuse a key that is taken.
    pub(super) async fn hold_to_appending(
        &self,
        caller: PeerId,
        command: &mut Command,
    ) -> Result<(), Fault> {
        let put = match command {
            _ if !self.cluster.is_append_only(caller) => return Ok(()),
            Command::Put(put) => put,
            Command::AbortUpload(upload) => return self.check_own_upload(caller, upload).await,
            _ => return Ok(()),
        };
        if let Some(upload) = &put.upload {
            self.check_own_upload(caller, upload).await?;
        }
        let (name, write) = (put.name.clone(), put.manifest.header.write);
        let own = put.manifest.groups().filter(|group| group.id.write() == write);
        let own: Vec<_> = own.map(|group| (group.holder, group.id)).collect();
        let store = self.supervisor.leader()?.store.clone();
        let looking = store.glance(STATE, move |rows| {
            // A recovered catalog may have forgotten that the write is over, and let it be used again.
            let mut is_reused = false;
            for held in &own {
                is_reused |= rows.get(&HOLDINGS, held)?.is_some_and(|(owner, _)| owner != name);
            }
            Ok((state::usage(rows, &name.bucket.owner())?, is_reused))
        });
        let (usage, is_reused) = looking.await?;
        if is_reused {
            return Err(append_only(&put.name.bucket).into());
        }
        self.check_may_fill(caller, &put.name.bucket, &usage)?;
        match put.condition {
            _ if put.name.bucket.is_annex() => {}
            Condition::Version(_) => return Err(append_only(&put.name.bucket).into()),
            Condition::Always | Condition::Absent => put.condition = Condition::Absent,
        }
        Ok(())
    }

    pub(super) fn check_may_fill(
        &self,
        writer: PeerId,
        bucket: &BucketName,
        usage: &Usage,
    ) -> Result<(), Fault> {
        match self.cluster.is_append_only(writer) {
            true => Ok(usage.check_append(bucket, self.cluster.safeguards().versioning(bucket))?),
            false => Ok(()),
        }
    }

    /// One that is no longer open passes, so that a retry gets its first outcome. Ids never repeat.
    async fn check_own_upload(&self, caller: PeerId, upload: &UploadName) -> Result<(), Fault> {
        let manager = self.confirmed_leader().await?;
        let name = upload.clone();
        let given_out = manager.apply_watch.totals().version;
        let open = manager.read(move |rows| rows.get(&UPLOADS, &name)).await?;
        match open.map_or(upload.id.0 <= given_out.0, |open| open.header.write.peer == caller) {
            true => Ok(()),
            false => Err(append_only(&upload.object.bucket).into()),
        }
    }
}
