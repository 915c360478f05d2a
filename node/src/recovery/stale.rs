//! Finds an object with no manager.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use rand::seq::IteratorRandom;
use strew_protocol::calls::holder::{Inventory, TakeStock};
use strew_protocol::calls::leader::Found;
use strew_protocol::{Error, ObjectName, PeerId, PeerState, Result, Version};

use super::evidence::Evidence;
use super::gather::keep_credible;
use crate::net::{Net, Subject};
use crate::tasks::Deadline;

/// How long a holder that is slow to answer can delay the read.
const ASK_TIMEOUT: Duration = Duration::from_secs(2);
/// The index is only a hint, so this many other members are asked as well.
const UNLISTED_ASKED: usize = 256;
const AT_ONCE: usize = 64;
/// Enough of one holder's labels for the largest object.
const MAX_WEIGHT: usize = 12 << 20;
/// How many times the patience for one page a holder has for all of them.
const PAGES_PATIENCE: u32 = 8;

/// The newest version that the reachable holders know to be committed. A newer one may exist.
pub async fn look_up_stale(net: &Net, name: &ObjectName, deadline: Deadline) -> Result<Found> {
    let patience = ASK_TIMEOUT.min(deadline.left()).max(ASK_TIMEOUT / 4);
    let listed =
        tokio::time::timeout(patience, net.look_up(Subject::HolderOf(name.bucket.clone())))
            .await
            .unwrap_or_default();
    let mut search = Search::default();
    search.ask(net, name, listed, patience).await;
    let registry = net.registry();
    let others = registry
        .current()
        .filter(|(id, member)| member.profile.holds && !search.asked.contains(id));
    let others = others.map(|(id, _)| id).sample(&mut rand::rng(), UNLISTED_ASKED);
    search.ask(net, name, others, patience).await;

    let silent: Vec<_> =
        search.asked.difference(&search.answered).map(|&peer| (peer, PeerState::Down)).collect();
    match search
        .evidence
        .standing(search.tombstone)
        .first()
        .and_then(|trace| trace.manifest(&search.answered))
    {
        Some(manifest) => Ok(Found { manifest, absent: silent, given: None }),
        None if silent.is_empty() || search.tombstone != Version::default() => {
            Err(Error::not_found(format!("no holder has {name}")))
        }
        None => Err(Error::unavailable(format!("no holder within reach has {name}"))
            .note(format!("{} peers did not answer, and it may be on those", silent.len()))),
    }
}

/// Who was asked for one object, and what they have of it.
#[derive(Default)]
struct Search {
    asked: BTreeSet<PeerId>,
    answered: BTreeSet<PeerId>,
    evidence: Evidence,
    tombstone: Version,
}

impl Search {
    async fn ask(&mut self, net: &Net, name: &ObjectName, peers: Vec<PeerId>, patience: Duration) {
        self.asked.extend(&peers);
        let asking = futures::stream::iter(peers)
            .map(|peer| async move { (peer, pages(net, peer, name, patience).await) });
        let mut answers = asking.boxed().buffer_unordered(AT_ONCE);
        while let Some((peer, pages)) = answers.next().await {
            for Inventory { held, tombstones, .. } in pages.into_iter().flatten() {
                self.answered.insert(peer);
                self.tombstone = tombstones
                    .into_iter()
                    .map(|(_, version)| version)
                    .fold(self.tombstone, Version::max);
                held.into_iter().for_each(|held| self.evidence.add_group(peer, held));
            }
        }
    }
}

async fn pages(
    net: &Net,
    peer: PeerId,
    name: &ObjectName,
    patience: Duration,
) -> Option<Vec<Inventory>> {
    let (mut pages, mut weight) = (Vec::<Inventory>::new(), 0);
    let deadline = Deadline::after(patience * PAGES_PATIENCE);
    while pages.last().is_none_or(|page| page.more) {
        if weight > MAX_WEIGHT || deadline.left().is_zero() {
            return None;
        }
        let call = TakeStock {
            of: Some(name.clone()),
            after: pages.last().and_then(|page| page.last),
            tombstone: None,
        };
        let mut page = net.call(peer, &call, patience).await.ok()?;
        page.held.retain(|held| held.label.name == *name);
        page.tombstones.retain(|(buried, _)| buried == name);
        page.tombstones.truncate(1);
        keep_credible(&mut page, peer, net.cluster());
        weight += page.held.iter().fold(1024, |sum, held| sum + held.label.weight());
        pages.push(page);
    }
    Some(pages)
}
