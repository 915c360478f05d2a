//! What a peer tells systemd.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net;

use tokio::net::UnixDatagram;

use crate::support::{Fleet, PATIENCE, until};

async fn next_state(socket: &UnixDatagram) -> String {
    let mut bytes = [0; 64];
    let count = tokio::time::timeout(PATIENCE, socket.recv(&mut bytes)).await.unwrap().unwrap();
    String::from_utf8_lossy(&bytes[..count]).into()
}

#[tokio::test]
async fn a_joiner_is_ready_only_once_it_has_joined() {
    let mut fleet = Fleet::of(1).await;
    let invite = fleet.strew(0, "invite").await.text();
    fleet.peers[0].stop().await.unwrap();
    let manager = UnixDatagram::bind(fleet.path("notify")).unwrap();
    let mut joiner = fleet.prepare("p1", &[] as &[&str]);
    joiner.environment.push(("NOTIFY_SOCKET".into(), fleet.path("notify").into()));
    joiner.join(&invite).unwrap();
    until("it waits", || joiner.log_text().contains("waiting for the cluster")).await;
    assert_eq!(manager.try_recv(&mut [0; 64]).unwrap_err().kind(), ErrorKind::WouldBlock);

    fleet.peers[0].start().await.unwrap();
    assert_eq!(next_state(&manager).await, "READY=1");
    assert!(joiner.folder.join("control.sock").exists());
}

#[tokio::test]
async fn a_peer_says_that_it_is_stopping() {
    let mut fleet = Fleet::of(1).await;
    let name = format!("strew-test-{}", rand::random::<u64>());
    let address = net::SocketAddr::from_abstract_name(&name).unwrap();
    let manager = net::UnixDatagram::bind_addr(&address).unwrap();
    manager.set_nonblocking(true).unwrap();
    let manager = UnixDatagram::from_std(manager).unwrap();
    fleet.peers[0].environment.push(("NOTIFY_SOCKET".into(), format!("@{name}").into()));
    fleet.peers[0].start().await.unwrap();
    assert_eq!(next_state(&manager).await, "READY=1");
    fleet.peers[0].stop().await.unwrap();
    assert_eq!(next_state(&manager).await, "STOPPING=1");
}
