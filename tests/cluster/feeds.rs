//! Feeds, searches and TTLs.

use std::process::Stdio;
use std::time::{Duration, Instant, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt};
use serde_json::Value;
use strew_netsim::{Machine, eventually};
use strew_node::{ChangeKind, ErrorKind};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::devices::YEAR_S;
use crate::support::{Fleet, PATIENCE};

#[tokio::test]
async fn a_feed_is_whole_and_in_order_across_an_election_and_restarts() {
    let mut fleet = Fleet::of(3).await;
    let leader = fleet.leader().await;
    let (writer, reader) = ((leader + 1) % 3, (leader + 2) % 3);
    let data = fleet.data(writer).await;
    data.put("gate/early", "").await.unwrap();
    let mut watching = fleet.peers[reader].command();
    watching.args(["watch", "data/gate/", "--json"]).stdout(Stdio::piped());
    let mut watching = tokio::process::Command::from(watching).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(watching.stdout.take().unwrap()).lines();
    let mut next = async || -> Value {
        serde_json::from_str(
            &tokio::time::timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().unwrap(),
        )
        .unwrap()
    };
    let ready = next().await;
    assert_eq!(ready["event"], "ready");

    let put = data.put("gate/1", "").await.unwrap().version;
    data.put("yard/1", "").await.unwrap();
    fleet.peers[leader].kill();
    let meta = data.meta("gate/1").set("lane", "2").await.unwrap().meta_version;
    fleet.peers[leader].start().await.unwrap();
    fleet.peers[reader].start().await.unwrap();
    let delete = data.delete("gate/1").await.unwrap();
    let mut cursors = vec![ready["cursor"].clone()];
    for (event, version) in [("put", put), ("meta", meta), ("delete", delete)] {
        let line = next().await;
        assert_eq!(
            (&line["event"], &line["key"], &line["version"]),
            (&event.into(), &"gate/1".into(), &version.0.into())
        );
        cursors.push(line["cursor"].clone());
    }

    let cursor = cursors[1].as_str().unwrap();
    let resumed = data.watch("gate/").from(cursor.parse().unwrap()).await.unwrap().into_stream();
    let events: Vec<_> = resumed.take(2).map_ok(|change| change.event).try_collect().await.unwrap();
    assert_eq!(events, [ChangeKind::Meta, ChangeKind::Delete]);
    fleet.strew(writer, "bucket create other").await.ok();
    fleet
        .strew(writer, &format!("watch other --from {cursor}"))
        .await
        .fails(6, &["not from the feed"]);
    fleet.strew(writer, "watch data --from yesterday").await.fails(2, &["not a cursor"]);

    // A recovery cannot vouch for what came before it.
    fleet.peers[leader].kill();
    fleet.peers[reader].kill();
    eventually("it recovers", PATIENCE, || async {
        fleet.peers[writer].client().await.ok()?.recover().await.ok()
    })
    .await
    .unwrap();
    fleet.strew(writer, &format!("watch data --from {cursor}")).await.fails(6, &["too old"]);
}

#[tokio::test]
async fn find_goes_by_metadata_place_and_time_and_follows_changes() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    let places = [
        ("east", 10.0, 179.99),
        ("pole/a", 89.99, 0.0),
        ("pole/b", 89.99, 180.0),
        ("town", 52.48, -1.89),
        ("west", 10.0, -179.99),
    ];
    let mut times = Vec::new();
    for (at, (key, latitude, longitude)) in places.into_iter().enumerate() {
        times.push(
            data.put(key, "")
                .at(latitude, longitude)
                .meta("odd", (at % 2).to_string())
                .meta("kind", "frame")
                .await
                .unwrap()
                .modified_ms,
        );
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    fleet.feed(0, &["put", "-", "data/south", "--at", "-33.9,18.4"], b"").await.ok();
    let found = async |arguments: &str| {
        fleet.strew(0, &format!("find {arguments} --json")).await.each("key").join(" ")
    };
    assert_eq!(found("data --near 10,180 --within 5km").await, "east west");
    assert_eq!(found("data --near 90,77 --within 1200m").await, "pole/a pole/b");
    assert_eq!(found("data --near 90,77 --within 1km").await, "");
    assert_eq!(found("data --near -33.9,18.4 --within 0m").await, "south");
    assert_eq!(found("data/pole --where odd=0 --where kind=frame").await, "pole/b");
    assert_eq!(
        found(&format!("data --since {} --until {}", times[1], times[3])).await,
        "pole/a pole/b"
    );
    assert_eq!(found("data --until 1h").await, "");
    assert_eq!(data.find("").since(UNIX_EPOCH).near(0.0, 0.0, 30_000.0).stream().count().await, 6);

    data.meta("east").set("odd", "1").await.unwrap();
    data.delete("pole/a").await.unwrap();
    data.put("town", "").await.unwrap();
    assert_eq!(found("data --where odd=1").await, "east");
    assert_eq!(found("data --near 52.48,-1.89 --within 5km").await, "");
    fleet.strew(0, "find data --near 1,1 --within 5").await.fails(2, &["unit"]);
    fleet.strew(0, "find data --near 1,1").await.fails(2, &["--within"]);
}

#[tokio::test]
async fn objects_expire_by_their_own_ttl_or_their_buckets_and_never_early() {
    const TTL: Duration = Duration::from_secs(3);
    let fleet = Fleet::of(3).await;
    let (data, began) = (fleet.data(1).await, Instant::now());
    data.put("old", "").await.unwrap();
    data.put("own", "").ttl(TTL).await.unwrap();
    data.put("rewritten", "").ttl(TTL).await.unwrap();
    data.put("rewritten", "").ttl(1000 * TTL).await.unwrap();
    let mut feed = data.watch("").await.unwrap();
    let gone = tokio::time::timeout(PATIENCE, feed.next()).await.unwrap().unwrap();
    assert!(began.elapsed() >= TTL);
    assert_eq!((gone.event, gone.key.as_str()), (ChangeKind::Delete, "own"));

    fleet.strew(2, "bucket set data --ttl 2s").await.ok();
    assert_eq!(
        tokio::time::timeout(PATIENCE, feed.next()).await.unwrap().unwrap().key.as_str(),
        "old"
    );
    assert_eq!(data.stat("old").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(
        fleet.strew(2, "bucket set data --ttl none --json").await.json()["ttl_ms"],
        Value::Null
    );
    assert_eq!(data.stat("rewritten").await.unwrap().ttl_ms, Some(3_000_000));
}

#[tokio::test]
async fn a_leader_whose_clock_jumps_decades_expires_nothing_early() {
    for peers in [1, 3] {
        let mut fleet = Fleet::empty();
        let mut leader = fleet.prepare("p0", &[""; 0]);
        let machine = Machine::attach(&mut leader).unwrap();
        machine.set_clock(-20 * YEAR_S).unwrap();
        fleet.enrol(vec![leader]).await.unwrap();
        let data = fleet.data(0).await;
        let born_ms =
            data.put("lasting", "").ttl(Duration::from_secs(86_400)).await.unwrap().modified_ms;
        machine.set_clock(30 * YEAR_S).unwrap();
        let has_jumped = || async {
            (data.put("probe", "").await.ok()?.modified_ms > born_ms + 1_000_000_000_000)
                .then_some(())
        };
        eventually("the clock has jumped", PATIENCE, has_jumped).await.unwrap();
        fleet.grow(&vec![&[][..]; peers - 1]).await;
        fleet.peers[0].start().await.unwrap();

        // Expiry is seen to work, and to pass the other object by.
        data.put("brief", "").ttl(Duration::from_secs(1)).await.unwrap();
        eventually("it has expired", PATIENCE, || async { data.stat("brief").await.err() })
            .await
            .unwrap();
        data.stat("lasting").await.unwrap();
    }
}
