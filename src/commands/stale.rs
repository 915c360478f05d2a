//! The listing behind `ls --stale` and `get -r --stale`.

use futures::StreamExt;
use futures::stream::BoxStream;
use strew_node::{Bucket, Error, Listed, Result};

use crate::output;

/// Any more holders are only counted.
const MAX_NAMED: usize = 8;

/// Lists from the holders, and ends by saying which of them did not answer.
pub fn list(bucket: &Bucket, prefix: &str) -> BoxStream<'static, Result<Listed>> {
    let start = (bucket.list_stale(prefix), false);
    let objects = futures::stream::try_unfold(start, |(mut listing, found_any)| async move {
        if let Some(listed) = listing.next().await? {
            return Ok(Some((listed, (listing, true))));
        }
        match describe(&listing.silent()) {
            None => {}
            Some(silence) if found_any => output::warn(format!(
                "{silence}\n  objects that are only there are missing, and deleted ones may be shown"
            )),
            // An empty listing would pass for an empty bucket.
            Some(silence) => {
                return Err(Error::unavailable("no holder within reach has any such object")
                    .note(format!("{silence}; try again once more peers are up")));
            }
        }
        Ok(None)
    });
    objects.boxed()
}

fn describe(silent: &[String]) -> Option<String> {
    let named = silent.chunks(MAX_NAMED).next()?.join(", ");
    let more = if silent.len() > MAX_NAMED { " and others" } else { "" };
    Some(format!("{} did not answer: {named}{more}", output::count(silent.len() as u64, "peer")))
}
