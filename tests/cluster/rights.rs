//! Admins, members and limited peers, through the command line.

use std::os::unix::fs::PermissionsExt;

use strew_netsim::Machine;
use strew_protocol::Invite;

use crate::devices::YEAR_S;
use crate::support::{Fleet, KIB, assert_reads, files_in, files_with, noise, refused_start};
use crate::wire::Impostor;

#[tokio::test]
async fn only_an_admin_looks_after_the_fleet() {
    let mut fleet = Fleet::of(1).await;
    let member = fleet.admit("", &[]).await;
    fleet.strew(0, "bucket create kept --replicas 2").await.ok();
    fleet.s3_key("app").await;
    for command in [
        "invite",
        "invite list",
        "invite revoke 1",
        "remove p0",
        "remove p1",
        "drain p0",
        "recover --yes",
        "bucket set kept --replicas 1",
        "bucket create new --ttl 1s",
        "bucket remove kept",
        "key create mine",
        "key revoke app",
    ] {
        fleet.strew(member, command).await.fails(6, &["only an admin"]);
    }
    for command in
        ["bucket create plain", "bucket remove plain", "drain p1 --no-wait", "drain p1 --cancel"]
    {
        fleet.strew(member, command).await.ok();
    }
    assert!(fleet.strew(member, "status").await.text().contains("only p0"));
    fleet.strew(0, "remove p0").await.fails(6, &["last admin"]);

    let admin = fleet.admit("--admin", &[]).await;
    let orphaned: Invite = fleet.strew(admin, "invite").await.text().parse().unwrap();
    fleet.strew(0, "remove p2").await.ok();
    assert_eq!(fleet.peers[admin].exited().await.unwrap().code(), Some(6));
    assert!(fleet.peers[admin].log_text().contains("was removed from the cluster"));
    let addresses = fleet.strew(0, "invite").await.text().parse::<Invite>().unwrap().addresses;
    let refusal = Impostor::new(orphaned.cluster)
        .apply(&Invite { addresses, ..orphaned })
        .await
        .err()
        .unwrap();
    assert!(refusal.to_string().contains("revoked"), "{refusal}");
}

#[tokio::test]
async fn a_limited_peer_uses_and_holds_only_its_buckets_and_has_no_secret_but_its_own() {
    let mut fleet = Fleet::of(2).await;
    let camera = fleet.admit("--bucket data", &["--reliability=0.99999", "--s3=127.0.0.1:0"]).await;
    let screen = fleet.admit("--read-only", &[]).await;
    fleet.feed(0, &["put", "-", "payroll/x"], b"what the barn is paid").await.ok();
    fleet.feed(camera, &["put", "-", "data/x"], b"a fox at the gate").await.ok();
    for command in [
        "get payroll/x -",
        "get --stale payroll/x -",
        "stat payroll/x",
        "ls payroll",
        "find payroll",
        "watch payroll",
        "rm payroll/x",
        "put - payroll/y",
        "put --ack local - payroll/y",
        "put - new/y",
    ] {
        fleet.strew(camera, command).await.fails(6, &["may not", "data"]);
    }
    assert_eq!(fleet.strew(camera, "ls").await.text(), "data\n");
    assert_reads(&fleet.data(screen).await, "x", b"a fox at the gate").await;
    for command in ["put - data/y", "rm data/x", "meta data/x --set a=b", "bucket create new"] {
        fleet.strew(screen, command).await.fails(6, &["may not write"]);
    }

    let status = fleet.settle().await.unwrap();
    assert_eq!(
        status.peers.iter().map(|peer| peer.manager).collect::<Vec<_>>(),
        [true, true, false, false]
    );
    assert_eq!(status.peers[camera].reliability.get(), 0.95);
    let holders = |text: &str| {
        (0..4)
            .filter(|&peer| !files_with(&fleet.peers[peer].folder, text.as_bytes()).is_empty())
            .collect::<Vec<_>>()
    };
    assert_eq!((holders("a fox at"), holders("barn is paid")), (vec![0, 1, 2], vec![0, 1]));

    let (served, other) = (fleet.s3_key("served --gateway p2").await, fleet.s3_key("other").await);
    assert_eq!(fleet.endpoint(camera, "data", &served).await.may().await, [200, 200]);
    assert_eq!(fleet.endpoint(camera, "payroll", &served).await.may().await, [403, 403]);
    assert_eq!(fleet.endpoint(camera, "data", &other).await.may().await, [403, 403]);
    assert_eq!(holders(served["secret_key"].as_str().unwrap()), [0; 0]);

    let invite: Invite = fleet.strew(0, "invite").await.text().parse().unwrap();
    let cluster_key =
        Impostor::new(invite.cluster).apply(&invite).await.unwrap().cluster_key.unwrap();
    for (number, peer) in fleet.peers.iter().enumerate() {
        assert_eq!(files_with(&peer.folder, &*cluster_key).is_empty(), number >= camera);
        for path in files_in(&peer.folder) {
            assert!(
                path.metadata().map_or(0, |file| file.permissions().mode()) & 0o077 == 0,
                "{path:?}"
            );
        }
    }
}

#[tokio::test]
async fn an_invite_admits_no_more_than_it_says_and_can_be_revoked() {
    let fleet = Fleet::of(1).await;
    let invite: Invite =
        fleet.strew(0, "invite --uses 3 --no-manage").await.text().parse().unwrap();
    let joiners: Vec<_> = (0..12).map(|_| Impostor::new(invite.cluster)).collect();
    let answers =
        futures::future::join_all(joiners.iter().map(|joiner| joiner.apply(&invite))).await;
    assert_eq!(
        answers.iter().flatten().map(|admitted| admitted.cluster_key).collect::<Vec<_>>(),
        [None; 3]
    );

    let text = fleet.strew(0, "invite --bucket data").await.text();
    std::fs::write(fleet.path("invite.txt"), format!("\u{feff}{}\r\n", text.trim())).unwrap();
    let (mut peer, file) =
        (fleet.prepare("late", &[""; 0]), fleet.path("invite.txt").display().to_string());
    refused_start(&mut peer, &["--join-file", &file, "--zone=new"])
        .await
        .fails(6, &["cannot found a zone"]);
    let listed = fleet.strew(0, "--json invite list").await.json();
    assert_eq!((&listed["by"], &listed["buckets"][0]), (&"p0".into(), &"data".into()));
    fleet.strew(0, &format!("invite revoke {}", listed["id"].as_str().unwrap())).await.ok();
    let refused = refused_start(&mut peer, &["--join-file", &file]).await.fails(6, &["revoked"]);
    assert!(
        !refused.stderr.contains(text.trim()) && !fleet.peers[0].log_text().contains(text.trim())
    );
    fleet.feed(0, &["invite", "revoke", &text], &[]).await.fails(3, &["no invite"]);
}

#[tokio::test]
async fn a_joiners_clock_neither_revives_an_invite_nor_spoils_one() {
    let fleet = Fleet::of(1).await;
    let with_clock = |name, years: i64| {
        let mut peer = fleet.prepare(name, &[""; 0]);
        Machine::attach(&mut peer).unwrap().set_clock(years * YEAR_S).unwrap();
        peer
    };
    let expired = fleet.strew(0, "invite --expires 0s").await.text();
    refused_start(&mut with_clock("behind", -10), &["--join", &expired])
        .await
        .fails(6, &["expired"]);
    let mut ahead = with_clock("ahead", 10);
    ahead.join(&fleet.strew(0, "invite").await.text()).unwrap();
    ahead.ready().await.unwrap();
    assert!(Machine::is_in_effect(&ahead));
}

#[tokio::test]
async fn a_peer_that_was_away_learns_that_it_was_removed_and_its_data_is_repaired() {
    let mut fleet = Fleet::of(4).await;
    let info = fleet.data(0).await.put("x", "kept").replicas(3).await.unwrap();
    let away = fleet.holders(&info).into_iter().find(|&peer| peer != 0).unwrap();
    fleet.peers[away].kill();
    fleet.strew(0, &format!("--timeout 60 remove p{away}")).await.ok();
    fleet
        .until("it is repaired", |status| {
            status.under_target == 0 && status.peers.iter().all(|peer| peer.used_bytes == 4)
        })
        .await
        .unwrap();
    refused_start(&mut fleet.peers[away], &[]).await.fails(6, &["was removed from the cluster"]);
}

#[tokio::test]
async fn a_limited_peer_that_claims_far_more_room_draws_only_its_share() {
    let mut fleet = Fleet::with(&[&["--capacity=70MiB"][..]; 3]).await;
    let boaster = fleet.admit("--no-manage", &[]).await;
    let writer = fleet.admit("--no-manage", &["--capacity=0"]).await;
    let data = fleet.data(writer).await;
    let mut drawn = 0;
    for key in 0..60 {
        // Small objects share a layout for a second.
        let info = data.put(key.to_string(), noise(300 * KIB, key)).replicas(1).await.unwrap();
        drawn += usize::from(fleet.holders(&info) == [boaster]);
    }
    assert!(drawn < 45, "it drew {drawn} of 60, and a fair share is 15");
}
