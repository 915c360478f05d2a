//! A sensor that logs through an outage, and a consumer that follows it and misses nothing.
//!
//! `cargo run --example sensor` runs both in this process, in a temporary folder.

use strew_node::{Ack, Node};

const READINGS: u32 = 6;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let peer = |name: &str| {
        Node::builder(scratch.path().join(name)).name(name).listen("127.0.0.1:0").mdns(false)
    };
    let server = peer("server").zone("office").init().start().await?;
    server.bucket("soil")?.create().await?;
    let sensor =
        peer("sensor").zone("field").capacity(0).join(server.invite().await?).start().await?;

    // A consumer keeps its cursor wherever it keeps its results.
    let cursor = server.bucket("soil")?.watch("moisture/").await?.cursor();
    server.shutdown().await?;
    println!("the server is down");

    let log = sensor.bucket("soil")?;
    for number in 0..READINGS {
        let reading = format!("{}%", 31 + number);
        log.put(format!("moisture/{number:04}"), reading).at(52.48, -1.89).ack(Ack::Local).await?;
    }
    println!("the sensor has queued {} readings", sensor.outbox().await?.len());

    let server = peer("server").start().await?;
    println!("the server is back");
    let soil = server.bucket("soil")?;
    let mut feed = soil.watch("moisture/").from(cursor).await?;
    for _ in 0..READINGS {
        let change = feed.next().await?;
        let reading = soil.get(change.key.as_str()).await?.bytes().await?;
        println!("{}: {}", change.key, String::from_utf8_lossy(&reading));
    }
    sensor.shutdown().await?;
    Ok(server.shutdown().await?)
}
