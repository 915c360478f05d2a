use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::holder::Committed;
use strew_protocol::command::Applied;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{GroupId, Manifest, PeerId};
use tokio::sync::mpsc;

use crate::net::Net;

/// Under load, the news of many writes shares one call.
const GATHER: Duration = Duration::from_millis(20);
const QUEUED: usize = 4096;

/// Tells holders of commits at once, so that an object is known to them even if every manager dies
/// the next moment. It is only a hint: they ask the catalog all the same.
#[derive(Clone)]
pub struct CommitNotifier(mpsc::Sender<(PeerId, GroupId, Applied)>);

impl CommitNotifier {
    pub fn start(net: Arc<Net>) -> Self {
        let (news, mut queue) = mpsc::channel(QUEUED);
        net.clone().spawn(async move {
            let mut batch = Vec::new();
            while queue.recv_many(&mut batch, 4 * MAX_BATCH_GROUPS).await > 0 {
                let mut by_holder = BTreeMap::<PeerId, Vec<_>>::new();
                batch.drain(..).for_each(|(holder, group, applied)| {
                    by_holder.entry(holder).or_default().push((group, applied))
                });
                by_holder
                    .into_iter()
                    .for_each(|(holder, groups)| net.tell(holder, Committed { groups }));
                tokio::time::sleep(GATHER).await;
            }
        });
        Self(news)
    }

    pub fn announce(&self, manifest: &Manifest, applied: Applied) {
        // One committed label vouches for the whole write, and the last part's has the full header.
        for group in manifest.parts.last().into_iter().flat_map(|part| &part.groups) {
            let _ = self.0.try_send((group.holder, group.id, applied));
        }
    }
}
