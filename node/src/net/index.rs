//! The Kademlia index: where peers listen, who manages a zone, and who holds a bucket's groups.
//!
//! It uses provider records only, since a peer can make those for nobody but itself.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use libp2p::StreamProtocol;
use libp2p::kad::store::{MemoryStore, MemoryStoreConfig, RecordStore};
use libp2p::kad::{self, GetProvidersOk, QueryId, QueryResult, RecordKey};
use strew_protocol::limits::MAX_BUCKETS;
use strew_protocol::{BucketName, Name, Need, PeerId};
use tokio::sync::oneshot;

use crate::cluster::ClusterView;
use crate::identity::from_libp2p;

/// How many peers keep each record.
const COPIES: NonZeroUsize = NonZeroUsize::new(5).expect("five is not zero");
/// Room for this many is set aside in each of 256 buckets.
const BUCKET_PEERS: NonZeroUsize = NonZeroUsize::new(8).expect("eight is not zero");
/// As many providers as fit one packet.
pub const PROVIDERS_PER_SUBJECT: usize = 64;
const MAX_QUERIES: usize = 64;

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
        .set_query_timeout(Duration::from_secs(3))
        .set_periodic_bootstrap_interval(None)
        // `Announcements` repeats them, at its own pace.
        .set_provider_publication_interval(None)
        .set_provider_record_ttl(Some(Duration::from_secs(3 * 3600)));
    let mut index = Kademlia::with_config(me, MemoryStore::with_config(me, store), config);
    // Left to itself it stays a client on a private network.
    index.set_mode(Some(kad::Mode::Server));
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

    pub fn progress(&mut self, event: kad::Event, cluster: &ClusterView) {
        let kad::Event::OutboundQueryProgressed { id, result, step, .. } = event else { return };
        match (result, self.0.get_mut(&id)) {
            (
                QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { providers, .. })),
                Some((found, _)),
            ) => {
                found.extend(providers.iter().filter_map(from_libp2p).map(|key| key.id()));
            }
            (QueryResult::GetClosestPeers(Ok(closest)), _) => {
                for peer in closest.peers {
                    let Some(key) = from_libp2p(&peer.peer_id) else { continue };
                    cluster.hint(
                        key.id(),
                        peer.addrs.iter().filter_map(|address| address.to_string().parse().ok()),
                    );
                }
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
