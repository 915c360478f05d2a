//! Writes an object in pieces, which may come through different peers and outlive their restarts.

use std::collections::BTreeMap;
use std::time::Duration;

use strew_protocol::calls::control::{FinishUpload, Put};
use strew_protocol::calls::leader::{Gathered, Pieces};
use strew_protocol::command::{Command, Condition, Rejection};
use strew_protocol::limits::MAX_PIECES;
use strew_protocol::report::{ObjectInfo, UploadInfo};
use strew_protocol::{
    Ack, Error, Header, Layout, Manifest, Name, OpenUpload, Policy, Result, SealedPieces, UploadId,
    UploadName,
};

use super::draft::check_size;
use super::{Writer, refused_write};
use crate::catalog::state::describe_upload;
use crate::tasks::Deadline;

/// What S3 clients mostly send. The layout is chosen before any piece has come.
const USUAL_PIECE_BYTES: u64 = 8 << 20;

impl Writer {
    pub async fn begin_upload(&self, put: Put, timeout: Duration) -> Result<UploadInfo> {
        let (catalogs, deadline) = (&self.reader.catalogs, Deadline::after(timeout));
        let zone = self.home_for(&put, deadline).await?;
        let (put, write) = (Put { ack: Ack::Target, ..put }, catalogs.open_write(deadline).await?);
        let mut draft = self.draft(&put, &zone, &write, (None, None), timeout);
        let mut layout = draft.placer.place(USUAL_PIECE_BYTES, None, deadline).await?;
        layout.shares.retain(|share| !draft.placer.extras.contains(share));
        let upload = Box::new(OpenUpload { header: draft.header.clone(), layout, weight: 0 });
        let begin = Command::BeginUpload { name: put.name.clone(), upload };
        let outcome = catalogs.commit(&zone, &write, draft.placer.epoch(), begin, deadline).await?;
        let applied =
            outcome.map_err(|rejection| refused_write(&put.name, Condition::Always, &rejection))?;
        let name = UploadName { object: put.name.clone(), id: UploadId(applied.version.0) };
        Ok(describe_upload(name, Header { time_ms: applied.time_ms, ..draft.header }))
    }

    /// If `put` is a piece, gives it the piece's name and its upload's policy.
    pub(super) async fn turn_into_piece(
        &self,
        put: &mut Put,
        zone: &Name,
        deadline: Deadline,
    ) -> Result<Option<(UploadName, Layout)>> {
        let Some((id, number)) = put.piece else { return Ok(None) };
        if !(1..=MAX_PIECES).contains(&number) {
            return Err(Error::invalid(format!("pieces are numbered from 1 to {MAX_PIECES}")));
        }
        let upload = UploadName { object: put.name.clone(), id };
        let asked = Pieces { upload: upload.clone(), after: 0, limit: 0 };
        let OpenUpload { header, layout, .. } =
            self.reader.catalogs.ask(zone, &asked, deadline).await?.upload;
        if put.seal != header.seal {
            return Err(Error::refused(
                "an upload's pieces must be encrypted just as it was begun",
            )
            .note("give each the upload's key, if it had one, and otherwise none"));
        }
        (put.name, put.policy, put.strategy) =
            (upload.piece(number), header.policy, header.strategy);
        (put.ack, put.ttl_ms) = (Ack::Target, None);
        Ok(Some((upload, layout)))
    }

    /// Bytes move only if a stated policy is no longer met, as when a holder was lost meanwhile.
    pub async fn finish_upload(&self, call: FinishUpload, timeout: Duration) -> Result<ObjectInfo> {
        let FinishUpload { upload, pieces, attributes, condition } = call;
        let (catalogs, deadline) = (&self.reader.catalogs, Deadline::after(timeout));
        let zone = catalogs.existing_home(&upload.object.bucket, deadline).await?;
        loop {
            let (header, mut stored) = self.gather(&upload, &zone, deadline).await?;
            if header.seal.is_some() && !pieces.is_sorted() {
                return Err(Error::invalid("encrypted pieces must be joined in order of number"));
            }
            let sizes =
                pieces.iter().filter_map(|(number, _)| Some(stored.get(number)?.header.size));
            let sealed = header.seal.map(|_| SealedPieces::of_stored(sizes).to_string());
            let sealed = sealed.map(|sizes| (SealedPieces::ATTRIBUTE.to_owned(), sizes));
            let put = Put {
                attributes: header
                    .attributes
                    .and((*attributes).clone().into_iter().chain(sealed))?,
                seal: header.seal,
                policy: header.policy,
                strategy: header.strategy,
                meta: header.meta,
                location: header.location,
                ..Put::of(upload.object.clone())
            };
            let write = catalogs.open_write(deadline).await?;
            let mut draft = self.draft(&put, &zone, &write, (None, None), timeout);
            for (number, version) in &pieces {
                let piece = stored.remove(number).filter(|piece| piece.header.version == *version);
                let piece = piece.ok_or_else(|| {
                    Error::invalid(format!(
                        "piece {number} is missing, was replaced, or is named twice"
                    ))
                })?;
                draft.header.size += piece.header.size;
                draft.parts.extend(
                    piece
                        .parts
                        .into_iter()
                        .filter(|part| part.shape.size() > 0 || pieces.len() == 1),
                );
            }
            if draft.parts.is_empty() {
                return Err(Error::invalid("the upload has no pieces to finish with"));
            }
            draft.header.parts = draft.parts.len() as u32;
            check_size(
                &put.name,
                draft.header.size,
                draft.parts.iter().map(|part| part.groups.len()).sum(),
            )?;
            match draft.header.policy {
                Policy::Default => draft.placer.join_epoch(deadline).await?,
                _ => draft.complete().await?,
            }
            // Whatever repair the pieces were waiting for, the object now is.
            draft.placer.short = true;
            match self.commit(draft, &zone, condition, Some(upload.clone())).await? {
                Ok(info) => return Ok(info),
                Err(Rejection::NoUpload) => return Err(upload.missing()),
                Err(Rejection::PiecesChanged) if !deadline.left().is_zero() => {}
                Err(rejection) => return Err(refused_write(&put.name, condition, &rejection)),
            }
        }
    }

    async fn gather(
        &self,
        upload: &UploadName,
        zone: &Name,
        deadline: Deadline,
    ) -> Result<(Header, BTreeMap<u16, Manifest>)> {
        let mut all = BTreeMap::new();
        loop {
            let after = all.keys().next_back().copied().unwrap_or(0);
            let asked = Pieces { upload: upload.clone(), after, limit: MAX_PIECES };
            let Gathered { upload, pieces, more } =
                self.reader.catalogs.ask(zone, &asked, deadline).await?;
            all.extend(pieces);
            if !more {
                return Ok((upload.header, all));
            }
        }
    }
}
