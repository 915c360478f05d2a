//! Finds an object with no manager.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use rand::seq::IteratorRandom;
use strew_protocol::calls::holder::{Inventory, TakeStock};
use strew_protocol::calls::leader::Found;
use strew_protocol::{Error, Manifest, ObjectName, PeerId, PeerState, Result, Version};
use tokio::time::timeout;

use super::evidence::{Evidence, is_readable_from};
use super::gather::keep_credible;
use crate::net::{Net, PROVIDERS_PER_SUBJECT, Subject};
use crate::tasks::Deadline;

/// How long a holder that is slow to answer can delay the read.
const ASK_TIMEOUT: Duration = Duration::from_secs(2);
/// A little longer than a search of the index lasts.
const INDEX_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// How many other members are asked when the index does not lead to the object.
const UNLISTED_ASKED: usize = 256;
const AT_ONCE: usize = 64;
/// Enough of one holder's labels for the largest object.
const MAX_WEIGHT: usize = 12 << 20;
/// How many times the patience for one page a holder has for all of them.
const PAGES_PATIENCE: u32 = 8;

/// The newest version that the reachable holders know to be committed. A newer one may exist.
///
/// It asks the bucket's holders that the index names, and the rest of the fleet only if those do not
/// have the object between them.
pub async fn look_up_stale(net: &Net, name: &ObjectName, deadline: Deadline) -> Result<Found> {
    let patience = ASK_TIMEOUT.min(deadline.left()).max(ASK_TIMEOUT / 4);
    let listing = net.look_up(Subject::HolderOf(name.bucket.clone()));
    let listed = timeout(INDEX_TIMEOUT.min(deadline.left() / 4).max(patience), listing).await;
    let listed = listed.unwrap_or_default();
    let is_cut_short = listed.len() >= PROVIDERS_PER_SUBJECT;
    let mut search = Search::default();
    search.ask(net, name, listed, patience).await;
    // The index may lack a holder that the labels name, and that one may have heard of a delete.
    search.ask(net, name, search.named_by_labels(), patience).await;
    // A failed dial has the index searched for the peer's new address, which takes a moment.
    let relocating = Deadline::after(INDEX_TIMEOUT.min(deadline.left() / 4));
    while !search.can_read() && !search.silent().is_empty() && relocating.pause(RETRY_PAUSE).await {
        search.ask(net, name, search.silent(), patience).await;
        search.ask(net, name, search.named_by_labels(), patience).await;
    }
    if is_cut_short || !search.can_read() {
        let registry = net.registry();
        let others = registry
            .current()
            .filter(|(id, member)| member.profile.holds && !search.asked.contains(id));
        let others = others.map(|(id, _)| id).sample(&mut rand::rng(), UNLISTED_ASKED);
        search.ask(net, name, others, patience).await;
    }

    let silent: Vec<_> = search.silent().into_iter().map(|peer| (peer, PeerState::Down)).collect();
    match search.newest() {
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
    fn newest(&self) -> Option<Manifest> {
        self.evidence.standing(self.tombstone).first()?.manifest(&self.answered)
    }

    fn can_read(&self) -> bool {
        self.newest().is_some_and(|manifest| {
            manifest.parts.iter().all(|part| is_readable_from(part, &self.answered))
        })
    }

    fn silent(&self) -> Vec<PeerId> {
        self.asked.difference(&self.answered).copied().collect()
    }

    /// The newest version's holders that have not been asked.
    fn named_by_labels(&self) -> Vec<PeerId> {
        let parts = self.newest().into_iter().flat_map(|manifest| manifest.parts);
        let named: BTreeSet<_> = parts.flat_map(|part| part.groups).map(|one| one.holder).collect();
        named.difference(&self.asked).copied().take(UNLISTED_ASKED).collect()
    }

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
