//! Just enough of NATS's text protocol to publish to JetStream and read its replies.

use std::net::SocketAddr;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::Outcome;

/// A connection to one server, subscribed to an inbox of its own.
pub struct Connection {
    stream: BufReader<TcpStream>,
    inbox: String,
    unsent: Vec<u8>,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Outcome<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let mut stream = BufReader::new(stream);
        // The server speaks first.
        stream.read_line(&mut String::new()).await?;
        let inbox = format!("_INBOX.{:x}", rand::random::<u64>());
        let unsent = format!("CONNECT {{\"verbose\":false}}\r\nSUB {inbox} 1\r\n").into_bytes();
        Ok(Self { stream, inbox, unsent })
    }

    /// Queues a message, which leaves when [`Self::reply`] next has to wait.
    pub fn publish(&mut self, subject: &str, body: &[u8]) {
        let head = format!("PUB {subject} {} {}\r\n", self.inbox, body.len());
        for bytes in [head.as_bytes(), body, b"\r\n"] {
            self.unsent.extend_from_slice(bytes);
        }
    }

    /// The next reply, unless it reports an error.
    pub async fn reply(&mut self) -> Outcome<Value> {
        loop {
            if self.stream.buffer().is_empty() {
                self.stream.write_all(&self.unsent).await?;
                self.unsent.clear();
            }
            let mut line = String::new();
            self.stream.read_line(&mut line).await?;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["MSG", .., length] => return self.body(length.parse()?).await,
                ["PING"] => self.unsent.extend_from_slice(b"PONG\r\n"),
                ["INFO", ..] => {}
                [] => return Err("NATS closed the connection".into()),
                _ => return Err(format!("NATS said {}", line.trim_end()).into()),
            }
        }
    }

    async fn body(&mut self, length: usize) -> Outcome<Value> {
        let mut body = vec![0; length + "\r\n".len()];
        self.stream.read_exact(&mut body).await?;
        let reply: Value = serde_json::from_slice(&body)?;
        match reply.get("error") {
            Some(error) => Err(format!("NATS answered {error}").into()),
            None => Ok(reply),
        }
    }
}
