//! The local socket, which only the folder's owner can use.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use strew_protocol::calls::control::{Chunk, Get, Put, Within};
use strew_protocol::calls::{Call, Fault};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::frame::Frame;
use strew_protocol::limits::KIB;
use strew_protocol::{Error, Result};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, Semaphore};

use super::{Listener, Operations};
use crate::net::{FrameReader, FrameWriter, reply};
use crate::tasks::Tasks;
use crate::transfer::{Closing, Payload};

/// Further programs wait their turn.
const MAX_CONNECTIONS: usize = 256;
const CHUNK_BYTES: usize = 1024 * KIB;

pub type Reader = FrameReader<OwnedReadHalf>;
pub type Writer = FrameWriter<OwnedWriteHalf>;

pub async fn serve(listener: Listener, operations: Arc<Operations>, tasks: Tasks) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((mut stream, _)) = listener.socket.accept().await else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (callers, operations) = (listener.callers, operations.clone());
        tasks.spawn(async move {
            if callers.admit(&mut stream).await {
                drop(converse(stream, &operations).await);
            }
            drop(place);
        });
    }
}

pub fn split(stream: UnixStream) -> (Reader, Writer) {
    let (reader, writer) = stream.into_split();
    (FrameReader::new(reader), FrameWriter::new(writer))
}

async fn converse(stream: UnixStream, operations: &Operations) -> io::Result<()> {
    let (reader, mut writer) = split(stream);
    let reader = Arc::new(Mutex::new(reader));
    loop {
        let frame = match reader.lock().await.frame().await {
            Ok(frame) => frame,
            Err(error) => {
                let refusal = Error::invalid(&error)
                    .context("the frame could not be read")
                    .note("use the `strew` command or library");
                return writer.write(&reply::<()>(Err(refusal.into())), false).await;
            }
        };
        match frame.method {
            <Within<Put>>::METHOD => {
                let stored =
                    async { operations.put(parse(&frame)?, receive_bytes(reader.clone())).await }
                        .await;
                writer.write(&answer(&stored), false).await?;
                // After a failure, the rest of the object may still be on its way.
                stored.map_err(io::Error::from)?;
            }
            <Within<Get>>::METHOD => match async { operations.get(parse(&frame)?).await }.await {
                Ok((opened, bytes)) => {
                    writer.write(&answer(&Ok(opened)), true).await?;
                    drop(send_bytes(&mut writer, bytes.into()).await?);
                }
                Err(error) => writer.write(&answer::<()>(&Err(error)), false).await?,
            },
            _ => writer.write(&operations.call(frame).await, false).await?,
        }
    }
}

fn parse<C: Call>(frame: &Frame) -> Result<C> {
    decode(&frame.message).map_err(Error::invalid_from)
}

fn answer<R: serde::Serialize>(result: &Result<R>) -> Frame {
    reply(
        result
            .as_ref()
            .map(|value| (value, Bytes::new()))
            .map_err(|error| Fault::Failed(error.clone())),
    )
}

/// Sends a stream as chunks. The inner error is the stream's own, which the other end was told of.
pub async fn send_bytes(
    writer: &mut Writer,
    Payload { mut bytes, closing }: Payload,
) -> io::Result<Result<()>> {
    let chunk =
        |chunk: &Chunk, payload| Frame { message: encode(chunk), payload, ..Frame::default() };
    loop {
        let next = match futures::poll!(bytes.try_next()) {
            std::task::Poll::Ready(next) => next,
            std::task::Poll::Pending => {
                writer.flush().await?;
                bytes.try_next().await
            }
        };
        match next {
            Ok(Some(mut piece)) => {
                while !piece.is_empty() {
                    writer
                        .write(
                            &chunk(&Chunk::Bytes, piece.split_to(piece.len().min(CHUNK_BYTES))),
                            true,
                        )
                        .await?;
                }
            }
            Ok(None) => {
                if let Some(attributes) = closing.0.get() {
                    writer
                        .write(&chunk(&Chunk::Attributes(attributes.clone()), Bytes::new()), true)
                        .await?;
                }
                return writer.write(&chunk(&Chunk::End, Bytes::new()), false).await.map(Ok);
            }
            Err(error) => {
                return writer
                    .write(&chunk(&Chunk::Failed(error.clone()), Bytes::new()), false)
                    .await
                    .map(|()| Err(error));
            }
        }
    }
}

/// The next bytes of a stream that [`send_bytes`] is sending, or `None` at its end.
pub async fn next_bytes(reader: &mut Reader, closing: &Closing) -> Result<Option<Bytes>> {
    let cut = |error| {
        Error::unavailable_from(error)
            .context("the connection to the local peer was cut partway")
            .note("try again")
    };
    let frame = reader.frame().await.map_err(cut)?;
    match decode(&frame.message).map_err(Error::invalid_from)? {
        Chunk::Bytes => Ok(Some(frame.payload)),
        Chunk::Attributes(attributes) => {
            drop(closing.0.set(attributes));
            Ok(Some(Bytes::new()))
        }
        Chunk::End => Ok(None),
        Chunk::Failed(error) => Err(error),
    }
}

fn receive_bytes(reader: Arc<Mutex<Reader>>) -> Payload {
    let closing = Closing::default();
    let chunks =
        futures::stream::try_unfold((reader, closing.clone()), |(reader, closing)| async {
            let chunk = next_bytes(&mut *reader.lock().await, &closing).await?;
            Ok(chunk.map(|chunk| (chunk, (reader, closing))))
        });
    Payload { bytes: chunks.boxed(), closing }
}
