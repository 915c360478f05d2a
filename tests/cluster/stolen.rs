//! A member whose program has been replaced, and that asks managers and holders directly.

use std::fmt::Debug;
use std::time::Duration;

use futures::AsyncReadExt;
use strew_protocol::admission::{Pass, Rebuff};
use strew_protocol::calls::consensus::{Export, Probe, TakeSeat};
use strew_protocol::calls::holder::{Event, Notice, Notify, Read, Reserve, Store, TakeStock};
use strew_protocol::calls::leader::{Complete, Fate, FetchSecret, Lookup, Settle};
use strew_protocol::calls::peer::Ping;
use strew_protocol::calls::{Call, Fault};
use strew_protocol::command::{Command, Condition, Proposal, Put, RegistryChange, Relayout, Stamp};
use strew_protocol::encoding::encode;
use strew_protocol::frame::Frame;
use strew_protocol::{
    Epoch, Extended, Group, GroupId, Header, History, Invite, Label, Manifest, ObjectName, Part,
    PeerId, Policy, PublicKey, Rights, Run, Signed, Standing, Version, WriteId,
};

use crate::support::{Fleet, PATIENCE, assert_reads};
use crate::wire::{Calls, Impostor, sign};

pub struct Thief {
    pub peer: Impostor,
    pub pass: Signed<Pass>,
    pub address: String,
}

impl Thief {
    pub async fn of(fleet: &Fleet, invite: &str) -> Self {
        let invite: Invite = fleet.strew(0, invite).await.text().parse().unwrap();
        let peer = Impostor::new(invite.cluster);
        Self { pass: peer.join(&invite).await, peer, address: invite.addresses[0].to_string() }
    }

    /// For a cluster that keeps release 0.1 out.
    pub async fn current(fleet: &Fleet, invite: &str) -> Self {
        let invite: Invite = fleet.strew(0, invite).await.text().parse().unwrap();
        let peer = Impostor::new(invite.cluster);
        Self {
            pass: peer.join_as_current(&invite).await,
            peer,
            address: invite.addresses[0].to_string(),
        }
    }

    pub async fn calls(&self, address: &str) -> Calls {
        self.peer.greet(address, Some(self.pass.clone())).await.0.calls().await.unwrap()
    }

    pub fn write(&self) -> WriteId {
        WriteId { peer: self.peer.key().id(), run: Run(1), sequence: 1 }
    }

    fn proposal(&self, command: Command) -> Proposal {
        Proposal {
            stamp: Some(Stamp {
                write: self.write(),
                epoch: Epoch(0),
                floor: 1,
                stragglers: Vec::new(),
            }),
            command,
        }
    }
}

pub async fn refuses<C: Call<Reply: Debug>>(calls: &mut Calls, call: C, words: &str) {
    let answer = calls.call(&call).await.unwrap();
    assert!(
        matches!(&answer, Err(Fault::Failed(error)) if error.to_string().contains(words)),
        "call {}: {answer:?}",
        C::METHOD
    );
}

pub fn name(text: &str) -> ObjectName {
    text.parse().unwrap()
}

#[tokio::test]
async fn a_limited_member_gets_nothing_of_another_bucket_from_a_holder_or_the_leader() {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "secret").await.unwrap();
    fleet.strew(0, "put - own/x").await.ok();
    let (member, thief) = (
        Thief::of(&fleet, "invite").await,
        Thief::of(&fleet, "invite --bucket own --bucket unmade").await,
    );
    let (mut honest, calls) =
        (member.calls(&member.address).await, &mut thief.calls(&thief.address).await);
    let mut manifest =
        honest.call(&Lookup { name: name("data/x") }).await.unwrap().unwrap().unwrap().manifest;
    let (group, own) = (manifest.parts[0].groups[0].id, GroupId(thief.write(), 0));
    let read = Read { group, offset: 0, bytes: 6 };
    assert!(honest.call(&read).await.unwrap().is_ok());

    refuses(calls, read, "may not read").await;
    refuses(calls, Lookup { name: name("data/x") }, "may not read").await;
    refuses(
        calls,
        TakeStock { of: Some(name("data/x")), after: None, tombstone: None },
        "may not read",
    )
    .await;
    refuses(calls, TakeStock { of: None, after: None, tombstone: None }, "limited").await;
    refuses(calls, Reserve { group: own, name: name("data/y"), bytes: 1 }, "may not write").await;
    refuses(calls, Reserve { group: own, name: name("unmade/y"), bytes: 1 }, "no bucket").await;
    refuses(calls, Reserve { group, name: name("own/y"), bytes: 1 }, "of its own").await;
    let label = Label {
        name: name("own/y"),
        header: manifest.header,
        index: 0,
        part: manifest.parts.remove(0),
        epoch: Epoch(500),
    };
    let swollen = Part { groups: vec![label.part.groups[0].clone(); 257], ..label.part };
    refuses(
        calls,
        Store { group: own, label: Label { part: swollen, ..label.clone() } },
        "256 groups",
    )
    .await;
    let made_up = Part {
        groups: vec![Group { id: own, holder: PeerId(1), ..label.part.groups[0] }],
        ..label.part
    };
    let manifest = Manifest { header: label.header.clone(), parts: vec![made_up.clone()] };
    let put = Put {
        name: name("own/y"),
        manifest,
        condition: Condition::Always,
        short: false,
        upload: None,
    };
    refuses(calls, thief.proposal(Command::Put(Box::new(put))), "not a member that may hold").await;
    let layouts = vec![
        (made_up.layout(), 1),
        (Part { groups: vec![made_up.groups[0].clone(); 256], ..made_up }.layout(), 1),
    ];
    let complete = Complete {
        name: name("own/y"),
        layouts,
        policy: Policy::Default,
        avoid: Vec::new(),
        queued: false,
    };
    refuses(calls, complete, "too many").await;
    let relayout = Relayout {
        name: name("own/x"),
        version: Version(1),
        index: 0,
        before: Vec::new(),
        after: made_up,
    };
    refuses(calls, thief.proposal(Command::Relayout(Box::new(relayout))), "limited").await;
    let undrain =
        RegistryChange::SetStanding { peer: thief.write().peer, standing: Standing::Active };
    refuses(calls, thief.proposal(Command::Registry(undrain)), "only an admin").await;
    refuses(calls, Store { group: own, label }, "epoch").await;
    let notice = Notice { name: name("own/x"), event: Event::Superseded, groups: vec![group] };
    refuses(
        calls,
        Notify {
            zone: "default".parse().unwrap(),
            epoch: Epoch(0),
            notices: vec![(Version(99), notice)],
        },
        "current catalog",
    )
    .await;
    refuses(
        calls,
        thief.proposal(Command::Delete { name: name("data/x"), condition: Condition::Always }),
        "may not write",
    )
    .await;
    refuses(calls, TakeSeat { epoch: Epoch(0) }, "managers").await;
    refuses(calls, FetchSecret { access_key: "any".into() }, "not approved").await;
    let invite = fleet.strew(0, "invite").await.text().parse().unwrap();
    assert!(
        calls
            .call(&thief.peer.application(&invite))
            .await
            .unwrap()
            .is_err_and(|fault| fault.to_string().contains("limited"))
    );

    // A write that it makes up for another peer must not have that peer fenced.
    let made_up = GroupId(WriteId { run: Run(u64::MAX), ..group.write() }, 0);
    let settle =
        Settle { groups: vec![(made_up, Epoch(0))], overdue: true, tombstones: Vec::new() };
    for _ in 0..2 {
        assert_eq!(calls.call(&settle).await.unwrap().unwrap().fates, [Fate::Pending]);
    }
    fleet.data(0).await.put("y", "still writing").await.unwrap();
    assert_reads(&fleet.data(0).await, "x", b"secret").await;
}

#[tokio::test]
async fn the_managers_and_not_the_command_line_keep_a_member_from_an_admins_work() {
    let fleet = Fleet::of(1).await;
    let member = Thief::of(&fleet, "invite").await;
    let calls = &mut member.calls(&member.address).await;
    let founder = PeerId(
        u64::from_str_radix(&fleet.client().await.unwrap().status().await.unwrap().peers[1].id, 16)
            .unwrap(),
    );
    let rights = Rights { admin: true, ..Rights::default() };
    for change in [
        RegistryChange::SetStanding { peer: founder, standing: Standing::Removed },
        RegistryChange::Invite {
            key: PublicKey([1; 32]),
            zone: "default".parse().unwrap(),
            valid_ms: 9000,
            uses: None,
            rights,
        },
        RegistryChange::Arrived { zone: "default".parse().unwrap(), epoch: Epoch(1) },
    ] {
        refuses(calls, member.proposal(Command::Registry(change)), "only an admin").await;
    }
    refuses(calls, Probe { claim: true, zone: None, registry: None }, "only an admin").await;
    refuses(calls, Export::Rows { after: None }, "only an admin").await;
}

#[tokio::test]
async fn a_removed_member_loses_its_connections_in_every_zone_and_every_protocol() {
    let fleet = Fleet::with(&[&[], &["--zone=far"]]).await;
    let status = fleet.settle().await.unwrap();
    let thief = Thief::of(&fleet, "invite --no-manage").await;
    let mut open = Vec::new();
    for peer in &status.peers {
        open.push(thief.calls(&peer.addresses[0]).await);
        assert!(open.last_mut().unwrap().call(&Ping {}).await.unwrap().is_ok());
    }
    fleet.strew(0, "remove impostor").await.ok();

    for (peer, Calls(mut stream, _connection)) in status.peers.iter().zip(open) {
        let ended = tokio::time::timeout(PATIENCE, stream.read(&mut [0])).await.unwrap();
        assert_eq!(ended.unwrap_or(0), 0);
        for protocol in ["/strew/calls/1", "/strew/index/1", "/meshsub/1.1.0"] {
            let (channel, answer) =
                thief.peer.greet(&peer.addresses[0], Some(thief.pass.clone())).await;
            assert!(matches!(answer, Err(Rebuff::Removed(_))), "{answer:?}");
            assert!(channel.streams(protocol, 1).await.is_err(), "{protocol} was opened");
        }
    }
    let fresh = fleet.strew(0, "invite").await.text().parse().unwrap();
    assert!(thief.peer.apply(&fresh).await.err().unwrap().to_string().contains("cannot return"));
}

#[tokio::test]
async fn a_notice_that_names_no_group_takes_nothing_from_an_upload() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    let begun = data.put("x", "").in_pieces(PATIENCE).await.unwrap();
    data.upload("x", begun.id).unwrap().put(1, "a piece").await.unwrap();
    let member = Thief::of(&fleet, "invite").await;
    let calls = &mut member.calls(&member.address).await;
    let stock = TakeStock { of: None, after: None, tombstone: None };
    let piece = loop {
        let held = calls.call(&stock).await.unwrap().unwrap().held.remove(0);
        if held.settled {
            break held.label.name;
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    };

    let notice = Notice { name: piece, event: Event::Superseded, groups: Vec::new() };
    let (zone, notices) = ("default".parse().unwrap(), vec![(Version(99), notice)]);
    calls.call(&Notify { zone, epoch: Epoch(0), notices }).await.unwrap().unwrap();
    let after = calls.call(&stock).await.unwrap().unwrap();
    assert!(!after.held[0].retired && after.tombstones.is_empty());
}

#[tokio::test]
async fn a_group_that_claims_an_epoch_to_come_is_collected_like_any_other() {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "secret").await.unwrap();
    let thief = Thief::of(&fleet, "invite --no-manage").await;
    let mut calls = thief.calls(&thief.address).await;
    let found = calls.call(&Lookup { name: name("data/x") }).await.unwrap().unwrap().unwrap();
    let Manifest { header, mut parts } = found.manifest;
    let group = GroupId(thief.write(), 0);
    parts[0].groups[0].id = group;
    let header =
        Header { write: thief.write(), version: Version(0), meta_version: Version(0), ..header };
    let label =
        Label { name: name("data/y"), header, index: 0, part: parts.remove(0), epoch: Epoch(1) };
    let message = encode(&Store { group, label });
    calls
        .send(Frame { id: 0, method: Store::METHOD, message, payload: "secret".into() })
        .await
        .unwrap();
    calls.reply::<()>().await.unwrap().unwrap();
    fleet.until_used(12).await;
    drop(calls);
    // For this long a silent writer may only be cut off.
    tokio::time::sleep(Duration::from_secs(120)).await;
    fleet.until_used(6).await;
}

#[tokio::test]
async fn a_limited_member_cannot_stop_a_zone_with_a_history_of_its_own_making() {
    let fleet = Fleet::of(1).await;
    let thief = Thief::of(&fleet, "invite --no-manage").await;
    let history = History::new("default".parse().unwrap(), Version(1 << 40), Vec::new());
    let forged = sign(&libp2p::identity::ed25519::Keypair::generate(), "strew 1 history", &history);
    let settle = Settle { groups: Vec::new(), overdue: false, tombstones: Vec::new() };
    let mut calls = thief.calls(&thief.address).await;
    refuses(&mut calls, Extended::new(settle, Some(forged)), "no leader of this zone signed").await;
    fleet.data(0).await.put("x", "").await.unwrap();
}
