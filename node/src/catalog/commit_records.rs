//! A bucket that must outlive its zone has each commit put on a disk in another, before the answer.
//! A finished upload is put on its holders' disks too, whose labels would still speak of pieces.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::FutureExt;
use rand::seq::IteratorRandom;
use strew_placement::{Fleet, Peer};
use strew_protocol::calls::holder::{Event, Notice, Notify, Witness};
use strew_protocol::calls::leader::Row;
use strew_protocol::calls::peer::Ping;
use strew_protocol::calls::{Call, Fault};
use strew_protocol::command::Command;
use strew_protocol::{Error, Group, GroupState, Manifest, ObjectName, PeerId, Spread};

use super::state::{self, OBJECTS, TOTALS, VERSIONS};
use super::{Manager, Service};
use crate::storage::StoreResult;

/// One answer is enough. The others guard against a peer that has only just gone.
const ASKED: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(10);
const PARTS_PER_CALL: usize = 32;
const CALLS_AT_ONCE: usize = 8;

impl Service {
    /// Turns a change away while that can still be done with nothing changed.
    pub(super) async fn check_outside(
        &self,
        name: &ObjectName,
        command: &Command,
    ) -> Result<(), Fault> {
        let is_ready = match command {
            Command::Put(put) => {
                let fleet: Fleet =
                    self.cluster.registry().current().map(|(_, member)| Peer::of(member)).collect();
                let fleet = fleet.spreading(Spread::Survive);
                put.manifest.parts.iter().all(|part| fleet.exposure(&part.layout()).is_none())
            }
            _ => self.any_answers(self.outsiders(name).map(|peer| (peer, Ping {}))).await,
        };
        let error = Error::unavailable(format!(
            "cannot change {name}: its bucket must survive the loss of a zone, and no other zone has taken the change"
        ));
        let error = error.note("nothing was changed; try again when another zone can be reached, or queue puts with --ack local");
        match command {
            _ if is_ready => Ok(()),
            Command::Put(_) => Err(Fault::Failed(error)),
            _ => Err(Fault::NotYet(error)),
        }
    }

    /// Records the key as it is now, which covers the commit in question and any that followed it.
    pub(super) async fn record_on_holders(
        &self,
        manager: &Manager,
        name: &ObjectName,
        every_part: bool,
    ) -> StoreResult<bool> {
        let key = name.clone();
        let reading = manager.read(move |rows| {
            let version = rows.get(&TOTALS, &())?.unwrap_or_default().version;
            // Where versions are kept, a delete is recorded by the new name of the one that it replaced.
            let is_deleted = !rows.has(&OBJECTS, &key)?;
            let archived = if is_deleted { state::last_replaced(rows, &key)? } else { None };
            let key = archived.unwrap_or(key);
            let has_versions = rows.keys(VERSIONS.under(&key), None)?.nth(1).is_some();
            Ok((state::manifest(rows, &key)?, key, version, has_versions))
        });
        let (manifest, name, version, has_versions) = reading.await?;
        let name = &name;
        let (zone, epoch, registry) =
            (self.cluster.zone(), manager.epoch(), self.cluster.registry());
        let must_be_outside = registry.rules(&name.bucket).spread == Spread::Survive;
        let Some(Manifest { header, parts }) = manifest else {
            // A piece that is gone may have left its groups to the whole object. A tombstone would
            // stand against every old version that lies under the key's delete markers.
            if !must_be_outside || name.bucket.is_hidden() || has_versions {
                return Ok(true);
            }
            let notice =
                Notice { name: name.clone(), event: Event::Superseded, groups: Vec::new() };
            let tombstone = Notify { zone: zone.clone(), epoch, notices: vec![(version, notice)] };
            return Ok(self
                .any_answers(self.outsiders(name).map(|peer| (peer, tombstone.clone())))
                .await);
        };

        let counts = |group: &&Group| {
            group.state == GroupState::Whole
                && !(must_be_outside && registry.zone_of(group.holder) == Some(zone))
        };
        let first = if every_part { 0 } else { parts.len().saturating_sub(1) };
        let mut by_holders = BTreeMap::<BTreeSet<PeerId>, Vec<usize>>::new();
        for (index, part) in parts.iter().enumerate().skip(first) {
            by_holders
                .entry(part.groups.iter().filter(counts).map(|group| group.holder).collect())
                .or_default()
                .push(index);
        }
        let call = |holder: PeerId, indexes: &[usize]| {
            let row = |&index: &usize| {
                let part = parts[index].clone();
                let id = part.groups.iter().filter(counts).find(|group| group.holder == holder)?.id;
                Some((
                    id,
                    Row { name: name.clone(), header: header.clone(), index: index as u32, part },
                ))
            };
            (
                holder,
                Witness {
                    zone: zone.clone(),
                    epoch,
                    groups: indexes.iter().filter_map(row).collect(),
                },
            )
        };
        let batches: Vec<_> = by_holders
            .iter()
            .flat_map(|(holders, indexes)| {
                indexes.chunks(PARTS_PER_CALL).map(move |indexes| (holders, indexes))
            })
            .collect();
        for round in batches.chunks(CALLS_AT_ONCE) {
            let mut asking = Vec::new();
            for (holders, indexes) in round {
                let calls: Vec<_> = holders.iter().map(|&holder| call(holder, indexes)).collect();
                asking.push(self.any_answers(calls.into_iter()));
            }
            if futures::future::join_all(asking).await.contains(&false) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A few peers of other zones that are thought to be up.
    fn outsiders(&self, name: &ObjectName) -> impl Iterator<Item = PeerId> + use<> {
        let registry = self.cluster.registry();
        let up = registry.current().filter(|&(id, member)| {
            member.zone != *self.cluster.zone()
                && member.rights.grant.may_write(&name.bucket)
                && self.liveness.last_seen(id).fresh().is_some()
        });
        up.map(|(id, _)| id).sample(&mut rand::rng(), ASKED).into_iter()
    }

    /// The calls that are slower than the first to succeed go on by themselves.
    async fn any_answers<C: Call>(&self, calls: impl Iterator<Item = (PeerId, C)>) -> bool {
        let (answers, mut answered) = tokio::sync::mpsc::channel(1);
        for (peer, call) in calls {
            let (net, answers) = (self.net.clone(), answers.clone());
            self.net.spawn(async move {
                if net.call(peer, &call, TIMEOUT).await.is_ok() {
                    let _ = answers.try_send(());
                }
            });
        }
        drop(answers);
        answered.recv().map(|answer| answer.is_some()).await
    }
}
