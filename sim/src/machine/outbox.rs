//! Reads the files of an outbox, to tell which writes they hold.

use serde::Deserialize;
use serde::de::IgnoredAny;
use strew_protocol::segment::{self, Position, SegmentId};

/// A small entry's record.
pub struct QueuedRecord {
    pub number: u64,
    /// The write's number, which its bytes begin with.
    pub value: u64,
    pub is_refused: bool,
    /// Where it lies in its segment.
    pub span: std::ops::Range<u64>,
}

/// As much of a record's key as the checks need.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum RecordKey {
    Stored(u64, Meta, IgnoredAny),
}

/// What a record says of its entry.
#[derive(Deserialize)]
struct Meta {
    #[serde(rename = "s", default)]
    state: String,
}

/// The segment of small entries at this path, if it is one. The index's journal is not.
pub fn outbox_segment(path: &str) -> Option<SegmentId> {
    SegmentId::of_file(path).filter(|id| path == format!("outbox/{id}.log"))
}

/// The entries whose records are whole in `bytes`, which lie at `start`.
pub fn queued_records(bytes: &[u8], start: Position) -> impl Iterator<Item = QueuedRecord> {
    segment::scan(bytes, start).filter_map(|record| {
        let RecordKey::Stored(number, meta, _) = segment::decode_key(record.key).ok()?;
        Some(QueuedRecord {
            number,
            value: u64::from_be_bytes(*record.value.first_chunk()?),
            is_refused: meta.state == "refused",
            span: record.position.offset..record.position.after(record.size()).offset,
        })
    })
}
