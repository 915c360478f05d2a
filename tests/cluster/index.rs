//! With no manager left, the index leads a reader to an object's holders, and to their new addresses.

use strew_netsim::eventually;

use crate::support::{Fleet, PATIENCE, until};

const MANAGERS: usize = 3;

/// What a stale read came to.
#[derive(Debug)]
struct Read {
    is_right: bool,
    /// How many peers it asked about the object.
    asked: usize,
}

impl Read {
    fn is_led_by_the_index(&self, peers: usize) -> bool {
        self.is_right && (1..=peers / 4).contains(&self.asked)
    }
}

/// The managers hold nothing. Nobody relays, so a peer is reached at its own address or not at all.
async fn fleet_of(size: usize, options: &[&str]) -> Fleet {
    let options = [options, &["--no-relay"]].concat();
    let manager = [&options[..], &["--capacity=0"]].concat();
    let mut fleet = Fleet::with(&[&manager[..]; MANAGERS]).await;
    let invite = fleet.strew(0, "invite --no-manage").await.text();
    for number in MANAGERS..size {
        let mut peer = fleet.prepare(&format!("p{number}"), &options);
        peer.environment.push((
            "STREW_LOG".into(),
            "strew_node::holder=debug,strew_node::net::index=debug".into(),
        ));
        peer.join(&invite).unwrap();
        peer.ready().await.unwrap();
        fleet.peers.push(peer);
    }
    fleet.settle().await.unwrap();
    fleet
}

async fn read_stale(fleet: &Fleet, reader: usize, key: &str) -> Read {
    let line = format!("asks what is held here of data/{key}");
    let questions = || fleet.peers.iter().map(|peer| peer.log_text().matches(&line).count());
    let before: Vec<_> = questions().collect();
    let read = fleet.strew(reader, &format!("get --stale data/{key} -")).await;
    let asked = questions().zip(before).filter(|(now, before)| now > before).count();
    Read { is_right: read.code == Some(0) && read.stdout == key.as_bytes(), asked }
}

/// Reads an object whose only holder has moved since the managers died, from a peer that was off meanwhile.
async fn read_from_a_moved_holder(size: usize, options: &[&str]) -> Read {
    let mut fleet = fleet_of(size, options).await;
    let data = fleet.data(0).await;
    data.put("other", "other").replicas(2).await.unwrap();
    let holder = fleet.holders(&data.put("x", "x").replicas(1).await.unwrap())[0];
    let reader = if holder == MANAGERS { MANAGERS + 1 } else { MANAGERS };
    let knows_the_commit =
        || async { read_stale(&fleet, holder, "x").await.is_right.then_some(()) };
    eventually("the holder knows of the commit", PATIENCE, knows_the_commit).await.unwrap();
    if options.is_empty() {
        let is_listed = || async {
            read_stale(&fleet, reader, "x").await.is_led_by_the_index(size).then_some(())
        };
        eventually("the index lists the holder", PATIENCE, is_listed).await.unwrap();
    }

    (0..MANAGERS).chain([reader]).for_each(|peer| fleet.peers[peer].kill());
    fleet.peers[holder].stop().await.unwrap();
    fleet.peers[holder].options.retain(|option| !option.starts_with("--listen"));
    fleet.peers[holder].options.push("--listen=/ip4/127.0.0.2/tcp/0".into());
    std::fs::remove_file(&fleet.peers[holder].log).unwrap();
    fleet.peers[holder].start().await.unwrap();
    // A read that failed would teach the next one, so the first must not come too soon.
    let is_introduced = || fleet.peers[holder].log_text().contains("introduced itself");
    until("the holder has introduced itself", is_introduced).await;
    fleet.peers[reader].start().await.unwrap();
    read_stale(&fleet, reader, "x").await
}

async fn check_among(size: usize) {
    let read = read_from_a_moved_holder(size, &[]).await;
    println!("with the index: {read:?}");
    assert!(read.is_led_by_the_index(size), "{read:?}");
    let read = read_from_a_moved_holder(size, &["--no-index"]).await;
    println!("without it: {read:?}");
    assert!(read.asked > size / 2, "{read:?}");
}

#[tokio::test]
async fn a_stale_read_asks_few_peers_and_finds_a_holder_that_has_moved() {
    check_among(16).await;
}

#[tokio::test]
#[ignore = "sixty peers need the machine to themselves"]
async fn a_stale_read_asks_few_of_sixty_peers() {
    check_among(60).await;
}
