//! What other zones cost a local write, and what other objects cost a search.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use strew_netsim::Cluster;
use strew_netsim::harness::{Network, Shape};
use strew_node::internals::OfflineCatalog;
use strew_node::{Bucket, Location, Spread};
use strew_protocol::calls::leader::Find;
use strew_protocol::{Header, ObjectName};

use crate::{Outcome, Report, compare, random};

const PUTS: usize = 600;
const SEARCHES: usize = 300;
/// How many objects each search finds, however many there are.
const FOUND: u64 = 50;

/// The two clusters run side by side, and take their puts in turn.
pub async fn local_writes(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let (_one, _links, alone) = cluster(&scratch.path().join("one"), &["a"]).await?;
    let (_three, _more_links, among) =
        cluster(&scratch.path().join("three"), &["a", "b", "c"]).await?;
    let mut times = [Vec::new(), Vec::new()];
    for number in 0..PUTS {
        for (bucket, times) in [&alone, &among].into_iter().zip(&mut times) {
            let began = Instant::now();
            bucket.put(number.to_string(), random(1024)).await?;
            times.push(began.elapsed());
        }
    }
    compare(report, "local put, 3 zones against 1", times, 1.2);
    Ok(())
}

/// Zones of four, 80 ms apart. The bucket is in the last, which of three lacks the registry.
async fn cluster(folder: &Path, zones: &[&str]) -> Outcome<(Cluster, Network, Bucket)> {
    std::fs::create_dir_all(folder)?;
    let (mut cluster, mut network, mut peers) =
        (Cluster::new(env!("CARGO_BIN_EXE_strew"), folder), Network::new(0), Vec::new());
    let names: Vec<(&str, String)> = zones
        .iter()
        .flat_map(|&zone| (0..4).map(move |at| (zone, format!("{zone}{at}"))))
        .collect();
    for (zone, name) in &names {
        let mut peer = cluster.prepare(name, &["--zone", zone]);
        network.attach(&mut peer).await?;
        for (_, far) in names.iter().filter(|(other, _)| other != zone) {
            network.shape(
                name,
                far,
                Shape { delay: Duration::from_millis(40), ..Shape::default() },
            );
        }
        peers.push(peer);
    }
    cluster.enrol(peers).await?;
    let status = cluster.settle().await?;
    // Either writer is a manager that does not lead, so that their puts take the same road.
    let writer = status
        .peers
        .iter()
        .rfind(|peer| peer.manager && !peer.leader)
        .ok_or("there is no follower")?;
    let bucket = cluster.peer(&writer.name)?.client().await?.bucket("bench")?;
    bucket.create().spread(Spread::Local).await?;
    Ok((cluster, network, bucket))
}

/// The leader's own work, on catalogs that are filled directly.
pub fn searches(report: &mut Report) -> Outcome<()> {
    let (folders, counts) = ([tempfile::tempdir()?, tempfile::tempdir()?], [100_000, 1_000_000]);
    let catalogs = [fill(folders[0].path(), counts[0])?, fill(folders[1].path(), counts[1])?];
    let any = Find {
        bucket: "bench".parse()?,
        prefix: String::new(),
        meta: Vec::new(),
        near: None,
        written_ms: 0..u64::MAX,
        after: None,
    };
    for kind in ["metadata", "place", "time"] {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..SEARCHES {
            for ((catalog, count), times) in catalogs.iter().zip(counts).zip(&mut times) {
                let site = rand::random_range(0..count / FOUND);
                let find = match kind {
                    "metadata" => {
                        Find { meta: vec![("site".into(), site.to_string())], ..any.clone() }
                    }
                    "place" => Find { near: Some((place(site)?, 5.0)), ..any.clone() },
                    _ => Find { written_ms: site * FOUND..(site + 1) * FOUND, ..any.clone() },
                };
                let began = Instant::now();
                let found = black_box(catalog.find(&find)?);
                times.push(began.elapsed());
                assert!(found.objects.len() as u64 == FOUND && found.next.is_none());
            }
        }
        compare(report, &format!("find by {kind}, 1M against 100k"), times, 2.0);
    }
    Ok(())
}

/// Each site writes a run of keys, and the sites' names are in no order.
fn fill(folder: &Path, count: u64) -> Outcome<OfflineCatalog> {
    let mut catalog = OfflineCatalog::open(folder)?;
    let object = |number: u64| -> Outcome<(ObjectName, Header)> {
        let site = number / FOUND;
        let meta =
            std::collections::BTreeMap::from([("site".to_owned(), site.to_string())]).try_into()?;
        let name =
            format!("bench/{:016x}/{number}", strew_placement::hash(&site.to_string())).parse()?;
        Ok((
            name,
            Header { time_ms: number, meta, location: Some(place(site)?), ..Header::default() },
        ))
    };
    for first in (0..count).step_by(10_000) {
        catalog
            .put((first..first + 10_000).map(object).collect::<Outcome<Vec<_>>>()?.into_iter())?;
    }
    Ok(catalog)
}

/// Sites lie half a degree apart.
fn place(site: u64) -> Outcome<Location> {
    Ok(Location::new((site / 200) as f64 / 2.0, (site % 200) as f64 / 2.0)?)
}
