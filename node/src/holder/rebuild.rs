//! Rebuilds shares of a part, on the leader's order. The new holder does it, unless it is limited.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::Mend;
use strew_protocol::command::{Command, Relayout};
use strew_protocol::{Error, Group, GroupState, Label, Part, PeerId, Result};

use crate::catalog::rejected;
use crate::cluster::ClusterView;
use crate::tasks::Deadline;
use crate::throttle::Throttle;
use crate::transfer::{PartUploader, Reader, copy_part};

const COMMIT_TIMEOUT: Duration = Duration::from_secs(10);

/// Carries out the leader's orders to rebuild a share, within the repair rate.
pub struct Rebuilder {
    pub reader: Reader,
    pub cluster: Arc<ClusterView>,
    pub throttle: Arc<Throttle>,
}

impl Rebuilder {
    pub fn serve(self) {
        let rebuilder = Arc::new(self);
        rebuilder.reader.net.router().on(&rebuilder, Self::mend);
    }

    async fn mend(self: Arc<Self>, caller: PeerId, order: Mend) -> Result<(), Fault> {
        let zone = self
            .cluster
            .home(&order.row.name.bucket)
            .filter(|zone| self.cluster.may_manage(caller, zone));
        let zone =
            zone.ok_or_else(|| Error::refused("only a bucket's managers may order its repair"))?;
        let write = self.reader.catalogs.open_write(Deadline::after(COMMIT_TIMEOUT)).await?;
        let Mend { row, add, keep, extra, absent, epoch, rate, within } = order;
        let kept: Vec<_> =
            row.part.groups.iter().filter(|group| keep.contains(&group.id)).cloned().collect();
        let state = if extra { GroupState::Extra } else { GroupState::Whole };
        let with_kept = |new: Part| Part {
            groups: kept
                .iter()
                .cloned()
                .chain(new.groups.into_iter().map(|group| Group { state, ..group }))
                .collect(),
            ..new
        };

        let throttles = Arc::new((self.throttle.clone(), Throttle::new(rate)));
        let bytes = self.reader.part(&row.name, row.part.clone(), &absent).and_then(move |piece| {
            let throttles = throttles.clone();
            async move {
                tokio::join!(
                    throttles.0.spend(piece.len() as u64),
                    throttles.1.spend(piece.len() as u64)
                );
                Ok(piece)
            }
        });
        let uploader = PartUploader { net: self.reader.net.clone(), patient: true };
        let label = |new| Label {
            name: row.name.clone(),
            header: row.header.clone(),
            index: row.index,
            part: with_kept(new),
            epoch,
        };
        let copying = copy_part(
            uploader,
            &write,
            &row.name,
            &add,
            (row.part.shape.size(), bytes.boxed()),
            label,
        );
        let copied: Result<_> =
            tokio::time::timeout(within, copying).await.map_err(|_| Fault::Slow)?;
        let delivered = copied?;
        if let Some(&(holder, _)) = delivered.failures.first() {
            return Err(Fault::Holder(holder));
        }

        let relayout = Relayout {
            name: row.name,
            version: row.header.version,
            index: row.index,
            before: row.part.groups,
            after: with_kept(delivered.part),
        };
        let command = Command::Relayout(Box::new(relayout));
        let outcome = self
            .reader
            .catalogs
            .commit(
                &zone,
                &write,
                epoch,
                command,
                self.reader.catalogs.deadline(&zone, COMMIT_TIMEOUT),
            )
            .await?;
        outcome.map(drop).map_err(|rejection| rejected(&rejection).into())
    }
}
