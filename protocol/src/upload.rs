//! Uploads that arrive in pieces, in any order and through any peers.
//!
//! Each piece is an object in a hidden staging bucket, so it is placed, scrubbed and repaired like
//! any other. Finishing the upload hands the pieces' groups to the whole object, and moves no bytes.

use serde::{Deserialize, Serialize};

use crate::{Error, Header, Key, Layout, ObjectName, UploadId};

/// An upload, and the object that it will make.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct UploadName {
    pub object: ObjectName,
    pub id: UploadId,
}

impl UploadName {
    /// Where a piece is kept.
    pub fn piece(&self, number: u16) -> ObjectName {
        ObjectName { bucket: self.object.bucket.annex(), key: Key::of_piece(self.id, number) }
    }

    /// The number of a piece, if it is one of this upload's.
    pub fn number_of(&self, piece: &ObjectName) -> Option<u16> {
        let number = piece.key.as_str().split_once('/')?.1.parse().ok()?;
        (number > 0 && self.piece(number) == *piece).then_some(number)
    }

    /// What a caller is told once it is finished, aborted or expired.
    pub fn missing(&self) -> Error {
        Error::not_found(format!("there is no upload {} of {}", self.id, self.object))
            .note("it was finished or aborted, or it has expired")
    }
}

/// What the catalog keeps of an open upload.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OpenUpload {
    /// The metadata and the policy of the object to come. Its times and its TTL are the upload's own.
    pub header: Header,
    /// Pieces share these holders while they can, so that a long object is no less safe.
    pub layout: Layout,
    /// What the manifests of its pieces weigh.
    #[serde(default)]
    pub weight: usize,
}
