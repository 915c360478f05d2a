//! Three Strew processes that serve S3, under the client's load.

use strew_netsim::{Cluster, Peer};

use crate::load::{Load, Pace};
use crate::s3_client::Endpoint;
use crate::{Outcome, leader};

/// Which peer the client talks to.
#[derive(Clone, Copy, PartialEq)]
pub enum Via {
    Leader,
    Follower,
}

/// The pace in each case and the most memory that a peer used, unless the leader changed.
pub async fn round(load: &Load, via: Via) -> Outcome<Option<(Vec<Pace>, u64)>> {
    let scratch = tempfile::tempdir()?;
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    cluster.add(["a", "b", "c"].map(|name| (name, vec!["--s3=127.0.0.1:0"]))).await?;
    let before = cluster.settle().await?;
    let leading = leader(&before).ok_or("no peer leads")?;
    let gateway = cluster.peers.iter().find(|peer| (peer.name == leading) == (via == Via::Leader));
    let client = gateway.ok_or("the leader is none of the peers")?.client().await?;
    client.bucket("bench")?.create().await?;
    let url = client.status().await?.s3.ok_or("the peer does not serve S3")?;
    let key = client.create_key("bench").await?;
    let secret = key.secret_key.unwrap_or_default();

    let paces = load.run(&Endpoint::new(&url, "bench", &key.access_key, &secret)?).await?;
    let after = cluster.settle().await?;
    if after.under_target > 0 {
        return Err(format!("{} objects have fewer than three copies", after.under_target).into());
    }
    let peak = cluster.peers.iter().filter_map(Peer::peak_resident_bytes).max();
    let peak = peak.ok_or("this system does not report memory")?;
    Ok((leader(&after) == Some(leading)).then_some((paces, peak)))
}
