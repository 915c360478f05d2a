use std::time::{SystemTime, UNIX_EPOCH};

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use strew_protocol::calls::leader::{Find, Finds};
use strew_protocol::report::Listed;
use strew_protocol::{BucketName, Error, Location, Result};

use super::Client;

/// See [`Bucket::find`](crate::Bucket::find). An object must meet every condition.
#[derive(Debug)]
#[must_use = "a search does nothing until its stream is read"]
pub struct Search {
    client: Client,
    find: Result<Find>,
}

impl Search {
    pub(super) fn new(client: Client, bucket: BucketName, prefix: String) -> Self {
        Self {
            client,
            find: Ok(Find {
                bucket,
                prefix,
                meta: Vec::new(),
                near: None,
                written_ms: 0..u64::MAX,
                after: None,
            }),
        }
    }

    /// Its metadata gives this name exactly this value. S3 stores names in lower case, so an object
    /// that has all the names that way is found too.
    pub fn meta(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(|find| find.meta.push((name.into(), value.into())))
    }

    /// It was put [`at`](crate::PutRequest::at) a place within `km` of this one, over the ground.
    pub fn near(self, latitude: f64, longitude: f64, km: f64) -> Self {
        let km = (km >= 0.0)
            .then_some(km)
            .ok_or_else(|| Error::invalid(format!("{km} is not a distance")));
        let near =
            |find| Ok(Find { near: Some((Location::new(latitude, longitude)?, km?)), ..find });
        Self { find: self.find.and_then(near), ..self }
    }

    /// It was written at this time or later.
    pub fn since(self, time: SystemTime) -> Self {
        self.with(|find| find.written_ms.start = millis(time))
    }

    /// It was written before this time.
    pub fn until(self, time: SystemTime) -> Self {
        self.with(|find| find.written_ms.end = millis(time))
    }

    /// The objects, in byte order of key. They are fetched a page at a time, and each page shows one moment.
    pub fn stream(self) -> BoxStream<'static, Result<Listed>> {
        let pages = futures::stream::try_unfold(Some((self.client, self.find)), |search| async {
            let Some((client, find)) = search else { return Ok::<_, Error>(None) };
            let find = find?;
            let page = in_either_case(&client, &find).await?;
            let next = page.next.map(|after| (client, Ok(Find { after: Some(after), ..find })));
            Ok(Some((futures::stream::iter(page.objects).map(Ok), next)))
        });
        pages.try_flatten().boxed()
    }

    fn with(mut self, change: impl FnOnce(&mut Find)) -> Self {
        if let Ok(find) = &mut self.find {
            change(find);
        }
        self
    }
}

/// One page of the search as it was typed, and of the same with its names in lower case.
async fn in_either_case(client: &Client, find: &Find) -> Result<Finds> {
    let mut page = client.ask(find.clone()).await?;
    let meta = find.meta.iter().map(|(name, value)| (name.to_ascii_lowercase(), value.clone()));
    let lower = Find { meta: meta.collect(), ..find.clone() };
    if lower.meta != find.meta {
        let other = client.ask(lower).await?;
        page.next = page.next.into_iter().chain(other.next).min();
        page.objects.extend(other.objects);
        page.objects.retain(|listed| page.next.as_ref().is_none_or(|last| listed.key <= *last));
        page.objects.sort_by(|a, b| a.key.cmp(&b.key));
        page.objects.dedup_by(|a, b| a.key == b.key);
    }
    Ok(page)
}

fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| u64::try_from(since.as_millis()).unwrap_or(u64::MAX))
}
