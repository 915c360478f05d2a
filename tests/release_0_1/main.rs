//! A program written against release 0.1. It spells out that release's public interface, so a change
//! that would break such a program fails to compile here.
//!
//! When it does, undo the change and leave these files as they are. New facts go in new types, and
//! new options in new methods.

#![allow(dead_code, reason = "most of it is there to be compiled")]
#![allow(clippy::type_complexity, clippy::too_many_arguments, reason = "the shapes are given")]
#![allow(clippy::init_numbered_fields, reason = "one macro builds every kind of struct")]

#[macro_use]
mod spelling;

mod calls;
mod gateway;
mod node;
mod placement;
mod protocol;

use strew_node::{ErrorKind, Node};

#[tokio::test]
async fn a_program_of_release_0_1_still_updates_an_object_by_its_version() -> strew_node::Result<()>
{
    let folder = tempfile::tempdir()?;
    let node =
        Node::builder(folder.path()).init().listen("127.0.0.1:0").mdns(false).start().await?;
    let frames = node.with_timeout(std::time::Duration::from_secs(90)).bucket("gate-cam")?;

    let saved = frames.put("0412.jpg", "sharp").meta("lane", "2").await?;
    frames.put("0412.jpg", "blurred").if_version(saved.version).await?;
    let late = frames.put("0412.jpg", "late").if_version(saved.version).await;

    assert_eq!(late.err().map(|error| error.kind()), Some(ErrorKind::ConditionFailed));
    assert_eq!(frames.get("0412.jpg").await?.bytes().await?, "blurred");
    node.shutdown().await
}
