//! Cuts the power to every peer at once, at every step of a put, a move and a delete, and of
//! queueing and forwarding.
//!
//! The peers are real and talk over loopback; only their disks are simulated. One run records what
//! a cut would leave after each sync, and a cluster is then started from each of those moments.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;

use crate::storage::simulated::{Image, SimulatedVolume};
use crate::{Ack, Builder, Bytes, Client, ErrorKind, Node, Result};

const PEERS: usize = 2;
const PATIENCE: Duration = Duration::from_secs(60);
/// One lives in the database, and one in a file.
const OBJECTS: [(&str, usize); 2] = [("small", 100), ("large", 70_000)];

/// Two that share a window, and one in a file. They are queued on the peer that a replay reads through.
const QUEUED: [(&str, usize); 3] = [("queued/a", 100), ("queued/b", 100), ("queued/large", 70_000)];

/// What each key may hold: what was acknowledged, and what was under way.
type Allowed = BTreeMap<&'static str, Vec<Option<Bytes>>>;

#[derive(Clone, Default)]
struct Moment {
    disks: [Image; PEERS],
    allowed: Allowed,
}

#[derive(Default)]
struct Film {
    now: Moment,
    moments: Vec<Moment>,
    rolling: bool,
}

impl Film {
    /// An operation that begins or ends changes what the disks, as they are, must satisfy.
    fn allow(&mut self, key: &'static str, values: Vec<Option<Bytes>>) {
        self.now.allowed.insert(key, values);
        if let Some(last) = self.moments.last_mut().filter(|_| self.now.allowed[key].len() == 1) {
            last.allowed = self.now.allowed.clone();
        }
    }
}

fn peer(root: &Path, number: usize, disk: &SimulatedVolume) -> Builder {
    let folder = root.join(number.to_string());
    std::fs::create_dir_all(&folder).unwrap();
    let mut builder =
        Node::builder(folder).name(format!("p{number}")).listen("127.0.0.1:0").mdns(false);
    builder.config.volume = Some(Arc::new(disk.clone()));
    builder
}

async fn film(syncs: bool) -> Result<Vec<Moment>> {
    let (root, disks) = (tempfile::tempdir()?, <[SimulatedVolume; PEERS]>::default());
    let first = peer(root.path(), 0, &disks[0]).init().start().await?;
    let client = first.with_timeout(PATIENCE);
    let second = peer(root.path(), 1, &disks[1]).join(client.invite().await?).start().await?;
    // So that the objects start on the first peer, and have to move.
    client.drain("p1").await?;
    let data = client.bucket("data")?;
    data.put("first", "").replicas(1).await?;
    data.delete("first").await?;

    let film = Arc::new(Mutex::new(Film::default()));
    for (number, disk) in disks.iter().enumerate() {
        let film = film.clone();
        disk.watch(move |image| {
            let film = &mut *film.lock();
            film.now.disks[number] = image;
            film.moments.extend(film.rolling.then(|| film.now.clone()));
        });
        if !syncs {
            disk.ignore_syncs();
        }
    }
    {
        let film = &mut *film.lock();
        film.now.allowed =
            OBJECTS.iter().chain(&QUEUED).map(|&(key, _)| (key, vec![None])).collect();
        (film.rolling, film.moments) = (true, vec![film.now.clone()]);
    }
    let change = async |key, value: Option<Bytes>| -> Result<()> {
        let before = film.lock().now.allowed[key][0].clone();
        film.lock().allow(key, vec![before, value.clone()]);
        match value.clone() {
            Some(bytes) => data.put(key, bytes).replicas(1).await?.version,
            None => data.delete(key).await?,
        };
        film.lock().allow(key, vec![value]);
        Ok(())
    };
    for (key, size) in OBJECTS {
        change(key, Some(vec![1; size].into())).await?;
    }
    if syncs {
        client.cancel_drain("p1").await?;
        while client.drain("p0").await?.objects > 0
            || client.status().await?.peers[0].used_bytes > 0
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        change("large", Some(vec![2; 70_001].into())).await?;
        change("small", None).await?;
        change("large", None).await?;

        let device = second.with_timeout(PATIENCE);
        let queue = async |(key, size): (&'static str, usize)| -> Result<()> {
            let bytes = Bytes::from(vec![3; size]);
            film.lock().allow(key, vec![None, Some(bytes.clone())]);
            device.bucket("data")?.put(key, bytes.clone()).replicas(1).ack(Ack::Local).await?;
            film.lock().allow(key, vec![Some(bytes)]);
            Ok(())
        };
        futures::try_join!(queue(QUEUED[0]), queue(QUEUED[1]))?;
        queue(QUEUED[2]).await?;
        until_forwarded(&device).await?;
    }
    film.lock().rolling = false;
    futures::try_join!(first.shutdown(), second.shutdown())?;
    Ok(std::mem::take(&mut film.lock().moments))
}

async fn until_forwarded(client: &Client) -> Result<()> {
    let began = tokio::time::Instant::now();
    while !client.outbox().await?.is_empty() {
        assert!(began.elapsed() < PATIENCE, "the outbox does not drain");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Starts the cluster from one moment. Gives what is wrong with it, if anything.
async fn replay(moment: &Moment) -> Result<Option<String>> {
    let root = tempfile::tempdir()?;
    let mut nodes = Vec::new();
    for (number, image) in moment.disks.iter().enumerate() {
        nodes.push(peer(root.path(), number, &SimulatedVolume::from_image(image)).start().await?);
    }
    let data = nodes[1].with_timeout(PATIENCE).bucket("data")?;
    until_forwarded(&nodes[1].with_timeout(PATIENCE)).await?;
    let mut wrong = None;
    for (key, allowed) in &moment.allowed {
        let found = match data.get(key).await {
            Ok(object) => Some(object.bytes().await?),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        if !allowed.contains(&found) {
            wrong = Some(format!("{key} has {:?} bytes", found.map(|bytes| bytes.len())));
        }
    }
    futures::future::try_join_all(nodes.into_iter().map(Node::shutdown)).await?;
    Ok(wrong)
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_acknowledged_survives_power_loss_at_every_step_and_does_not_without_syncs() {
    let moments = tokio::time::timeout(2 * PATIENCE, film(true)).await.unwrap().unwrap();
    assert!(moments.len() > 30, "only {} moments were recorded", moments.len());
    // One at a time, since each cluster listens on the ports that it remembers.
    let mut replays = std::pin::pin!(futures::stream::iter(&moments).then(replay).enumerate());
    while let Some((number, wrong)) = replays.next().await {
        assert_eq!(wrong, Ok(None), "after sync {number} of {}", moments.len());
    }

    let unsynced = film(false).await.unwrap();
    assert!(
        replay(unsynced.last().unwrap()).await.unwrap().is_some(),
        "the test cannot tell whether anything is synced"
    );
}
