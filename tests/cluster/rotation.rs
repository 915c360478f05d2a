//! Turning the cluster key, and making and unmaking admins.

use std::path::Path;

use libp2p::identity::ed25519::{Keypair, SecretKey};
use serde::Deserialize;
use serde_bytes::ByteArray;
use strew_netsim::eventually;
use strew_netsim::harness::Condition;
use strew_protocol::admission::{Pass, Rebuff};
use strew_protocol::calls::peer::{Briefing, Ping};
use strew_protocol::calls::rights::FetchKeys;
use strew_protocol::encoding::{decode, decode_record};
use strew_protocol::{
    BucketRecord, Generation, GuardedRegistry, Member, PublicKey, Registry, Rights, Rotation,
    Signed, Standing, Version,
};

use crate::s3::GATEWAY;
use crate::support::{Fleet, PATIENCE, assert_reads, files_with, refused_start};
use crate::wire::{Calls, Impostor, sign};
use crate::zones::Sites;

/// All that a thief finds in a manager's folder.
struct Loot {
    own: Keypair,
    pass: Signed<Pass>,
    cluster: PublicKey,
    cluster_key: Keypair,
    registry: Registry,
}

fn keypair(secret: ByteArray<32>) -> Keypair {
    SecretKey::try_from_bytes(secret.into_array()).unwrap().into()
}

fn public(keys: &Keypair) -> PublicKey {
    PublicKey(keys.public().to_bytes())
}

impl Loot {
    fn from(folder: &Path) -> Self {
        #[derive(Deserialize)]
        struct Identity {
            secret: ByteArray<32>,
            cluster: PublicKey,
            pass: Signed<Pass>,
            cluster_key: ByteArray<32>,
        }
        #[derive(Deserialize)]
        struct Cache {
            registry: Signed<Registry>,
        }
        let read = |name| std::fs::read(folder.join(name)).unwrap();
        let Identity { secret, cluster, pass, cluster_key } =
            decode_record(&read("identity")).unwrap();
        let registry =
            decode(&decode_record::<Cache>(&read("cluster")).unwrap().registry.bytes).unwrap();
        Self { own: keypair(secret), pass, cluster, cluster_key: keypair(cluster_key), registry }
    }
}

/// A new identity, which the stolen key makes an admin of.
struct Forger {
    loot: Loot,
    keys: Keypair,
    /// The key that it signs with, and the rotations by which it says that the cluster came to that.
    signer: Keypair,
    rotations: Vec<Rotation>,
}

impl Forger {
    fn pass(&self) -> Pass {
        let rights = Rights { admin: true, ..Rights::default() };
        Pass { key: public(&self.keys), zone: "a".parse().unwrap(), rights }
    }

    async fn enter(&self, address: &str) -> Result<Calls, Rebuff> {
        let pass = sign(&self.signer, "strew 1 pass", &self.pass());
        let peer = Impostor::with_keys(self.keys.clone(), self.loot.cluster);
        let (channel, answer) = peer.greet_after(&self.rotations, address, pass).await;
        answer?;
        let mut calls = channel.calls().await.unwrap();
        calls.call(&Ping {}).await.unwrap().unwrap();
        Ok(calls)
    }

    /// It has a bucket of this name, the thief for an admin, and no peer of zone a.
    fn registry(&self, bucket: &str) -> Signed<Registry> {
        let mut registry = GuardedRegistry::from(self.loot.registry.clone());
        let Registry { version, members, buckets, zone, .. } = &mut registry.base;
        *version = Version(1 << 40);
        let Pass { key, rights, .. } = self.pass();
        let thief = Member { key, rights, ..members[&public(&self.loot.own).id()].clone() };
        members
            .values_mut()
            .filter(|it| it.zone == *zone)
            .for_each(|it| it.standing = Standing::Removed);
        members.insert(key.id(), thief);
        buckets
            .insert(bucket.parse().unwrap(), BucketRecord::new(zone.clone(), Default::default()));
        registry.extension.generations.clone_from(&self.rotations);
        let Signed { bytes, signature, .. } = sign(&self.signer, "strew 1 registry", &registry);
        Signed { bytes, signature, content: Default::default() }
    }

    fn turn_the_key(&mut self) {
        let (new, own) = (Keypair::generate(), public(&self.keys));
        let mut generation =
            Generation::new(public(&new), public(&self.signer), own, &self.loot.registry);
        generation.admins = [own].into();
        let by_thief = sign(&self.keys, "strew 1 generation", &generation);
        self.rotations.push(sign(&self.signer, "strew 1 rotation", &by_thief));
        self.signer = new;
    }
}

async fn push(calls: &mut Calls, registry: Signed<Registry>) {
    calls.call(&Briefing { seats: Vec::new(), registry: Some(registry) }).await.unwrap().unwrap();
}

async fn knows_bucket(fleet: &Fleet, peer: usize, bucket: &str) -> bool {
    let known = fleet.peers[peer].client().await.unwrap().buckets_stale().await;
    known.is_ok_and(|buckets| buckets.iter().any(|info| info.bucket.as_str() == bucket))
}

async fn until_shut_out(calls: &mut Calls) {
    let began = std::time::Instant::now();
    while calls.call(&Ping {}).await.is_ok() {
        assert!(began.elapsed() < PATIENCE, "the thief's connection stays open");
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
}

#[tokio::test]
async fn a_removed_managers_folder_opens_every_zone_before_a_rotation_and_none_after() {
    let mut sites = Sites::of("aabbc").await;
    let stolen = sites.fleet.admit("", &[]).await;
    let status = sites.fleet.settle().await.unwrap();
    assert!(
        status.peers.iter().any(|peer| peer.name == "p5" && peer.manager && !peer.rights.admin)
    );
    let address = |peer: usize| {
        status.peers.iter().find(|it| it.name == format!("p{peer}")).unwrap().addresses[0].clone()
    };
    sites.bucket(2, "data").await.put("x", "kept").await.unwrap();
    sites.fleet.peers[stolen].kill();
    let loot = Loot::from(&sites.fleet.peers[stolen].folder);
    let fleet = &sites.fleet;
    assert!(fleet.strew(0, "--timeout 60 remove p5").await.text().contains("strew rotate"));

    let signer = loot.cluster_key.clone();
    let mut thief = Forger { loot, keys: Keypair::generate(), signer, rotations: Vec::new() };
    let mut open = Vec::new();
    for peer in 0..5 {
        open.push(thief.enter(&address(peer)).await.unwrap());
    }
    sites.set_uplink('b', Condition::Cut);
    push(&mut open[2], thief.registry("forged")).await;
    assert!(knows_bucket(fleet, 2, "forged").await);

    let rotated = fleet.strew(0, "--timeout 60 --json rotate").await.json();
    assert_eq!(rotated["unreached"], serde_json::json!(["p2", "p3"]));
    for peer in [0, 1, 4] {
        assert!(!matches!(open[peer].call(&FetchKeys::default()).await, Ok(Ok(_))));
        until_shut_out(&mut open[peer]).await;
        assert_eq!(thief.enter(&address(peer)).await.err(), Some(Rebuff::Stranger));
    }
    // The zone that is cut off cannot know better, even when the thief turns its key twice.
    let plain = Forger {
        loot: Loot::from(&fleet.peers[stolen].folder),
        keys: thief.keys.clone(),
        signer: thief.signer.clone(),
        rotations: Vec::new(),
    };
    (0..2).for_each(|_| thief.turn_the_key());
    open[3] = thief.enter(&address(3)).await.unwrap();
    push(&mut open[3], thief.registry("hijacked")).await;
    assert!(knows_bucket(fleet, 3, "hijacked").await);

    sites.set_uplink('b', Condition::Open);
    fleet.strew(0, "bucket create honest").await.ok();
    let mut member = crate::stolen::Thief::current(fleet, "invite --no-manage").await;
    for (peer, open) in open.iter_mut().enumerate() {
        let has_heard = || async { knows_bucket(fleet, peer, "honest").await.then_some(()) };
        eventually("it has the real registry", PATIENCE, has_heard).await.unwrap();
        until_shut_out(open).await;
        let own = Impostor::with_keys(thief.loot.own.clone(), thief.loot.cluster);
        assert!(own.greet_after(&[], &address(peer), thief.loot.pass.clone()).await.1.is_err());
        // Even by way of a real member, its registries count for nothing.
        member.peer.cluster = thief.loot.cluster;
        let (channel, _) = member.peer.greet_after(&[], &address(peer), member.pass.clone()).await;
        let mut calls = channel.calls().await.unwrap();
        for forger in [&plain, &thief] {
            assert_eq!(forger.enter(&address(peer)).await.err(), Some(Rebuff::Stranger));
            push(&mut calls, forger.registry("forged")).await;
        }
        assert!(
            !knows_bucket(fleet, peer, "forged").await
                && !knows_bucket(fleet, peer, "hijacked").await
        );
        let data = sites.bucket(peer, "data").await;
        assert_reads(&data, "x", b"kept").await;
        data.put("y", "written").await.unwrap();
    }
}

#[tokio::test]
async fn a_member_that_slept_through_rotations_catches_up_and_can_be_the_last_manager() {
    let mut fleet = Fleet::of(1).await;
    let (camera, sleeper) = (fleet.admit("--no-manage", &[]).await, fleet.admit("", &[]).await);
    let deputy = fleet.admit("", &[]).await;
    let data = fleet.data(0).await;
    data.put("x", "kept").await.unwrap();
    let open_invite = fleet.strew(0, "invite").await.text();
    [camera, sleeper].into_iter().for_each(|peer| fleet.peers[peer].kill());

    // The sleepers have never heard that the second is an admin.
    fleet.strew(deputy, "rotate").await.fails(6, &["only an admin"]);
    fleet.strew(0, "--timeout 60 promote p3").await.ok();
    for admin in [0, deputy] {
        fleet.strew(admin, "--timeout 60 rotate").await.ok();
    }
    refused_start(&mut fleet.prepare("late", &[""; 0]), &["--join", &open_invite])
        .await
        .fails(6, &["revoked"]);
    let joiner = fleet.admit("--no-manage", &[]).await;
    for peer in [camera, sleeper] {
        fleet.peers[peer].start().await.unwrap();
    }
    fleet.settle().await.unwrap();
    assert_reads(&fleet.data(camera).await, "x", b"kept").await;

    let keyring = std::fs::read(fleet.peers[0].folder.join("keyring")).unwrap();
    #[derive(Deserialize)]
    struct Keyring {
        secrets: Vec<(PublicKey, ByteArray<32>)>,
    }
    let (_, newest) = decode_record::<Keyring>(&keyring).unwrap().secrets.pop().unwrap();
    let has_it = |peer: usize| !files_with(&fleet.peers[peer].folder, &*newest).is_empty();
    crate::support::until("the sleeper has the new key", || has_it(sleeper)).await;
    assert!(!has_it(camera) && !has_it(joiner));

    [0, deputy].into_iter().for_each(|peer| fleet.peers[peer].kill());
    fleet.strew(sleeper, "recover --yes --claim-admin").await.ok();
    fleet.strew(sleeper, "--timeout 60 rotate").await.ok();
    fleet.peers[joiner].start().await.unwrap();
    fleet.data(joiner).await.put("y", "new").await.unwrap();
    assert_reads(&fleet.data(camera).await, "y", b"new").await;
}

#[tokio::test]
async fn writes_go_on_through_a_rotation_and_exposed_s3_keys_work_until_each_is_replaced() {
    let fleet = Fleet::with(&[&[], &[], GATEWAY]).await;
    let data = fleet.data(1).await.with_timeout(strew_node::Client::DEFAULT_TIMEOUT);
    data.put("x", "").await.unwrap();
    let (app, reader) = (fleet.s3_key("app").await, fleet.s3_key("reader --read-only").await);
    let writing = async {
        loop {
            data.put("x", "again").await.unwrap();
        }
    };
    let rotated = tokio::select! {
        ran = fleet.strew(0, "--json rotate") => ran.json(),
        () = writing => unreachable!(),
    };
    assert_eq!(rotated["exposed_keys"], serde_json::json!(["app", "reader"]));
    assert!(fleet.strew(1, "status").await.text().contains("strew key replace"));
    assert_eq!(fleet.endpoint(2, "data", &app).await.may().await, [200, 200]);

    let replaced = fleet.strew(0, "--json key replace reader").await.json();
    let fresh = fleet.s3_key("fresh").await;
    for (key, may) in
        [(&reader, [403, 403]), (&replaced, [200, 403]), (&app, [200, 200]), (&fresh, [200, 200])]
    {
        assert_eq!(fleet.endpoint(2, "data", key).await.may().await, may, "{key}");
    }
    let old_key = Loot::from(&fleet.peers[0].folder).cluster_key.secret();
    let root = blake3::derive_key("strew 1 s3 secrets", old_key.as_ref());
    let is_derived = |key: &serde_json::Value| {
        let derived = blake3::keyed_hash(&root, key["access_key"].as_str().unwrap().as_bytes());
        key["secret_key"] == derived.to_hex()[..40]
    };
    assert_eq!([&app, &replaced, &fresh].map(is_derived), [true, false, false]);
    let listed = fleet.strew(0, "key list").await.text();
    assert_eq!(listed.lines().filter(|line| line.contains("EXPOSED")).count(), 1, "{listed}");
}

#[tokio::test]
async fn admins_are_made_and_unmade_but_never_the_last_or_of_a_limited_peer() {
    let mut fleet = Fleet::of(1).await;
    let member = fleet.admit("", &[]).await;
    fleet.admit("--no-manage", &[]).await;
    fleet.strew(member, "promote p1").await.fails(6, &["only an admin"]);
    fleet.strew(0, "promote p2").await.fails(6, &["limited"]);
    fleet.strew(0, "promote p9").await.fails(3, &["no peer"]);
    fleet.strew(0, "demote p0").await.fails(6, &["last admin"]);
    fleet.strew(0, "invite --admin").await.ok();
    fleet.strew(0, "promote p1").await.ok();
    fleet.strew(member, "demote p0").await.ok();
    fleet.strew(0, "invite").await.fails(6, &["only an admin"]);
    assert_eq!(fleet.strew(member, "--json invite list").await.text(), "");
}

#[tokio::test]
async fn a_peer_with_a_thiefs_key_comes_back_to_that_of_an_admin_promoted_while_it_was_cut_off() {
    let mut sites = Sites::of("aab").await;
    let stolen = sites.fleet.admit("", &[]).await;
    let status = sites.fleet.settle().await.unwrap();
    let address = &status.peers.iter().find(|it| it.name == "p2").unwrap().addresses[0];
    sites.fleet.peers[stolen].kill();
    let (fleet, loot) = (&sites.fleet, Loot::from(&sites.fleet.peers[stolen].folder));
    let signer = loot.cluster_key.clone();
    let mut thief = Forger { loot, keys: Keypair::generate(), signer, rotations: Vec::new() };
    sites.set_uplink('b', Condition::Cut);
    fleet.strew(0, "--timeout 60 promote p1").await.ok();
    for command in ["remove p3 --force", "rotate"] {
        fleet.strew(1, &format!("--timeout 60 {command}")).await.ok();
    }
    thief.turn_the_key();
    thief.enter(address).await.unwrap();

    sites.set_uplink('b', Condition::Open);
    fleet.strew(0, "bucket create honest").await.ok();
    let has_heard = || async { knows_bucket(fleet, 2, "honest").await.then_some(()) };
    eventually("it has the real registry", PATIENCE, has_heard).await.unwrap();
    assert_eq!(thief.enter(address).await.err(), Some(Rebuff::Stranger));
}
