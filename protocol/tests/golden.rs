//! Pins the bytes on the wire and on disk. A change here breaks other releases: add a field with a
//! default, or a new call, and leave these as they are.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod probes;

use std::fmt::Debug;

use data_encoding::HEXLOWER;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::admission::Hello;
use strew_protocol::calls::consensus::{Content, Entry, LogId};
use strew_protocol::calls::holder::{Event, Notice};
use strew_protocol::command::{Batch, Command, Condition, Proposal, Put, Stamp};
use strew_protocol::encoding::{DecodeError, decode, decode_record, encode, encode_record};
use strew_protocol::frame::Head;
use strew_protocol::*;

const WRITE: WriteId = WriteId { peer: PeerId(1), run: Run(2), sequence: 3 };

/// Checks `value` against its line of `golden.txt`, both ways.
#[track_caller]
fn pinned<T: Serialize + DeserializeOwned + PartialEq + Debug>(name: &str, value: &T) {
    let now = HEXLOWER.encode(&encode_record(value));
    let line = include_str!("golden.txt")
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    assert_eq!(line, Some(&*now), "{name}");
    assert_eq!(&decode_record::<T>(&HEXLOWER.decode(now.as_bytes()).unwrap()).unwrap(), value);
}

fn manifest() -> Manifest {
    let meta =
        std::collections::BTreeMap::from([("lane".to_owned(), "2".to_owned())]).try_into().unwrap();
    let (version, meta_version, policy) =
        (Version(4), Version(5), Policy::Code(Code::new(2, 1).unwrap()));
    let header = Header {
        write: WRITE,
        version,
        meta_version,
        time_ms: 6,
        size: 700,
        parts: 1,
        blake3: Some(Digest([8; 32])),
        meta,
        policy,
        strategy: strew_protocol::Strategy::Drps,
        ..Header::default()
    };
    let group = |index: u8, state| Group {
        id: GroupId(WRITE, index.into()),
        holder: PeerId(9),
        fragments: Fragments::new(index, 1).unwrap(),
        digest: Digest([index; 32]),
        state,
    };
    Manifest {
        header,
        parts: vec![Part {
            shape: Shape::new(700, 2),
            groups: vec![group(0, GroupState::Whole), group(1, GroupState::Damaged)],
        }],
    }
}

fn label() -> Label {
    let Manifest { header, mut parts } = manifest();
    Label {
        name: "cam/é".parse().unwrap(),
        header,
        index: 0,
        part: parts.remove(0),
        epoch: Epoch(1),
    }
}

#[test]
fn a_label_is_pinned() {
    pinned("label", &label());
}

#[test]
fn a_log_entry_is_pinned() {
    let put = Put {
        name: label().name,
        manifest: manifest(),
        condition: Condition::Version(Version(3)),
        short: true,
        upload: None,
    };
    let stamp = Stamp { write: WRITE, epoch: Epoch(1), floor: 3, stragglers: vec![1] };
    let batch = Batch {
        time_ms: 6,
        tick: Default::default(),
        proposals: vec![Proposal { stamp: Some(stamp), command: Command::Put(Box::new(put)) }],
    };
    pinned(
        "entry",
        &Entry {
            id: LogId(1, SeatId { peer: PeerId(2), incarnation: 3 }, 4),
            content: Content::Batch(batch.into()),
        },
    );
}

#[test]
fn a_notice_is_pinned() {
    pinned(
        "notice",
        &Notice { name: label().name, event: Event::Superseded, groups: vec![GroupId(WRITE, 0)] },
    );
}

#[test]
fn a_registry_is_pinned() {
    let (zone, key): (Name, _) = ("farm".parse().unwrap(), PublicKey([7; 32]));
    let member: Member = serde_json::from_value(serde_json::json!({
        "key": key, "zone": zone, "rights": { "admin": true }, "standing": "draining",
        "profile": { "name": "pump", "role": "terminal", "domain": "shed", "reliability": 0.9, "holds": true, "addresses": ["/ip4/192.0.2.7/tcp/7400"] },
    }))
    .unwrap();
    let buckets =
        [("cam".parse().unwrap(), BucketRecord::new(zone.clone(), Default::default()))].into();
    pinned(
        "registry",
        &Registry {
            keys: Default::default(),
            version: Version(1),
            zone,
            members: [(key.id(), member)].into(),
            buckets,
            zones: Default::default(),
        },
    );
}

#[test]
fn a_greeting_is_pinned() {
    pinned("hello", &Hello { versions: (1, 1), cluster: PublicKey([7; 32]), credentials: None });
}

#[test]
fn an_invite_is_pinned() {
    let invite = Invite {
        cluster: PublicKey([7; 32]),
        secret: [9; 16],
        addresses: vec!["/ip4/192.0.2.7/tcp/7400".parse().unwrap()],
    };
    pinned("invite", &invite.to_string());
}

#[test]
fn a_frame_head_is_pinned() {
    let head = Head { id: 1, method: 2, message_bytes: 3, payload_bytes: 4 };
    assert_eq!(head.encode(), [0, 0, 0, 1, 0, 2, 0, 0, 0, 3, 0, 0, 0, 4]);
    assert_eq!(Head::decode(head.encode()), Ok(head));
}

#[test]
fn an_unknown_field_is_skipped_but_trailing_bytes_and_newer_records_are_not() {
    #[derive(Serialize)]
    struct Later {
        home: &'static str,
        added: Vec<u8>,
    }
    let bytes = encode(&Later { home: "farm", added: vec![1] });
    assert_eq!(decode::<BucketRecord>(&bytes).unwrap().home.as_str(), "farm");
    assert!(decode::<BucketRecord>(&[&bytes[..], &[0]].concat()).is_err());
    let newer = [&[2][..], &bytes].concat();
    assert_eq!(
        decode_record::<BucketRecord>(&[&newer, &Digest::of(&newer).0[..4]].concat()),
        Err(DecodeError::Newer(2))
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), cases: 2000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_parser_panics_on_what_is_nearly_right(changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4)) {
        for (_, probe, mut bytes) in seeds() {
            changes.iter().for_each(|&(at, byte)| *at.get_mut(&mut bytes) = byte);
            probe(&bytes);
        }
    }

    #[test]
    fn a_mangled_label_never_panics_and_never_passes_as_a_record(changes in prop::collection::vec((any::<prop::sample::Index>(), 1..=255_u8), 1..2)) {
        let (mut message, mut record) = (encode(&label()), encode_record(&label()));
        for (at, bits) in changes {
            *at.get_mut(&mut message) ^= bits;
            *at.get_mut(&mut record) ^= bits;
        }
        if let Ok(Label { part, .. }) = decode(&message) {
            prop_assert!(part.stored_bytes() < 1 << 40);
        }
        prop_assert_eq!(decode_record::<Label>(&record), Err(DecodeError::Damaged));
    }
}

#[test]
fn a_rehomed_bucket_is_pinned() {
    let policy = Policy::Replicas(2);
    let rules = strew_protocol::BucketRules {
        spread: strew_protocol::Spread::Survive,
        policy,
        ttl_ms: Some(9),
    };
    let record = BucketRecord {
        respread: Version(3),
        epoch: Epoch(2),
        arriving_from: Some("farm".parse().unwrap()),
        removed: true,
        ..BucketRecord::new("office".parse().unwrap(), rules)
    };
    pinned("bucket", &record);
}

#[test]
fn a_header_with_every_option_is_pinned() {
    let location = strew_protocol::Location::new(52.5, -1.5).ok();
    pinned(
        "header",
        &Header { location, ttl_ms: Some(1), born_ms: 2, ticket: Some(3), ..Header::default() },
    );
}

#[test]
fn a_sealed_header_an_upload_and_a_heartbeat_are_pinned() {
    let seal = Some(strew_protocol::Seal { salt: [1; 32], check: [2; 16] });
    let attributes =
        std::collections::BTreeMap::from([("etag".to_owned(), "x".to_owned())]).try_into().unwrap();
    let header = Header { seal, attributes, ..Header::default() };
    pinned(
        "upload",
        &strew_protocol::OpenUpload { header, layout: label().part.layout(), weight: 3 },
    );
    pinned(
        "heartbeat",
        &strew_protocol::Heartbeat { round_trips: vec![(PeerId(1), 2)], ..Default::default() },
    );
}

type Probe = fn(&[u8]);

/// Each parser, and something that it accepts.
fn seeds() -> [(&'static str, Probe, Vec<u8>); 5] {
    let store = calls::holder::Store { group: GroupId(WRITE, 0), label: label() };
    let head = Head { id: 1, method: 22, message_bytes: 3, payload_bytes: 4 }.encode();
    let invite =
        (PublicKey([7; 32]), serde_bytes::ByteArray::new([9; 16]), ["/ip4/192.0.2.7/tcp/7400"]);
    [
        ("frame", probes::frame, [&head[..], &encode(&store)].concat()),
        ("manifest", probes::manifest, encode(&manifest())),
        ("invite", probes::invite, encode(&invite)),
        ("group_file", probes::group_file, [&[1][..], &encode(&(store.group, label()))].concat()),
        ("segment", probes::segment, segment::encode_key(&(store.group, label()))),
    ]
}

#[test]
#[ignore = "it writes the fuzzers' first inputs"]
fn seed_the_fuzzers() {
    for (name, _, bytes) in seeds() {
        let folder = format!("{}/../fuzz/corpus/{name}", env!("CARGO_MANIFEST_DIR"));
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(format!("{folder}/seed"), bytes).unwrap();
    }
}

#[test]
fn nesting_past_the_limit_is_refused_even_in_a_field_that_is_skipped() {
    let nested = |depth| [&b"\xa2\x64home\x61a\x61x"[..], &vec![0x81; depth], &[0]].concat();
    assert!(decode::<BucketRecord>(&nested(20)).is_ok());
    assert!(decode::<BucketRecord>(&nested(257)).is_err());
}
