//! A program can tell which IO error lies behind one of Strew's.

use std::error::Error as _;
use std::io::{self, ErrorKind};

use strew_node::{Body, Error, Node};

fn io_kind(error: &Error) -> Option<ErrorKind> {
    error.source()?.downcast_ref().map(io::Error::kind)
}

#[tokio::test]
async fn a_file_that_cannot_be_read_says_why() {
    let scratch = tempfile::tempdir().unwrap();
    let error = Body::from_file(scratch.path().join("absent")).await.err().unwrap();
    assert_eq!(io_kind(&error), Some(ErrorKind::NotFound), "{error}");
}

#[tokio::test]
async fn a_folder_that_cannot_be_used_says_why() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let builder = Node::builder(file.path().join("peer")).init().listen("127.0.0.1:0").mdns(false);
    let error = builder.start().await.err().unwrap();
    assert_eq!(io_kind(&error), Some(ErrorKind::NotADirectory), "{error}");
}
