//! What the faults have destroyed, so that a loss can be told from a bug.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use strew_node::{Doubt, DoubtKind, ObjectInfo, ObjectName, PartInfo};
use strew_protocol::Label;
use strew_protocol::encoding::DecodeError;
use strew_protocol::group_file::read_trailer;
use strew_protocol::segment::{self, SegmentId};
use tokio::time::Instant;

use crate::machine::{Contents, outbox_segment, queued_records};
use crate::trace;

/// Every fault that took stored bytes with it.
#[derive(Default)]
pub struct Losses {
    groups: RefCell<Vec<Loss>>,
    /// The writes whose entries in an outbox were destroyed.
    queued_values: RefCell<BTreeSet<u64>>,
    /// Each file that rotted, by its peer and its path without the suffix that a rename changes.
    files: RefCell<BTreeSet<(String, String)>>,
    /// The keys that a recovery gave to a write of unknown outcome, and when it said so.
    unconfirmed: RefCell<Vec<(String, Duration)>>,
}

/// Groups that one peer lost at one moment.
struct Loss {
    at: Instant,
    peer: String,
    /// `None` for all that it had.
    object: Option<ObjectName>,
}

/// An outbox's large entry begins with its object's bytes, and those begin with the write's number.
pub fn value_of_entry(contents: &Contents) -> Option<u64> {
    Some(u64::from_be_bytes(contents.read(0, 8)?.try_into().ok()?))
}

pub fn is_large_entry(path: &str) -> bool {
    let suffix = path.strip_prefix("outbox/").and_then(|name| name.split_once('.'));
    matches!(suffix, Some((_, "draft" | "queued" | "refused" | "replaced")))
}

fn stem(path: &str) -> &str {
    path.split_once('.').map_or(path, |(stem, _)| stem)
}

impl Losses {
    pub fn every_group(&self, peer: &str) {
        self.groups.borrow_mut().push(Loss { at: Instant::now(), peer: peer.into(), object: None });
    }

    /// Notes that a file is about to be damaged or removed.
    pub fn file(&self, peer: &str, path: &str, contents: &Contents) {
        if path.starts_with("groups/") {
            let read = |offset, count| contents.read(offset, count).ok_or(DecodeError::Damaged);
            let loss = read_trailer(contents.size(), read).map(|(_, label)| Loss {
                at: Instant::now(),
                peer: peer.into(),
                object: Some(label.name),
            });
            self.groups.borrow_mut().extend(loss);
        } else if outbox_segment(path).is_some() {
            self.queued_in_segment(path, contents, |_| true);
        } else if is_large_entry(path) {
            self.queued_values.borrow_mut().extend(value_of_entry(contents));
        }
    }

    /// Notes that a write's entry in an outbox is given up.
    pub fn queued(&self, value: u64) {
        self.queued_values.borrow_mut().insert(value);
    }

    /// Notes that a bit has flipped at `offset` of a file, whose contents were `before`. In an
    /// outbox's segment that costs the one entry whose record it hit. Other files are left to [`Self::rot`].
    pub fn rot_in_outbox(&self, path: &str, before: &Contents, offset: u64) {
        self.queued_in_segment(path, before, |span| span.contains(&offset));
    }

    /// As [`Self::rot_in_outbox`], for the one small group whose record it hit.
    pub fn rot_in_small_groups(&self, peer: &str, path: &str, before: &Contents, offset: u64) {
        #[derive(Deserialize)]
        #[serde(rename_all = "snake_case")]
        enum Key {
            Stored(IgnoredAny, Label, IgnoredAny),
        }
        let Some(id) = SegmentId::of_file(path).filter(|_| path.starts_with("small/")) else {
            return;
        };
        let bytes = before.read(0, before.size() as usize).unwrap_or_default();
        let hit = segment::scan(&bytes, id.at(0)).find(|record| {
            (record.position.offset..record.position.after(record.size()).offset).contains(&offset)
        });
        if let Some(Ok(Key::Stored(_, label, _))) =
            hit.map(|record| segment::decode_key(record.key))
        {
            let loss = Loss { at: Instant::now(), peer: peer.into(), object: Some(label.name) };
            self.groups.borrow_mut().push(loss);
        }
    }

    fn queued_in_segment(
        &self,
        path: &str,
        contents: &Contents,
        is_hit: impl Fn(&Range<u64>) -> bool,
    ) {
        let Some(segment) = outbox_segment(path) else { return };
        let bytes = contents.read(0, contents.size() as usize).unwrap_or_default();
        let hit = queued_records(&bytes, segment.at(0)).filter(|record| is_hit(&record.span));
        self.queued_values.borrow_mut().extend(hit.map(|record| record.value));
    }

    /// Notes what a recovery could not tell, for lack of the catalog.
    pub fn doubt(&self, Doubt { bucket, key, kind, kept_as }: Doubt) {
        if kind == DoubtKind::Unconfirmed && kept_as.as_ref() == Some(&key) {
            self.unconfirmed.borrow_mut().push((format!("{bucket}/{key}"), trace::elapsed()));
        }
    }

    /// Each time that a recovery said that it kept an unconfirmed write as `BUCKET/KEY`. That may be a
    /// write whose client was told that it had failed.
    pub fn kept_unconfirmed(&self, name: &str) -> Vec<Duration> {
        self.unconfirmed
            .borrow()
            .iter()
            .filter(|(kept, _)| kept == name)
            .map(|&(_, at)| at)
            .collect()
    }

    /// Notes that a bit of a file is about to flip.
    pub fn rot(&self, peer: &str, path: &str, contents: &Contents) {
        self.files.borrow_mut().insert((peer.into(), stem(path).into()));
        if outbox_segment(path).is_none() {
            self.file(peer, path, contents);
        }
    }

    pub fn include_rotten(&self, peer: &str, path: &str) -> bool {
        self.files.borrow().contains(&(peer.into(), stem(path).into()))
    }

    pub fn include_queued(&self, value: u64) -> bool {
        self.queued_values.borrow().contains(&value)
    }

    /// Whether the faults `since` its write began, if that is known, leave some part of an object too few fragments.
    pub fn explain(
        &self,
        object: &ObjectInfo,
        since: Option<Instant>,
        was_removed: impl Fn(&str) -> bool,
    ) -> bool {
        let own = ObjectName { bucket: object.bucket.clone(), key: object.key.clone() };
        let archived =
            strew_node::VersionFacts::of(&object.attributes).id.map(|id| own.archived(id));
        // A piece has another name until its upload is finished, and a recovery may add a prefix.
        let is_it = |name: &ObjectName| {
            *name.bucket.owner() == object.bucket
                && (object.key.as_str().ends_with(name.key.as_str())
                    || name.bucket.is_archive() && archived.as_ref() == Some(name)
                    || name.bucket.is_annex() && object.parts.len() > 1)
        };
        let losses = self.groups.borrow();
        let was_struck = |peer: &str| {
            let mut own = losses.iter().filter(|loss| loss.peer == peer && Some(loss.at) >= since);
            own.any(|loss| loss.object.as_ref().is_none_or(is_it))
        };
        // A removal alone is refused if it would lose anything, so it explains nothing by itself.
        let is_lost = |part: &PartInfo| {
            let left = part
                .groups
                .iter()
                .filter(|group| !was_struck(&group.peer) && !was_removed(&group.peer));
            left.map(|group| u32::from(group.fragments)).sum::<u32>() < part.need.into()
                && part.groups.iter().any(|group| was_struck(&group.peer))
        };
        object.parts.iter().any(is_lost)
    }
}
