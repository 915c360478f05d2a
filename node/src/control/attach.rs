//! The program's end of the local socket.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use strew_protocol::calls::control::{Get, Opened, Put, Within};
use strew_protocol::frame::Frame;
use strew_protocol::report::ObjectInfo;
use strew_protocol::{Error, Result};

use super::socket::{Reader, Writer, next_bytes, send_bytes, split};
use super::{address, open_reply};
use crate::folder::{is_in_use, show};
use crate::net::request;
use crate::tasks::Deadline;
use crate::transfer::{ByteStream, Closing, Payload};

const KEPT_CONNECTIONS: usize = 32;
/// How long to wait for a peer that has not even locked its folder: a script may just have started it.
const STARTUP: Duration = Duration::from_secs(2);

type Connection = (Reader, Writer);

/// A way to the peer that runs on a folder. It keeps idle connections for later calls.
pub struct Attachment {
    folder: PathBuf,
    idle: Mutex<Vec<Connection>>,
}

impl Attachment {
    pub async fn new(folder: &Path, timeout: Duration) -> Result<Arc<Self>> {
        let attachment = Self { folder: folder.into(), idle: Mutex::default() };
        attachment.keep(attachment.connect(timeout).await?);
        Ok(Arc::new(attachment))
    }

    /// If the connection is cut, a call that `changes` something has an unknown outcome.
    pub async fn call(&self, frame: Frame, changes: bool, timeout: Duration) -> Result<Frame> {
        let (connection, reply) = self.exchange(frame, changes, timeout).await?;
        self.keep(connection);
        Ok(reply)
    }

    pub async fn put(&self, call: Within<Put>, payload: Payload) -> Result<ObjectInfo> {
        let (mut reader, mut writer) = self.connect(call.timeout).await?;
        let mut sent_all = false;
        let reply = {
            let sending = async {
                writer.write(&request(&call, Bytes::new()), true).await?;
                send_bytes(&mut writer, payload).await
            };
            // The peer may refuse before it has everything.
            let mut replying = std::pin::pin!(reader.frame());
            tokio::select! {
                biased;
                sent = sending => {
                    if let Ok(read) = sent {
                        read?;
                        sent_all = true;
                    }
                    replying.await
                }
                reply = &mut replying => reply,
            }
        };
        let info = open_reply::<Within<Put>>(&reply.map_err(|error| cut(error, sent_all))?)?;
        self.keep((reader, writer));
        Ok(info)
    }

    pub async fn get(self: &Arc<Self>, call: Within<Get>) -> Result<(Opened, ByteStream)> {
        let (connection, reply) =
            self.exchange(request(&call, Bytes::new()), false, call.timeout).await?;
        let opened = open_reply::<Within<Get>>(&reply)?;
        let pieces = futures::stream::try_unfold(
            (connection, self.clone()),
            |(mut connection, attachment)| async {
                let Some(piece) = next_bytes(&mut connection.0, &Closing::default()).await? else {
                    attachment.keep(connection);
                    return Ok(None);
                };
                Ok(Some((piece, (connection, attachment))))
            },
        );
        Ok((opened, pieces.boxed()))
    }

    async fn exchange(
        &self,
        frame: Frame,
        changes: bool,
        timeout: Duration,
    ) -> Result<(Connection, Frame)> {
        let (mut reader, mut writer) = self.connect(timeout).await?;
        writer.write(&frame, false).await.map_err(|error| cut(error, false))?;
        let reply = reader.frame().await.map_err(|error| cut(error, changes))?;
        Ok(((reader, writer), reply))
    }

    async fn connect(&self, timeout: Duration) -> Result<Connection> {
        let is_open = |(reader, _): &Connection| {
            reader
                .get_ref()
                .try_read(&mut [0])
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        if let Some(kept) = std::iter::from_fn(|| self.idle.lock().pop()).find(is_open) {
            return Ok(kept);
        }
        let (deadline, startup) = (Deadline::after(timeout), Deadline::after(STARTUP));
        loop {
            let error = match address::connect(&self.folder).await {
                Ok(stream) => return Ok(split(stream)),
                Err(error) => error,
            };
            if error.kind() == io::ErrorKind::PermissionDenied {
                let error = Error::refused(format!(
                    "the peer on {} belongs to another user",
                    show(&self.folder)
                ));
                return Err(error.note("run this as that user, or as root"));
            }
            let is_starting = is_in_use(&self.folder);
            if (!is_starting && startup.left().is_zero())
                || !deadline.pause(Duration::from_millis(25)).await
            {
                return Err(match is_starting {
                    true => Error::unavailable(format!(
                        "the peer on {} is not ready",
                        show(&self.folder)
                    ))
                    .note("it is starting, or waiting to join; its log says which"),
                    false => {
                        Error::unavailable(format!("no peer is running on {}", show(&self.folder)))
                            .note("start one with `strew run`, or name its folder with --dir")
                    }
                });
            }
        }
    }

    fn keep(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() < KEPT_CONNECTIONS {
            idle.push(connection);
        }
    }
}

fn cut(cause: io::Error, may_have_changed: bool) -> Error {
    let error = match may_have_changed {
        true => Error::outcome_unknown(&cause)
            .note("the change may have taken effect; look before trying again"),
        false => {
            Error::unavailable(&cause).note("nothing was changed; try again once it is running")
        }
    };
    error.context("the local peer stopped before it answered").with_source(cause)
}
