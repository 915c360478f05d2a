//! A member that sends too much, and idle connections. The benchmarks use this too.

use futures::AsyncWriteExt;
use strew_protocol::admission::Pass;
use strew_protocol::calls::Call;
use strew_protocol::calls::leader::Settle;
use strew_protocol::calls::peer::Ping;
use strew_protocol::frame::Head;
use strew_protocol::{Signed, limits};
use tokio::io::AsyncWriteExt as _;
use tokio::net::TcpStream;

use crate::wire::Impostor;

/// Connections to a gateway, of which every other one has begun a request and stalled.
pub async fn idle_connections(url: &str, count: usize) -> std::io::Result<Vec<TcpStream>> {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )?;
    let mut open = Vec::new();
    for number in 0..count {
        let mut stream = TcpStream::connect(url.trim_start_matches("http://")).await?;
        if number % 2 == 0 {
            stream.write_all(b"GET / HTTP/1.1\r\n").await?;
        }
        open.push(stream);
    }
    Ok(open)
}

/// One connection of each kind of excess. Gives what the peer said to the frames that were too large.
pub async fn round(member: &Impostor, pass: &Signed<Pass>, address: &str) -> Vec<String> {
    let streams = async |count| {
        member.greet(address, Some(pass.clone())).await.0.streams("/strew/calls/1", count).await
    };
    let head = |message_bytes| {
        Head {
            id: 1,
            method: Settle::METHOD,
            message_bytes,
            payload_bytes: limits::MAX_PAYLOAD_BYTES,
        }
        .encode()
    };
    let sizes = [
        u32::MAX as usize,
        limits::MAX_LIMITED_MESSAGE_BYTES + 1,
        limits::MAX_LIMITED_MESSAGE_BYTES,
    ];
    let (junk, mut refusals) =
        (vec![0x81; limits::MAX_LIMITED_MESSAGE_BYTES + limits::MAX_PAYLOAD_BYTES], Vec::new());
    for (mut calls, size) in
        streams(12).await.unwrap_or_default().into_iter().zip(sizes.into_iter().cycle())
    {
        let stream = &mut calls.0;
        drop(stream.write_all(&head(size)).await);
        if size == sizes[2] {
            drop(stream.write_all(&junk).await);
        }
        refusals.extend(
            calls.reply::<()>().await.ok().and_then(Result::err).map(|fault| fault.to_string()),
        );
    }
    let mut many = streams(200).await.unwrap_or_default();
    if let Some(last) = many.last_mut()
        && last.call(&Ping {}).await.is_ok()
    {
        return refusals;
    }
    refusals.push("too many streams".into());
    refusals
}
