//! The Kademlia index: where peers listen, who manages a zone, and who holds a bucket's groups.
//!
//! It uses provider records only, since a peer can make those for nobody but itself.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::StreamProtocol;
use libp2p::kad::store::{MemoryStore, MemoryStoreConfig, RecordStore};
use libp2p::kad::{
    self, GetClosestPeersError, GetClosestPeersOk, GetProvidersOk, QueryId, QueryResult, RecordKey,
};
use rand::seq::IteratorRandom;
use strew_protocol::calls::extensions::ShowAddresses;
use strew_protocol::limits::{MAX_ADDRESSES, MAX_BUCKETS};
use strew_protocol::{BucketName, Name, Need, PeerId};
use tokio::sync::oneshot;

use super::Net;
use super::circuits::dialable;
use crate::cluster::ClusterView;
use crate::identity::{from_libp2p, to_libp2p};

/// How many peers keep each record.
const COPIES: NonZeroUsize = NonZeroUsize::new(5).expect("five is not zero");
/// Room for this many is set aside in each of 256 buckets.
const BUCKET_PEERS: NonZeroUsize = NonZeroUsize::new(8).expect("eight is not zero");
/// As many providers as fit one packet.
pub const PROVIDERS_PER_SUBJECT: usize = 64;
const MAX_QUERIES: usize = 64;
const QUERY_TIMEOUT: Duration = Duration::from_secs(3);

pub type Kademlia = kad::Behaviour<MemoryStore>;

/// What a peer can be listed under.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Subject {
    /// It has a seat in this zone.
    ManagerOf(Name),
    /// It holds groups of this bucket.
    HolderOf(BucketName),
}

impl Subject {
    pub(super) fn key(&self) -> RecordKey {
        RecordKey::new(&match self {
            Self::ManagerOf(zone) => format!("zone/{}", zone.as_str()),
            Self::HolderOf(bucket) => format!("bucket/{}", bucket.as_str()),
        })
    }
}

pub(super) fn behaviour(me: libp2p::PeerId) -> Kademlia {
    let store = MemoryStoreConfig {
        max_records: 0,
        max_value_bytes: 0,
        max_providers_per_key: PROVIDERS_PER_SUBJECT,
        max_provided_keys: 2 * MAX_BUCKETS,
    };
    let mut config = kad::Config::new(StreamProtocol::new("/strew/index/1"));
    config
        .set_replication_factor(COPIES)
        .set_kbucket_size(BUCKET_PEERS)
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_query_timeout(QUERY_TIMEOUT)
        .set_periodic_bootstrap_interval(None)
        // `Announcements` repeats them, at its own pace.
        .set_provider_publication_interval(None)
        .set_provider_record_ttl(Some(Duration::from_secs(3 * 3600)));
    let mut index = Kademlia::with_config(me, MemoryStore::with_config(me, store), config);
    // Left to itself it stays a client on a private network.
    index.set_mode(Some(kad::Mode::Server));
    index
}

/// Gives the index some members to begin a query with, if it knows too few.
///
/// It learns of peers by being connected to them. A peer that starts while its managers are gone has
/// no connection, so it could neither search the index nor be found in it.
pub(super) fn seeded<'a>(index: &'a mut Kademlia, cluster: &ClusterView) -> &'a mut Kademlia {
    if index.kbuckets().map(|bucket| bucket.num_entries()).sum::<usize>() >= COPIES.get() {
        return index;
    }
    let registry = cluster.registry();
    let others = registry.current().filter(|&(id, _)| id != cluster.me());
    for (id, member) in others.sample(&mut rand::rng(), BUCKET_PEERS.get()) {
        let Some(peer) = to_libp2p(&member.key) else { continue };
        for address in dialable(cluster.declared_addresses(id)) {
            index.add_address(&peer, address);
        }
    }
    index
}

/// Keeps a record only if its provider could be what it says. Kademlia has checked that it sent it.
pub(super) fn consider(index: &mut Kademlia, request: kad::InboundRequest, cluster: &ClusterView) {
    let kad::InboundRequest::AddProvider { record: Some(record) } = request else { return };
    let is_plausible = || {
        let peer = from_libp2p(&record.provider)?.id();
        match std::str::from_utf8(record.key.as_ref()).ok()?.split_once('/')? {
            ("zone", zone) => Some(cluster.may_manage(peer, &zone.parse().ok()?)),
            ("bucket", bucket) => {
                let bucket = bucket.parse().ok()?;
                Some(
                    cluster.home(&bucket).is_some()
                        && cluster.allow(peer, Need::Write(&bucket)).is_ok(),
                )
            }
            _ => None,
        }
    };
    if is_plausible() == Some(true) {
        drop(
            index.store_mut().add_provider(kad::ProviderRecord { addresses: Vec::new(), ..record }),
        );
    }
}

/// The look-ups under way.
#[derive(Default)]
pub(super) struct Queries(HashMap<QueryId, (Vec<PeerId>, oneshot::Sender<Vec<PeerId>>)>);

impl Queries {
    pub fn look_up(
        &mut self,
        index: &mut Kademlia,
        subject: &Subject,
        answer: oneshot::Sender<Vec<PeerId>>,
    ) {
        if self.0.len() < MAX_QUERIES {
            self.0.insert(index.get_providers(subject.key()), (Vec::new(), answer));
        }
    }

    pub fn progress(&mut self, event: kad::Event, net: &Arc<Net>) {
        let kad::Event::OutboundQueryProgressed { id, result, step, .. } = event else { return };
        match (result, self.0.get_mut(&id)) {
            (
                QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { providers, .. })),
                Some((found, _)),
            ) => {
                found.extend(providers.iter().filter_map(from_libp2p).map(|key| key.id()));
            }
            (
                QueryResult::GetClosestPeers(
                    Ok(GetClosestPeersOk { key, peers })
                    | Err(GetClosestPeersError::Timeout { key, peers }),
                ),
                _,
            ) => {
                let member = |id: &libp2p::PeerId| Some(from_libp2p(id)?.id());
                let sought = libp2p::PeerId::from_bytes(&key).ok().as_ref().and_then(member);
                if let Some(sought) = sought.filter(|&sought| !net.is_connected(sought)) {
                    let neighbours = peers.iter().filter_map(|peer| member(&peer.peer_id));
                    net.spawn(ask_neighbours(net.clone(), sought, neighbours.collect()));
                }
            }
            (QueryResult::Bootstrap(_), _) if step.last => {
                tracing::debug!("this peer has introduced itself to the index");
            }
            _ => {}
        }
        if step.last
            && let Some((mut found, answer)) = self.0.remove(&id)
        {
            found.sort_unstable();
            found.dedup();
            drop(answer.send(found));
        }
    }
}

/// Learns a peer's new addresses from those nearest to it in the index, which it greets as it starts.
///
/// Kademlia's own search is not enough. It dials the first address that it hears of, which is often the
/// old one, and then takes the peer for failed whatever the later answers say.
async fn ask_neighbours(net: Arc<Net>, sought: PeerId, neighbours: Vec<PeerId>) {
    let call = ShowAddresses::new(sought);
    let ask = |&neighbour| net.call(neighbour, &call, net.allow_peer(neighbour, QUERY_TIMEOUT));
    let mut answers: FuturesUnordered<_> = neighbours.iter().map(ask).collect();
    let (old, mut new) = (net.cluster.declared_addresses(sought), Vec::new());
    while let Some(answer) = answers.next().await {
        for address in answer.into_iter().flatten().take(MAX_ADDRESSES) {
            if !old.contains(&address) && !new.contains(&address) {
                new.push(address);
                net.cluster.hint(sought, new.iter().cloned());
            }
        }
    }
}
