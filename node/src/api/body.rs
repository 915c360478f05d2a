use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use strew_protocol::limits::MIB;
use strew_protocol::{Error, Result};
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;

use crate::folder::show;
use crate::tasks::blocking;
use crate::transfer::{ByteStream, Closing};

/// The bytes to put. Strings, vectors and slices convert into it; large objects should stream.
pub struct Body {
    pub(super) bytes: ByteStream,
    pub(super) size: Option<u64>,
    pub(super) closing: Closing,
}

impl Body {
    /// Streams a file.
    pub async fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let name = show(&path);
        let unreadable = move |error: io::Error| {
            let kind = if error.kind() == io::ErrorKind::NotFound {
                crate::ErrorKind::NotFound
            } else {
                crate::ErrorKind::Other
            };
            Error::new(kind, format!("cannot read {name}: {error}"))
        };
        let opening = blocking(move || {
            std::fs::File::open(path).and_then(|file| Ok((file.metadata()?, file)))
        });
        let (metadata, file) = opening.await.map_err(&unreadable)?;
        let expected = metadata.len();
        let chunks = futures::stream::try_unfold(Some(file), move |file| {
            blocking(move || {
                let Some(file) = file else { return Ok(None) };
                let mut chunk = Vec::with_capacity(expected.min(MIB as u64) as usize);
                (&file).take(MIB as u64).read_to_end(&mut chunk)?;
                let more = (chunk.len() == MIB).then_some(file);
                Ok(Some((Bytes::from(chunk), more)))
            })
        });
        // Pipes and the files of /proc claim to be empty.
        Ok(Self {
            bytes: chunks.map_err(unreadable).boxed(),
            size: (expected > 0).then_some(expected),
            closing: Closing::default(),
        })
    }

    /// Streams whatever `reader` gives until it ends.
    pub fn from_reader(reader: impl AsyncRead + Send + 'static) -> Self {
        Self::from_stream(ReaderStream::with_capacity(reader, MIB / 4))
    }

    /// Streams chunks. If one is an error, nothing is stored.
    pub fn from_stream<E: Into<Error> + 'static>(
        chunks: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    ) -> Self {
        Self { bytes: chunks.map_err(Into::into).boxed(), size: None, closing: Closing::default() }
    }

    /// Says how long a stream is expected to be, so that a cluster without the room refuses at once.
    #[must_use]
    pub fn with_size(self, size: u64) -> Self {
        Self { size: Some(size), ..self }
    }

    /// Calls `close` after the last byte. What it gives is added to the object's attributes, as a
    /// checksum might be; if it fails, nothing is stored.
    #[must_use]
    pub fn closing_with(
        self,
        close: impl FnOnce() -> Result<BTreeMap<String, String>> + Send + 'static,
    ) -> Self {
        let closing = self.closing.clone();
        let last = futures::stream::once(async move {
            drop(closing.0.set(close()?.try_into()?));
            Ok(Bytes::new())
        });
        Self { bytes: self.bytes.chain(last).boxed(), ..self }
    }

    /// The expected length, if it is known.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// Calls `watch` with each chunk as it is taken, as for a progress bar.
    #[must_use]
    pub fn inspect(self, mut watch: impl FnMut(&[u8]) + Send + 'static) -> Self {
        Self { bytes: self.bytes.inspect_ok(move |chunk| watch(chunk)).boxed(), ..self }
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self {
            size: Some(bytes.len() as u64),
            bytes: futures::stream::iter([Ok(bytes)]).boxed(),
            closing: Closing::default(),
        }
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl<T: AsRef<[u8]> + ?Sized> From<&T> for Body {
    fn from(bytes: &T) -> Self {
        Bytes::copy_from_slice(bytes.as_ref()).into()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").field("size", &self.size).finish_non_exhaustive()
    }
}
