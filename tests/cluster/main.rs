//! Real peers on real sockets, driven from outside. One binary, since each would take long to link.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod bad_input;
mod changing_files;
mod clients;
mod consensus;
mod dashboard;
mod demo;
mod discovery;
mod disks;
mod drift;
mod encryption;
mod existing_files;
mod feeds;
mod flood;
mod folders;
mod healing;
mod layouts;
mod library;
mod limits;
mod mishaps;
mod objects;
mod outbox;
mod packaging;
mod placement;
mod recovery;
mod releases;
mod rights;
mod s3;
mod s3_client;
mod s3_hosts;
mod scenarios;
mod space;
mod stale;
mod stolen;
mod strangers;
mod support;
mod torn_files;
mod uploads;
mod wire;
mod zones;
