//! Objects that are written in pieces.

use std::collections::BTreeMap;

use futures::FutureExt;
use futures::future::BoxFuture;
use strew_protocol::calls::control::{AbortUpload, FinishUpload};
use strew_protocol::calls::leader::Pieces;
use strew_protocol::command::Condition;
use strew_protocol::report::{ObjectInfo, PieceInfo, PiecePage};
use strew_protocol::{Result, SealedPieces, UploadName, Version};

use super::{Body, Client, EncryptionKey, PutRequest, cipher, piece_cipher};

/// A handle on an upload that [`PutRequest::in_pieces`] began. The catalog keeps it, so any peer
/// can add to it, and it outlives restarts.
#[derive(Debug, Clone)]
pub struct Upload {
    pub(super) client: Client,
    pub(super) name: UploadName,
    pub(super) key: Option<EncryptionKey>,
}

impl Upload {
    /// Stores a piece, in place of any with this number. They go from 1 to 10,000.
    ///
    /// If the upload was begun with a key, this handle must have it too. Finishing needs none.
    pub async fn put(&self, number: u16, body: impl Into<Body>) -> Result<ObjectInfo> {
        let (name, mut body, mut seal) = (&self.name.object, body.into(), None);
        if let Some(key) = &self.key {
            seal = piece_cipher::seal_in(&self.pieces(0, 0).await?.upload.attributes);
            if let Some(key) = cipher::unlock(Some(key), seal, name)? {
                body = body.encrypted(|plain| piece_cipher::encrypt(key, name, number, plain));
            }
        }
        let put = PutRequest::new(self.client.clone(), Ok(name.clone()), body, None);
        let mut info = put.piece(self.name.id, number, seal).await?;
        if seal.is_some() {
            info.size = SealedPieces::plain_size(info.parts.iter().map(|part| part.size).sum());
        }
        Ok(info)
    }

    /// The upload, and at most `limit` of its pieces whose numbers are above `after`.
    pub async fn pieces(&self, after: u16, limit: u16) -> Result<PiecePage> {
        let ask =
            |after, limit| self.client.ask(Pieces { upload: self.name.clone(), after, limit });
        let mut page = ask(after, limit).await?;
        // One answer is bounded by its groups too.
        while let Some(last) =
            page.pieces.last().filter(|_| page.more && page.pieces.len() < limit.into())
        {
            let listed = u16::try_from(page.pieces.len()).unwrap_or(limit);
            let next = ask(last.number, limit - listed).await?;
            page.more = next.more;
            page.pieces.extend(next.pieces);
        }
        Ok(page)
    }

    /// Makes the object out of these pieces, in this order, and drops the others. Await the result.
    pub fn finish<'a>(&self, pieces: impl IntoIterator<Item = &'a PieceInfo>) -> FinishRequest {
        let pieces = pieces.into_iter().map(|piece| (piece.number, piece.version)).collect();
        FinishRequest {
            upload: self.clone(),
            pieces,
            attributes: BTreeMap::new(),
            condition: Condition::Always,
        }
    }

    /// Drops the upload and its pieces.
    pub async fn abort(&self) -> Result<()> {
        self.client.change(AbortUpload { upload: self.name.clone() }).await
    }
}

/// See [`Upload::finish`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct FinishRequest {
    upload: Upload,
    pieces: Vec<(u16, Version)>,
    attributes: BTreeMap<String, String>,
    condition: Condition,
}
awaitable!(FinishRequest => ObjectInfo);

impl FinishRequest {
    /// Adds to the attributes that the upload began with.
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    /// Writes only if the object is at this version.
    pub fn if_version(self, version: impl Into<Version>) -> Self {
        Self { condition: Condition::Version(version.into()), ..self }
    }

    /// Writes only if there is no such object.
    pub fn if_absent(self) -> Self {
        Self { condition: Condition::Absent, ..self }
    }

    async fn send(self) -> Result<ObjectInfo> {
        let Self { upload: Upload { client, name, .. }, pieces, attributes, condition } = self;
        client
            .change(FinishUpload {
                upload: name,
                pieces,
                attributes: attributes.try_into()?,
                condition,
            })
            .await
    }
}
