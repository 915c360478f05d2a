//! Listings that need no manager.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::Within;
use strew_protocol::calls::stale::{ListStale, StalePage};
use strew_protocol::{Error, Need, PeerId};

use super::Operations;
use super::buckets::describe;
use crate::catalog::no_bucket;
use crate::recovery::list_stale;

/// However short the timeout, a holder has this long to answer.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);
/// However long it is, a holder that hangs costs no more than this.
const MOST_PATIENCE: Duration = Duration::from_secs(30);

impl Operations {
    pub(super) async fn list_stale(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ListStale>,
    ) -> Result<StalePage, Fault> {
        if self.cluster.signed_registry().is_none() {
            return Err(Error::unavailable("this peer does not know the cluster's members yet")
                .note("ask another peer")
                .into());
        }
        let registry = self.cluster.registry();
        match call.request {
            ListStale::Buckets => {
                let grant = &self.cluster.identity().pass.rights.grant;
                let buckets = registry.buckets.iter();
                let shown =
                    buckets.filter(|(name, record)| !record.removed && grant.may_read(name));
                let mut page = StalePage::default();
                page.buckets = shown.map(describe).collect();
                Ok(page)
            }
            ListStale::Objects { page: wanted, skip } => {
                self.cluster.allow(self.cluster.me(), Need::Read(&wanted.bucket))?;
                let patience = call.timeout.clamp(LEAST_PATIENCE, MOST_PATIENCE);
                let page = list_stale(&self.reader.net, &wanted, &skip, patience).await;
                // The holders may have a bucket that is newer than this peer's registry.
                let is_empty = wanted.after.is_none() && page.objects.is_empty();
                let is_complete = page.next.is_none() && page.silent.is_empty();
                if is_empty && is_complete && registry.bucket(&wanted.bucket).is_none() {
                    return Err(no_bucket(&wanted.bucket).into());
                }
                Ok(page)
            }
            _ => Err(Fault::Unsupported),
        }
    }
}
