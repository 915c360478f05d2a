//! Tells systemd how the peer is doing, as a unit of `Type=notify` expects.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// A manager that reads nothing must not hold the peer up for longer.
const PATIENCE: Duration = Duration::from_secs(5);

/// The peer has joined, and its sockets take connections. It may have no leader yet.
pub fn say_ready() {
    say("READY=1");
}

pub fn say_stopping() {
    say("STOPPING=1");
}

fn say(state: &str) {
    let Some(address) = std::env::var_os("NOTIFY_SOCKET").filter(|address| !address.is_empty())
    else {
        return;
    };
    if let Err(error) = send(&address, state) {
        tracing::warn!("cannot tell the service manager {state} at NOTIFY_SOCKET: {error}");
    }
}

fn send(address: &OsStr, state: &str) -> io::Result<()> {
    let address = match address.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(address)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.send_to_addr(state.as_bytes(), &address).map(drop)
}
