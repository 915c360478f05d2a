//! Non-members, and members that talk nonsense.

use futures::AsyncWriteExt;
use libp2p::identity::ed25519;
use strew_protocol::admission::{Pass, Rebuff};
use strew_protocol::calls::control::{ReportStatus, Within};
use strew_protocol::calls::leader::Lookup;
use strew_protocol::calls::{Call, Fault};
use strew_protocol::frame::Frame;
use strew_protocol::{Invite, Rights};
use tokio::io::AsyncReadExt;

use crate::support::{Fleet, PATIENCE, assert_reads, noise};
use crate::wire::{Impostor, sign, socket};

async fn fleet_with_a_secret() -> (Fleet, Invite, Lookup) {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "secret").await.unwrap();
    let invite = fleet.strew(0, "invite").await.text().parse().unwrap();
    (fleet, invite, Lookup { name: "data/x".parse().unwrap() })
}

#[tokio::test]
async fn a_stranger_gets_nothing() {
    let (fleet, invite, lookup) = fleet_with_a_secret().await;
    let (address, stranger, member) = (
        invite.addresses[0].as_str(),
        Impostor::new(invite.cluster),
        Impostor::new(invite.cluster),
    );
    let real_pass = member.join(&invite).await;
    let claim =
        Pass { key: stranger.key(), zone: "default".parse().unwrap(), rights: Rights::default() };
    let forged_pass = sign(&ed25519::Keypair::generate(), "strew 1 pass", &claim);

    for pass in [None, Some(forged_pass), Some(real_pass.clone())] {
        for protocol in ["/strew/calls/1", "/strew/index/1", "/meshsub/1.1.0"] {
            let (channel, answer) = stranger.greet(address, pass.clone()).await;
            assert!(pass.is_none() || answer == Err(Rebuff::Stranger), "{answer:?}");
            assert!(channel.streams(protocol, 1).await.is_err(), "{protocol} was opened");
        }
    }
    let mut plain = tokio::net::TcpStream::connect(socket(address)).await.unwrap();
    tokio::io::AsyncWriteExt::write_all(&mut plain, &noise(70_000, 0)).await.ok();
    let mut heard = Vec::new();
    drop(tokio::time::timeout(PATIENCE, plain.read_to_end(&mut heard)).await.unwrap());
    assert!(!String::from_utf8_lossy(&heard).contains("data"));

    // The very same steps do work for a member, so the refusals above were the gate's doing.
    let mut calls = member.greet(address, Some(real_pass)).await.0.calls().await.unwrap();
    assert_eq!(calls.call(&lookup).await.unwrap().unwrap().unwrap().manifest.header.size, 6);
    assert_reads(&fleet.data(0).await, "x", b"secret").await;
}

#[tokio::test]
async fn a_malformed_frame_gets_an_error_and_the_peer_goes_on() {
    let (fleet, invite, lookup) = fleet_with_a_secret().await;
    let member = Impostor::new(invite.cluster);
    let pass = member.join(&invite).await;
    let mut calls =
        member.greet(invite.addresses[0].as_str(), Some(pass)).await.0.calls().await.unwrap();

    for method in 0..100 {
        for message in
            [Vec::new(), noise(40, method.into()).into(), vec![0x81; 100_000], vec![0x9b; 9]]
        {
            calls.send(Frame { method, message, ..Frame::default() }).await.unwrap();
            let fault = calls.reply::<()>().await.unwrap().unwrap_err();
            assert!(
                fault == Fault::Unsupported || fault.to_string().contains("could not be read"),
                "{method}: {fault}"
            );
        }
    }
    let local_only = Within { timeout: PATIENCE, request: ReportStatus {} };
    assert_eq!(calls.call(&local_only).await.unwrap().unwrap_err(), Fault::Unsupported);
    assert!(calls.call(&lookup).await.unwrap().is_ok());

    calls
        .0
        .write_all(&[&[0; 4][..], &Lookup::METHOD.to_be_bytes(), &[0xff; 8]].concat())
        .await
        .unwrap();
    assert!(calls.reply::<()>().await.unwrap().unwrap_err().to_string().contains("over the limit"));
    assert_reads(&fleet.data(0).await, "x", b"secret").await;
}
