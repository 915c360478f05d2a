//! Times a shaped link, with bytes that go through a peer's proxy and come straight back.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use strew_netsim::Peer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::Outcome;

const SAMPLES: usize = 5;
const PATIENCE: Duration = Duration::from_secs(10);

/// The median round trip between two peers that are attached to a network.
pub async fn between(from: &Peer, to: &Peer) -> Outcome<Duration> {
    tokio::time::timeout(PATIENCE, echo(from, to)).await.map_err(|_| "the link is not open")?
}

async fn echo(from: &Peer, to: &Peer) -> Outcome<Duration> {
    // A proxy picks the link by the address that it is asked for, whatever the port.
    let host: Ipv4Addr = option(to, "--listen=/ip4/")?.trim_end_matches("/tcp/0").parse()?;
    let listener = TcpListener::bind((host, 0)).await?;
    let mut near = TcpStream::connect(option(from, "--proxy=socks5://")?).await?;
    // This is SOCKS5's greeting with no password, and then its request to connect.
    near.write_all(&[5, 1, 0]).await?;
    near.read_exact(&mut [0; 2]).await?;
    let port = listener.local_addr()?.port().to_be_bytes();
    near.write_all(&[&[5, 1, 0, 1][..], &host.octets(), &port].concat()).await?;
    near.read_exact(&mut [0; 10]).await?;
    let (mut far, _) = listener.accept().await?;

    let mut times = Vec::new();
    for _ in 0..SAMPLES {
        let began = Instant::now();
        near.write_u8(0).await?;
        far.read_u8().await?;
        far.write_u8(0).await?;
        near.read_u8().await?;
        times.push(began.elapsed());
    }
    times.sort();
    Ok(times[SAMPLES / 2])
}

fn option<'a>(peer: &'a Peer, prefix: &str) -> Outcome<&'a str> {
    let value = peer.options.iter().find_map(|option| option.strip_prefix(prefix));
    Ok(value.ok_or_else(|| format!("{} is not attached to a network", peer.name))?)
}
