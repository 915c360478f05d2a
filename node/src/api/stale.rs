//! Listings that work while there is no leader.

use std::collections::{BTreeMap, VecDeque};

use strew_protocol::calls::stale::{ListHeld, ListStale};
use strew_protocol::report::{BucketInfo, Listed};
use strew_protocol::{PeerId, Result};

use super::Client;
use crate::catalog::check_prefix;

impl Client {
    /// The buckets that this peer last knew of, in order of name. It asks no manager.
    pub async fn buckets_stale(&self) -> Result<Vec<BucketInfo>> {
        Ok(self.ask(ListStale::Buckets).await?.buckets)
    }
}

/// See [`Bucket::list_stale`](crate::Bucket::list_stale). It has one page in memory at a time.
#[derive(Debug)]
#[must_use = "a listing does nothing until it is read"]
pub struct StaleListing {
    client: Client,
    /// The page to ask for next, unless the last one has come.
    wanted: Option<ListHeld>,
    unread: VecDeque<Listed>,
    silent: BTreeMap<PeerId, String>,
}

impl StaleListing {
    pub(super) fn new(client: Client, first: ListHeld) -> Self {
        Self { client, wanted: Some(first), unread: VecDeque::new(), silent: BTreeMap::new() }
    }

    /// The next object, in byte order of key, or `None` at the end.
    ///
    /// A holder that does not answer is no error: see [`Self::silent`].
    pub async fn next(&mut self) -> Result<Option<Listed>> {
        while let Some(wanted) = self.wanted.as_mut().filter(|_| self.unread.is_empty()) {
            check_prefix(&wanted.prefix)?;
            let skip = self.silent.keys().copied().collect();
            let page = self.client.ask(ListStale::Objects { page: wanted.clone(), skip }).await?;
            self.silent.extend(page.silent);
            self.unread = page.objects.into();
            match page.next {
                Some(key) => wanted.after = Some(key),
                None => self.wanted = None,
            }
        }
        Ok(self.unread.pop_front())
    }

    /// The names of the holders that have not answered so far, in order.
    ///
    /// Objects that only they have are missing from the listing, and so are deletes that only they heard of.
    pub fn silent(&self) -> Vec<String> {
        let mut names: Vec<_> = self.silent.values().cloned().collect();
        names.sort();
        names
    }
}
