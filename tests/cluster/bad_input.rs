//! Each mistake gets its cause, a remedy and its exit code, and loses nothing.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use strew_netsim::eventually;

use crate::support::{Fleet, MIB, PATIENCE, assert_reads, files_in, noise, refused_start, run};

#[tokio::test]
async fn bad_invites_are_turned_down_and_a_mangled_good_one_works() {
    let (mut fleet, foreign) = (Fleet::of(1).await, Fleet::of(1).await);
    let mut joiner = fleet.prepare("joiner", &[""; 0]);
    let good = fleet.strew(0, "invite --uses 1").await.text();
    refused_start(&mut joiner, &["--join", "hello"])
        .await
        .fails(2, &["not an invite", "strew invite"]);
    refused_start(&mut joiner, &["--join", &good[..80]]).await.fails(2, &["cut short"]);
    let expired = fleet.strew(0, "invite --expires 0s").await.text();
    refused_start(&mut joiner, &["--join", &expired]).await.fails(6, &["expired", "strew invite"]);

    let invite: strew_protocol::Invite = good.parse().unwrap();
    let guessed = strew_protocol::Invite { secret: [0; 16], ..invite.clone() };
    refused_start(&mut joiner, &["--join", &guessed.to_string()])
        .await
        .fails(6, &["does not know this invite"]);
    let misdirected = strew_protocol::Invite {
        addresses: invite.addresses,
        ..foreign.strew(0, "invite").await.text().parse().unwrap()
    };
    refused_start(&mut joiner, &["--join", &misdirected.to_string()])
        .await
        .fails(6, &["its own cluster"]);
    let mut namesake = fleet.prepare("p0", &[""; 0]);
    (namesake.folder, namesake.log) = (fleet.path("namesake"), fleet.path("namesake.log"));
    refused_start(&mut namesake, &["--join", &good]).await.fails(6, &["another peer is named p0"]);

    joiner
        .start_with(&[
            "--join",
            &format!(" {}\r\n  {}", &good[..30], &good[30..60]),
            &good[60..].to_uppercase(),
        ])
        .unwrap();
    joiner.ready().await.unwrap();
    fleet.peers.push(joiner);
    refused_start(&mut fleet.prepare("third", &[""; 0]), &["--join", &good])
        .await
        .fails(6, &["used as often as it allows"]);
    assert_eq!(fleet.settle().await.unwrap().peers.len(), 2);
}

#[tokio::test]
async fn a_folder_or_port_that_cannot_be_used_stops_the_peer_and_harms_nothing() {
    let mut fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "kept").await.unwrap();
    let mut empty = fleet.prepare("empty", &[""; 0]);
    refused_start(&mut empty, &[]).await.fails(2, &["has no peer", "mounted", "--init"]);
    assert!(!empty.folder.exists());
    run(empty.command().args(["status", "--timeout=100ms"]), &[])
        .await
        .fails(5, &["no peer is running", "strew run"]);

    let mut twin = fleet.prepare("p0", &[""; 0]);
    twin.log = fleet.path("twin.log");
    refused_start(&mut twin, &[]).await.fails(1, &["another peer is running", "--dir"]);
    let other_program = TcpListener::bind("127.0.0.1:0").unwrap();
    let own_address = fleet.settle().await.unwrap().peers[0].addresses[0].clone();
    for taken in [own_address, other_program.local_addr().unwrap().to_string()] {
        refused_start(&mut fleet.prepare("second", &[format!("--listen={taken}")]), &["--init"])
            .await
            .fails(1, &["port is in use", "--listen"]);
    }

    let peer = &mut fleet.peers[0];
    assert_eq!(peer.stop().await.unwrap().code(), Some(0));
    assert!(!peer.folder.join("control.sock").exists());
    let format = fs::read(peer.folder.join("format")).unwrap();
    fs::write(peer.folder.join("format"), "strew 99\n").unwrap();
    let contents =
        |folder| files_in(folder).iter().map(|file| fs::read(file).ok()).collect::<Vec<_>>();
    let folder = peer.folder.clone();
    let before = contents(&folder);
    refused_start(peer, &["--init"]).await.fails(1, &["disk format 99", "newer Strew"]);
    assert!(before == contents(&folder));

    fs::write(peer.folder.join("format"), format).unwrap();
    peer.start_with(&["--init"]).unwrap();
    peer.ready().await.unwrap();
    assert_reads(&fleet.data(0).await, "x", b"kept").await;
}

#[tokio::test]
async fn what_cannot_be_kept_is_refused_and_the_old_object_stays() {
    let fleet = Fleet::with(&[&["--capacity=3 MiB"][..]; 3]).await;
    fleet.data(0).await.put("x", "kept").await.unwrap();
    fleet
        .strew(0, "put - data/x --reliability 0.999999")
        .await
        .fails(6, &["3 peers with room reach 0.999875", "add 2 peers"]);
    fleet.strew(0, "put - data/x --code 4+2").await.fails(6, &["6 domains", "add 3 peers"]);
    fs::write(fleet.path("big"), noise(12 * MIB, 0)).unwrap();
    fleet.strew(0, "put big data/x").await.fails(6, &["cluster is full", "--capacity"]);
    fleet.feed(0, &["put", "-", "data/x"], &noise(12 * MIB, 0)).await.fails(6, &["room"]);
    fs::File::create(fleet.path("huge")).unwrap().set_len(300 << 30).unwrap();
    fleet.strew(0, "put huge data/x").await.fails(6, &["256 GiB"]);
    fleet
        .strew(0, &format!("put - data/x --meta a={}", "v".repeat(8192)))
        .await
        .fails(6, &["8193 bytes"]);
    fleet
        .strew(0, &format!("meta data/x --set a={}", "v".repeat(8192)))
        .await
        .fails(6, &["8193 bytes"]);

    for (arguments, words) in [
        (format!("put - data/{}", "k".repeat(1025)), "1025 bytes"),
        ("put - Data/x".into(), "lower-case"),
        ("put - data".into(), "no key"),
        ("put . data/x".into(), "pass -r"),
        ("put - data/x --reliability 99.9".into(), "99.9%"),
        ("put - data/x --code 4".into(), "4+2"),
        ("put - data/x --replicas 0".into(), "1 to 32"),
        ("put - data/x --replicas 2 --code 2+1".into(), "cannot be used with"),
        ("put - data/x --meta lane".into(), "NAME=VALUE"),
        ("rm data".into(), "pass -r"),
        ("run --scrub-every 0".into(), "cannot be turned off"),
    ] {
        fleet.strew(0, &arguments).await.fails(2, &[words]);
    }
    assert_reads(&fleet.data(1).await, "x", b"kept").await;
    // The refused stream's room comes back.
    let data = fleet.data(0).await;
    eventually("there is room again", PATIENCE, || async {
        data.put("y", noise(2 * MIB, 0)).replicas(3).await.ok()
    })
    .await
    .unwrap();
}

#[tokio::test]
async fn options_come_from_the_file_then_variables_then_flags_and_are_remembered() {
    let mut fleet = Fleet::empty();
    // Longer than a socket's path may be.
    let mut peer = fleet.prepare("p0", &["--reliability=0.9"]);
    peer.folder = fleet.path(&"long/".repeat(30));
    fs::create_dir_all(&peer.folder).unwrap();
    let file = peer.folder.join("strew.toml");
    fs::write(&file, "capacty = 5").unwrap();
    refused_start(&mut peer, &["--init"])
        .await
        .fails(2, &["strew.toml", "\"capacty\"", "\"capacity\""]);
    fs::write(&file, "role = \"hub\"").unwrap();
    refused_start(&mut peer, &["--init"])
        .await
        .fails(2, &["strew.toml", "role", "terminal, edge, cloud"]);

    let text = "\u{feff}Capacity = \"10 MB\"\r\nrole = \"Terminal\"\r\ndomain = \"file\"\r\nreliability = \"50%\"\r\nno_mdns = true\r\n";
    fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    peer.environment = vec![
        ("STREW_DOMAIN".into(), "variable".into()),
        ("STREW_RELIABILITY".into(), "0.6".into()),
    ];
    fleet.enrol(vec![peer]).await.unwrap();
    let described = fleet.settle().await.unwrap().peers.remove(0);
    assert_eq!(
        (described.capacity_bytes, described.role, described.reliability.get()),
        (10_000_000, strew_node::Role::Terminal, 0.9)
    );
    assert_eq!(described.domain.as_ref().unwrap().as_str(), "variable");

    fs::remove_file(file).unwrap();
    fleet.peers[0].environment.clear();
    fleet.peers[0].options[0] = "--reliability=0.8".into();
    fleet.peers[0].start().await.unwrap();
    let status = fleet
        .until("the change is registered", |status| status.peers[0].reliability.get() == 0.8)
        .await
        .unwrap();
    assert_eq!(
        status.peers[0],
        strew_node::PeerStatus {
            reliability: status.peers[0].reliability,
            load: status.peers[0].load,
            coordinate: status.peers[0].coordinate,
            round_trip_ms: status.peers[0].round_trip_ms,
            ..described
        }
    );
}

#[tokio::test]
async fn the_local_socket_is_private_and_answers_nonsense_with_an_error() {
    let fleet = Fleet::of(1).await;
    let folder = &fleet.peers[0].folder;
    for file in files_in(folder).iter().chain([folder]) {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{file:?}");
    }
    let mut socket = UnixStream::connect(folder.join("control.sock")).unwrap();
    socket.write_all(b"GET / HTTP/1.1").unwrap();
    let mut reply = Vec::new();
    socket.read_to_end(&mut reply).unwrap();
    assert!(String::from_utf8_lossy(&reply).contains("over the limit"));
    fleet.strew(0, "status").await.ok();
}
