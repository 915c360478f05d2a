//! Requests about uploads that arrive in pieces.

use std::pin::pin;
use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{AbortUpload, BeginUpload, FinishUpload, Within};
use strew_protocol::calls::leader::{Gathered, Pieces, Uploads};
use strew_protocol::command::{Command, Rejection};
use strew_protocol::report::{ObjectInfo, PieceInfo, PiecePage, UploadInfo};
use strew_protocol::{BucketName, Manifest, ObjectName, PeerId, Result, SealedPieces, UploadName};

use super::Operations;
use crate::catalog::rejected;
use crate::catalog::state::describe_upload;
use crate::tasks::Deadline;

impl Operations {
    pub(super) async fn begin_upload(
        self: Arc<Self>,
        _: PeerId,
        call: Within<BeginUpload>,
    ) -> Result<UploadInfo, Fault> {
        if call.request.put.seal.is_some() {
            // An older peer would finish it as a plain object, whose ciphertext would pass for its bytes.
            let deadline = Deadline::after(call.timeout);
            let home = self.writer.home_for(&call.request.put, deadline).await?;
            self.check_upgraded("an encrypted upload", &[&home], deadline).await?;
        }
        Ok(self.writer.begin_upload(call.request.put, call.timeout).await?)
    }

    pub(super) async fn uploads(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Uploads>,
    ) -> Result<Vec<UploadInfo>, Fault> {
        Ok(self.ask_home(&call.request.bucket, &call).await?)
    }

    pub(super) async fn pieces(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Pieces>,
    ) -> Result<PiecePage, Fault> {
        let Gathered { upload, pieces, more } =
            self.ask_home(&call.request.upload.object.bucket, &call).await?;
        let describe = |(number, Manifest { header, .. }): (u16, Manifest)| PieceInfo {
            number,
            size: header.seal.map_or(header.size, |_| SealedPieces::plain_size(header.size)),
            parts: header.parts,
            version: header.version,
            modified_ms: header.time_ms,
            etag: header.etag(),
            attributes: header.attributes,
        };
        let upload = describe_upload(call.request.upload, upload.header);
        Ok(PiecePage { upload, pieces: pieces.into_iter().map(describe).collect(), more })
    }

    pub(super) async fn finish_upload(
        self: Arc<Self>,
        _: PeerId,
        call: Within<FinishUpload>,
    ) -> Result<ObjectInfo, Fault> {
        let (name, deadline) = (call.request.upload.object.clone(), Deadline::after(call.timeout));
        let finishing = self.writer.finish_upload(call.request, call.timeout);
        Ok(self.outbox.overtake(&name, deadline, pin!(finishing)).await?)
    }

    pub(super) async fn abort_upload(
        self: Arc<Self>,
        _: PeerId,
        call: Within<AbortUpload>,
    ) -> Result<(), Fault> {
        Ok(self.abort(call.request.upload, Deadline::after(call.timeout)).await?)
    }

    pub(super) async fn abort_all_uploads(
        &self,
        bucket: &BucketName,
        deadline: Deadline,
    ) -> Result<()> {
        let zone = self.catalogs.home(bucket, deadline).await?;
        let first = Uploads { bucket: bucket.clone(), prefix: String::new(), after: None };
        loop {
            let open = self.catalogs.ask(&zone, &first, deadline).await?;
            if open.is_empty() {
                return Ok(());
            }
            for UploadInfo { key, id, .. } in open {
                self.abort(
                    UploadName { object: ObjectName { bucket: bucket.clone(), key }, id },
                    deadline,
                )
                .await?;
            }
        }
    }

    async fn abort(&self, upload: UploadName, deadline: Deadline) -> Result<()> {
        let zone = self.catalogs.home(&upload.object.bucket, deadline).await?;
        match self.catalogs.change(&zone, Command::AbortUpload(upload.clone()), deadline).await? {
            Ok(_) => Ok(()),
            Err(Rejection::NoUpload) => Err(upload.missing()),
            Err(rejection) => Err(rejected(&rejection)),
        }
    }
}
