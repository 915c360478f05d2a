//! Writes a run of an outbox's small entries: stores their groups side by side, then commits them
//! in order in one call.

use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use strew_protocol::calls::control;
use strew_protocol::command::{Command, Condition, Outcome, Proposal, Put, Rejection};
use strew_protocol::{Epoch, Manifest, Name, ObjectName, Result};

use super::Writer;
use super::draft::Draft;
use super::input::Input;
use crate::catalog::OpenWrite;
use crate::tasks::Deadline;

/// One small put of a chain.
pub struct Link {
    pub put: control::Put,
    pub ticket: u64,
    pub bytes: Bytes,
}

/// Puts of one bucket whose groups are stored. Dropping it lets the catalog abort them.
pub struct Chain {
    zone: Name,
    writes: Vec<OpenWrite>,
    puts: Vec<(Epoch, Put)>,
}

impl Chain {
    pub fn zone(&self) -> &Name {
        &self.zone
    }

    /// How many links were stored.
    pub fn count(&self) -> usize {
        self.puts.len()
    }
}

impl Writer {
    /// Stores the links up to the first that fails. `None` if that is the very first. No cause is
    /// given, since a put that is then tried alone will give it.
    pub async fn stage(&self, links: &[Link], timeout: Duration) -> Option<Chain> {
        let deadline = Deadline::after(timeout);
        let zone = self.home_for(&links.first()?.put, deadline).await.ok()?;
        let mut writes = self.open_writes(links.len(), deadline).await.ok()?;
        let mut drafts: Vec<Draft<'_>> = Vec::new();
        for (link, write) in links.iter().zip(&writes) {
            let mut draft = self.draft(&link.put, &zone, write, (Some(link.ticket), None), timeout);
            if !drafts.iter().rev().any(|earlier| draft.placer.follow(&earlier.placer)) {
                let size = links.iter().map(|link| link.bytes.len()).max().unwrap_or(0);
                if draft.placer.place_ahead(size as u64, deadline).await.is_err() {
                    break;
                }
            }
            drafts.push(draft);
        }
        let mut storing = FuturesOrdered::new();
        for (draft, link) in drafts.into_iter().zip(links) {
            storing.push_back(store(draft, link.bytes.clone(), deadline));
        }
        let mut puts = Vec::new();
        while let Some(Ok(put)) = storing.next().await {
            puts.push(put);
        }
        drop(storing);
        writes.truncate(puts.len());
        (!puts.is_empty()).then_some(Chain { zone, writes, puts })
    }

    /// Gives each put's outcome, or `None` if the zone takes no chains.
    pub async fn commit_chain(
        &self,
        Chain { zone, writes, puts }: Chain,
        deadline: Deadline,
    ) -> Result<Option<Vec<Outcome>>> {
        let manifests: Vec<_> = puts.iter().map(|(_, put)| put.manifest.clone()).collect();
        let commands = puts.into_iter().map(|(epoch, put)| (epoch, Command::Put(Box::new(put))));
        let proposals = propose(&writes, commands);
        let outcomes = self.reader.catalogs.commit_all(&zone, proposals, true, deadline).await?;
        for (manifest, outcome) in manifests.iter().zip(outcomes.iter().flatten()) {
            match outcome {
                Ok(applied) => self.commit_notifier.announce(manifest, *applied),
                Err(Rejection::OtherEpoch(_)) => self.shared.clear(),
                Err(_) => {}
            }
        }
        Ok(outcomes)
    }

    /// Asks which tickets of an earlier chain were committed, and ends that chain if it is still on
    /// its way. `None` if the zone takes no chains.
    pub async fn enquire(
        &self,
        zone: &Name,
        tickets: &[(ObjectName, u64)],
        deadline: Deadline,
    ) -> Result<Option<Vec<Outcome>>> {
        let mut epoch = Epoch::default();
        loop {
            let writes = self.open_writes(tickets.len(), deadline).await?;
            let commands = tickets.iter().map(|(name, ticket)| {
                (epoch, Command::Enquire { name: name.clone(), ticket: *ticket })
            });
            let proposals = propose(&writes, commands);
            let outcomes = self.reader.catalogs.commit_all(zone, proposals, true, deadline).await?;
            match outcomes.as_ref().and_then(|outcomes| outcomes.first()) {
                Some(&Err(Rejection::OtherEpoch(current))) if current > epoch => epoch = current,
                _ => return Ok(outcomes),
            }
        }
    }

    /// Their ids rise, as a chain's must.
    async fn open_writes(&self, count: usize, deadline: Deadline) -> Result<Vec<OpenWrite>> {
        let mut writes = Vec::with_capacity(count);
        for _ in 0..count {
            writes.push(self.reader.catalogs.open_write(deadline).await?);
        }
        Ok(writes)
    }
}

async fn store(mut draft: Draft<'_>, bytes: Bytes, deadline: Deadline) -> Result<(Epoch, Put)> {
    let mut input = Input::new(futures::stream::iter([Ok(bytes)]).boxed());
    draft.write_whole(&mut input, deadline).await?;
    let Draft { header, parts, placer, name, .. } = draft;
    let put = Put {
        name: name.clone(),
        manifest: Manifest { header, parts },
        condition: Condition::Always,
        short: placer.short || !placer.owed.is_empty(),
        upload: None,
    };
    Ok((placer.epoch(), put))
}

fn propose(
    writes: &[OpenWrite],
    commands: impl Iterator<Item = (Epoch, Command)>,
) -> Vec<Proposal> {
    let Some(first) = writes.first() else { return Vec::new() };
    let stamped = |(write, (epoch, command)): (&OpenWrite, _)| Proposal {
        stamp: Some(write.stamp_in_chain(epoch, first)),
        command,
    };
    writes.iter().zip(commands).map(stamped).collect()
}
