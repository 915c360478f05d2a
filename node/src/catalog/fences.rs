//! Keeps a leader's answer true while an admin acts on it.
//!
//! A peer or a bucket is removed in the registry, which another zone may keep, after each catalog has
//! said that nothing rests on it. A fence turns away the writes that would come in between.

use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::command::Command;
use strew_protocol::{
    BucketName, Error, ErrorKind, Group, Manifest, Part, PeerId, Registry, Standing,
};
use tokio::time::Instant;

/// Longer than the removal takes, and short in case the admin goes away halfway.
pub const FENCED_FOR: Duration = Duration::from_secs(30);

/// What is about to be removed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fence {
    Peer(PeerId),
    /// With the time at which it was made, since it may be made again at once.
    Bucket(BucketName, u64),
}

/// The fences that are up, and since when.
#[derive(Default)]
pub struct Fences(Vec<(Fence, Instant)>);

impl Fences {
    pub fn raise(&mut self, fence: Fence) {
        self.lower(&fence);
        self.0.push((fence, Instant::now()));
    }

    pub fn lower(&mut self, fence: &Fence) {
        self.0.retain(|(other, since)| other != fence && since.elapsed() < FENCED_FOR);
    }

    /// The peers that are about to be removed.
    pub fn leaving(&self) -> Vec<PeerId> {
        let peer = |fence: &Fence| if let Fence::Peer(peer) = fence { Some(*peer) } else { None };
        self.up().filter_map(peer).collect()
    }

    /// Refuses a command that would rest on a peer or a bucket that is removed, or is about to be.
    pub fn check(&self, command: &Command, registry: &Registry) -> Result<(), Fault> {
        let is_gone = |holder: PeerId| {
            let member = registry.members.get(&holder);
            member.is_some_and(|member| member.standing == Standing::Removed)
                || self.up().any(|fence| *fence == Fence::Peer(holder))
        };
        let holder_is_gone = |name| {
            let error = format!("a holder of {name} was removed during the write");
            Err(Error::unavailable(error).note("try again").into())
        };
        let needs_them = |part: &Part| {
            let mut staying = part.layout();
            staying.shares.retain(|share| !is_gone(share.holder));
            staying.shares.len() < part.layout().shares.len() && !staying.is_readable()
        };
        match command {
            Command::Put(put) => {
                // An upload's pieces may have lost a holder long ago, and be no worse for being finished.
                let Manifest { header, parts } = &put.manifest;
                let mut own =
                    put.manifest.groups().filter(|group| group.id.write() == header.write);
                if own.any(|group| is_gone(group.holder)) || parts.iter().any(needs_them) {
                    return holder_is_gone(&put.name);
                }
                self.check_bucket(&put.name.bucket, header.ticket.is_some(), registry)
            }
            Command::BeginUpload { name, .. } => self.check_bucket(&name.bucket, false, registry),
            Command::Relayout(relayout) => {
                let is_dropped = |group: &Group| !relayout.after.groups.contains(group);
                let loses = needs_them(&relayout.after) && relayout.before.iter().any(is_dropped);
                if loses { holder_is_gone(&relayout.name) } else { Ok(()) }
            }
            _ => Ok(()),
        }
    }

    fn check_bucket(
        &self,
        bucket: &BucketName,
        is_queued: bool,
        registry: &Registry,
    ) -> Result<(), Fault> {
        let Some(record) = registry.bucket(bucket) else { return Ok(()) };
        let bucket = bucket.owner().into_owned();
        if record.removed {
            // An entry of an outbox is tried again, and then makes its bucket as any first put does.
            let kind = if is_queued { ErrorKind::Unavailable } else { ErrorKind::NotFound };
            let error =
                Error::new(kind, format!("the bucket {bucket} was removed during the write"));
            return Err(error.note("nothing was stored").into());
        }
        let closed = Fence::Bucket(bucket.clone(), record.created_ms);
        if self.up().any(|fence| *fence == closed) {
            let error = Error::unavailable(format!("the bucket {bucket} is being removed"));
            return Err(Fault::NotYet(error));
        }
        Ok(())
    }

    fn up(&self) -> impl Iterator<Item = &Fence> {
        self.0.iter().filter(|(_, since)| since.elapsed() < FENCED_FOR).map(|(fence, _)| fence)
    }
}
