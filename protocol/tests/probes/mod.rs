//! Gives any bytes to a parser, and uses what it accepts. The fuzzers and the property tests share these.
//!
//! Checksums are made to match, since a fuzzer would otherwise never get past them.

use std::hint::black_box;

use strew_protocol::admission::{Answer, Application, Hello};
use strew_protocol::calls::consensus::{AppendEntries, To};
use strew_protocol::calls::holder::{Inventory, Mend, Notify, Store};
use strew_protocol::calls::leader::{Find, Follow, List, Place, Settle};
use strew_protocol::command::Proposal;
use strew_protocol::encoding::{DecodeError, decode, encode};
use strew_protocol::frame::Head;
use strew_protocol::segment::{self, SegmentId};
use strew_protocol::{
    Digest, GroupId, Heartbeat, Invite, Label, Manifest, Part, Seal, group_file, limits, parity,
};

pub fn frame(bytes: &[u8]) {
    let Some((head, message)) = bytes.split_first_chunk() else { return };
    if let Ok(read) = Head::decode(*head) {
        assert!(
            read.encode() == *head
                && read.body_bytes() <= limits::MAX_MESSAGE_BYTES + limits::MAX_PAYLOAD_BYTES
        );
    }
    macro_rules! each { ($($message:ty),*) => {$(
        if let Ok(read) = decode::<$message>(message) { assert!(decode::<$message>(&encode(&read)).is_ok()); }
    )*}; }
    each!(
        Hello,
        Answer,
        Application,
        Heartbeat,
        Proposal,
        To<AppendEntries>,
        Store,
        Notify,
        Mend,
        Inventory,
        Place,
        Settle,
        List,
        Find,
        Follow
    );
}

pub fn manifest(bytes: &[u8]) {
    let Ok(manifest) = decode::<Manifest>(bytes) else { return };
    let header = &manifest.header;
    black_box((
        manifest.is_sound(),
        header.etag(),
        header.policy.code(),
        header.policy.to_string(),
        header.version.epoch(),
    ));
    assert!(Seal::cover(&(0..header.plain_size()), header.size).end <= header.size);
    manifest.parts.iter().for_each(measure);
    assert_eq!(decode(&encode(&manifest)), Ok(manifest));
}

pub fn invite(bytes: &[u8]) {
    let checked = [bytes, &Digest::of(bytes).0[..4]].concat();
    for text in [
        String::from_utf8_lossy(bytes).into(),
        format!("strew1{}", data_encoding::BASE32_NOPAD.encode(&checked)),
    ] {
        if let Ok(invite) = text.parse::<Invite>() {
            assert_eq!(invite.to_string().parse(), Ok(invite));
        }
    }
}

pub fn group_file(bytes: &[u8]) {
    let checked =
        [bytes, &Digest::of(bytes).0[..4], &(bytes.len() as u32 + 4).to_be_bytes(), b"strewgrp"]
            .concat();
    for file in [bytes, &checked] {
        let read =
            |offset: u64, length| Ok::<_, DecodeError>(file[offset as usize..][..length].to_vec());
        if let Ok((_, label)) = group_file::read_trailer(file.len() as u64, read) {
            black_box(label.latest_epoch());
            measure(&label.part);
        }
    }
}

pub fn segment(bytes: &[u8]) {
    let start = SegmentId::new(1).at(0);
    // Whatever lies around and inside a record, it is found, and nothing inside it is.
    let (key, value) = bytes.split_at(bytes.len() / 2);
    let mut file = bytes.to_vec();
    segment::append(&mut file, start, key, value);
    file.extend(bytes);
    let found =
        segment::scan(&file, start).find(|found| found.position == start.after(bytes.len()));
    let is_covered = || {
        segment::scan(&file, start)
            .next()
            .is_some_and(|first| first.position.offset < bytes.len() as u64)
    };
    assert!(found.is_some_and(|found| (found.key, found.value) == (key, value)) || is_covered());
    for guess in segment::guess_values(bytes, start) {
        black_box(parity::recover(&bytes[guess]).is_ok());
    }
    black_box((parity::recover(bytes).is_ok(), parity::decompress(bytes).is_ok()));
    if let Ok((_, label)) = segment::decode_key::<(GroupId, Label)>(bytes) {
        measure(&label.part);
    }
    let mut protected = parity::protect(parity::compress(bytes));
    let at = bytes.iter().map(|&byte| usize::from(byte)).sum::<usize>() % protected.len();
    protected[at] ^= 0x81;
    assert_eq!(
        parity::recover(&protected).and_then(|packed| parity::decompress(&packed)).as_deref(),
        Ok(bytes)
    );
}

fn measure(part: &Part) {
    black_box((part.layout().is_readable(), part.layout().fragments(), part.stored_bytes()));
    for count in part.groups.iter().map(|group| group.fragments.count()) {
        assert!(part.shape.slice_range(0, count).end <= part.shape.hashes_range(count).start);
    }
}
