//! Three devices change one shared setting at once. Compare-and-swap loses none of their updates.
//!
//! Run with `cargo run --example shared_setting`.

use strew_node::{Bucket, Error, ErrorKind, Node, Result};

const KEY: &str = "valve/openings";
const UPDATES_EACH: u64 = 5;

#[tokio::main]
async fn main() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let device = |name: &str| {
        Node::builder(scratch.path().join(name)).name(name).listen("127.0.0.1:0").mdns(false)
    };
    let gateway = device("gateway").init().start().await?;
    let invite = gateway.invite().await?;
    let nodes = [
        gateway,
        device("pump").join(&invite).start().await?,
        device("valve").join(&invite).start().await?,
    ];
    nodes[0].bucket("settings")?.put(KEY, "0").if_absent().await?;

    let counting = nodes.iter().map(|node| async {
        for _ in 0..UPDATES_EACH {
            println!("{} set it to {}", node.name(), increment(&node.bucket("settings")?).await?);
        }
        Ok::<_, Error>(())
    });
    futures::future::try_join_all(counting).await?;

    let total = nodes[0].bucket("settings")?.get(KEY).await?.bytes().await?;
    assert_eq!(total, (UPDATES_EACH * nodes.len() as u64).to_string());
    for node in nodes {
        node.shutdown().await?;
    }
    Ok(())
}

/// Reads the value, and writes it back only if nobody else has in between.
async fn increment(settings: &Bucket) -> Result<u64> {
    loop {
        let current = settings.get(KEY).await?;
        let version = current.info().version;
        let value: u64 =
            String::from_utf8_lossy(&current.bytes().await?).parse().map_err(Error::invalid)?;
        match settings.put(KEY, (value + 1).to_string()).if_version(version).await {
            Ok(_) => return Ok(value + 1),
            Err(error) if error.kind() == ErrorKind::ConditionFailed => {}
            Err(error) => return Err(error),
        }
    }
}
