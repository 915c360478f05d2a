//! Uploads that are open, and how their pieces become an object.

use std::collections::HashSet;

use strew_protocol::calls::holder::Event;
use strew_protocol::calls::leader::{Gathered, Pieces, Uploads};
use strew_protocol::command::{Applied, Rejection};
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_PIECES, MAX_UPLOAD_WEIGHT};
use strew_protocol::report::UploadInfo;
use strew_protocol::{
    BucketName, Header, Level, Manifest, ObjectName, OpenUpload, UploadId, UploadName,
};

use super::objects::{groups, held};
use super::{Machine, OBJECTS, UPLOADS, UPLOADS_DUE, Verdict, manifest};
use crate::storage::{Readable, Rows, StoreResult};

/// A page of pieces ends once it has this many groups.
const GROUPS_PER_PAGE: usize = 4096;

type Piece = (ObjectName, Manifest);

impl Machine<'_> {
    pub(super) fn begin_upload(
        &mut self,
        object: &ObjectName,
        upload: &OpenUpload,
        now: Applied,
    ) -> Verdict {
        if object.bucket.is_hidden() {
            return Ok(Err(Rejection::Malformed));
        }
        let name = UploadName { object: object.clone(), id: UploadId(now.version.0) };
        let header = Header {
            time_ms: now.time_ms,
            born_ms: self.totals.clock.age_ms,
            ..upload.header.clone()
        };
        self.rows.set(&UPLOADS_DUE, &(due_ms(&header), name.clone()), true)?;
        self.rows
            .put(&UPLOADS, &name, &OpenUpload { header, layout: upload.layout.clone(), weight: 0 })
            .map(Ok)
    }

    pub(super) fn abort_upload(&mut self, upload: &UploadName) -> Verdict {
        if !self.close_upload(upload)? {
            return Ok(Err(Rejection::NoUpload));
        }
        for (name, piece) in self.all_pieces(upload)? {
            let now = self.next_version();
            self.supersede(&name, &piece, now)?;
        }
        Ok(Ok(()))
    }

    /// The pieces whose groups a put may take: all of its upload's, if it finishes one.
    pub(super) fn pieces_for(
        &self,
        name: &ObjectName,
        upload: Option<&UploadName>,
    ) -> StoreResult<Result<Vec<Piece>, Rejection>> {
        Ok(match upload {
            None if !name.bucket.is_annex() => Ok(Vec::new()),
            Some(upload) if !self.rows.has(&UPLOADS, upload)? => Err(Rejection::NoUpload),
            Some(upload) if upload.object == *name => Ok(self.all_pieces(upload)?),
            Some(upload) if upload.number_of(name).is_some_and(|number| number <= MAX_PIECES) => {
                Ok(Vec::new())
            }
            _ => Err(Rejection::Malformed),
        })
    }

    /// A peer that knows of no encrypted uploads may join at any time, and would leave the seal out.
    pub(super) fn has_seal_of(
        &self,
        upload: Option<&UploadName>,
        put: &Header,
    ) -> StoreResult<bool> {
        let Some(upload) = upload.filter(|_| self.totals.level >= Level::VERSIONS) else {
            return Ok(true);
        };
        Ok(self.rows.get(&UPLOADS, upload)?.is_some_and(|open| open.header.seal == put.seal))
    }

    /// Counts a piece that replaces `old` against its upload.
    pub(super) fn weigh_piece(
        &mut self,
        name: &UploadName,
        old: Option<&Manifest>,
        new: &Manifest,
    ) -> Verdict {
        let Some(mut upload) = self.rows.get(&UPLOADS, name)? else {
            return Ok(Err(Rejection::NoUpload));
        };
        upload.weight =
            upload.weight.saturating_sub(old.map_or(0, Manifest::weight)) + new.weight();
        if upload.weight > MAX_UPLOAD_WEIGHT {
            return Ok(Err(Rejection::TooMany));
        }
        self.rows.put(&UPLOADS, name, &upload).map(Ok)
    }

    /// Frees the pieces' groups for `whole`, and lets go of those that it leaves out.
    pub(super) fn finish_upload(
        &mut self,
        upload: &UploadName,
        pieces: &[Piece],
        whole: &Manifest,
    ) -> StoreResult<()> {
        self.close_upload(upload)?;
        pieces.iter().try_for_each(|(name, piece)| self.remove(name, piece))?;
        let taken: HashSet<_> = groups(&whole.parts).map(|group| group.id).collect();
        let (kept, spare): (Vec<_>, Vec<_>) = pieces
            .iter()
            .flat_map(|(_, piece)| groups(&piece.parts))
            .map(held)
            .partition(|(_, id)| taken.contains(id));
        for (event, groups) in [(Event::Moved, spare), (Event::Relabelled, kept)] {
            let now = self.next_version();
            self.notify(&upload.object, event, groups.into_iter(), now)?;
        }
        Ok(())
    }

    /// Ends a bucket's uploads, or all, and lets no group go: a catalog that is lost may have finished them.
    pub fn forget_uploads(&mut self, bucket: Option<&BucketName>) -> StoreResult<()> {
        let open = bucket.map_or(UPLOADS.all(), |bucket| UPLOADS.under(bucket));
        let open = self.rows.keys(open, None)?.collect::<StoreResult<Vec<_>>>()?;
        for upload in open {
            self.close_upload(&upload)?;
            self.all_pieces(&upload)?
                .iter()
                .try_for_each(|(name, piece)| self.remove(name, piece))?;
        }
        Ok(())
    }

    /// Says whether it was open.
    fn close_upload(&mut self, name: &UploadName) -> StoreResult<bool> {
        let Some(upload) = self.rows.get(&UPLOADS, name)? else { return Ok(false) };
        self.rows.remove(&UPLOADS_DUE, &(due_ms(&upload.header), name.clone()))?;
        self.rows.remove(&UPLOADS, name)
    }

    fn all_pieces(&self, upload: &UploadName) -> StoreResult<Vec<Piece>> {
        pieces_after(&self.rows, upload, 0)?.collect()
    }
}

/// The first upload whose time is up.
pub fn expired_upload(rows: &Rows<impl Readable>, age_ms: u64) -> StoreResult<Option<UploadName>> {
    Ok(rows.keys_between(&UPLOADS_DUE, &0_u64, &age_ms)?.next().transpose()?.map(|(_, name)| name))
}

pub fn uploads(rows: &Rows<impl Readable>, call: &Uploads) -> StoreResult<Vec<UploadInfo>> {
    let after = call.after.clone().map(|(key, id)| UploadName {
        object: ObjectName { bucket: call.bucket.clone(), key },
        id,
    });
    let open = rows.scan(UPLOADS.under(&call.bucket).and_text(&call.prefix), after.as_ref())?;
    open.take(MAX_BATCH_GROUPS)
        .map(|row| row.map(|(name, upload)| describe_upload(name, upload.header)))
        .collect()
}

/// `None` if the upload is not open.
pub fn pieces(rows: &Rows<impl Readable>, call: &Pieces) -> StoreResult<Option<Gathered>> {
    let Some(upload) = rows.get(&UPLOADS, &call.upload)? else { return Ok(None) };
    let (mut page, mut weight) = (Gathered { upload, pieces: Vec::new(), more: false }, 0);
    for piece in pieces_after(rows, &call.upload, call.after)? {
        if page.pieces.len() >= call.limit.into() || weight >= GROUPS_PER_PAGE {
            page.more = true;
            break;
        }
        let (name, piece) = piece?;
        weight += groups(&piece.parts).count();
        page.pieces.extend(call.upload.number_of(&name).map(|number| (number, piece)));
    }
    Ok(Some(page))
}

pub fn describe_upload(name: UploadName, header: Header) -> UploadInfo {
    UploadInfo {
        key: name.object.key,
        id: name.id,
        began_ms: header.time_ms,
        attributes: header.attributes,
    }
}

fn pieces_after<'a, T: Readable>(
    rows: &'a Rows<T>,
    upload: &UploadName,
    after: u16,
) -> StoreResult<impl Iterator<Item = StoreResult<Piece>> + use<'a, T>> {
    let last = upload.piece(after);
    let names =
        rows.keys(OBJECTS.under(&last.bucket).and_text(&upload.id.to_string()), Some(&last))?;
    let read = |name: StoreResult<ObjectName>| {
        let name = name?;
        Ok(manifest(rows, &name)?.map(|piece| (name, piece)))
    };
    Ok(names.map(read).filter_map(Result::transpose))
}

fn due_ms(header: &Header) -> u64 {
    header.born_ms.saturating_add(header.ttl_ms.unwrap_or(u64::MAX))
}
