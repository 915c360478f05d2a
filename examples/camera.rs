//! A camera that embeds a peer, stores each frame at a reliability target, and keeps the newest few.
//!
//! `cargo run --example camera` runs alone in a temporary folder.
//! `cargo run --example camera -- FOLDER INVITE` joins a real cluster.

use std::time::Duration;

use futures::TryStreamExt;
use strew_node::{Node, Role};

const FRAMES: u32 = 5;
const KEPT: usize = 3;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let mut arguments = std::env::args().skip(1);
    let builder = match arguments.next().zip(arguments.next()) {
        Some((folder, invite)) => Node::builder(folder).join(invite),
        None => Node::builder(scratch.path()).init().listen("127.0.0.1:0").mdns(false),
    };
    let node = builder.role(Role::Terminal).start().await?;
    let frames = node.bucket("gate-cam")?;

    for number in 0..FRAMES {
        // With no policy it aims for 0.999, and keeps the frame even while peers are missing.
        let saved =
            frames.put(format!("{number:04}.pgm"), capture(number)).meta("lane", "2").await?;
        let note = if saved.under_target { ", under target until more peers join" } else { "" };
        println!("{}: reliability {}{note}", saved.key, saved.reliability);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }

    let stored: Vec<_> = frames.list("").try_collect().await?;
    for old in stored.iter().rev().skip(KEPT) {
        frames.delete(old.key.as_str()).if_version(old.version).await?;
        println!("{}: deleted", old.key);
    }
    Ok(node.shutdown().await?)
}

/// Stands in for the sensor: a grey gradient that drifts from frame to frame.
fn capture(number: u32) -> Vec<u8> {
    let pixels = (0..320 * 240_u32).map(|pixel| (pixel % 320 + number * 16) as u8);
    b"P5 320 240 255\n".iter().copied().chain(pixels).collect()
}
