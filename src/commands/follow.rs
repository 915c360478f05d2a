//! `watch` and `find`.

use futures::{TryStreamExt, future};
use strew_node::{Result, Search};

use super::{bucket, objects};
use crate::args::{Find, Global, Watch};
use crate::output;

pub async fn watch(global: &Global, Watch { target, from }: Watch) -> Result<()> {
    let request = bucket(global, &target).await?.watch(target.prefix());
    let mut watch = from.into_iter().fold(request, |request, cursor| request.from(cursor)).await?;
    let cursor = watch.cursor();
    output::done(
        global,
        serde_json::json!({ "event": "ready", "cursor": cursor }),
        &format!("{cursor}  ready"),
    )?;
    loop {
        let change = watch.next().await?;
        output::done(
            global,
            &change,
            &format!("{}  {:6}  {}", change.cursor, change.event, change.key),
        )?;
    }
}

pub async fn find(
    global: &Global,
    Find { target, conditions, near, within, since, until }: Find,
) -> Result<()> {
    let search = bucket(global, &target).await?.find(target.prefix());
    let mut search =
        conditions.into_iter().fold(search, |search, (name, value)| search.meta(name, value));
    if let Some(((latitude, longitude), km)) = near.map(Into::into).zip(within) {
        search = search.near(latitude, longitude, km);
    }
    let search =
        until.into_iter().fold(since.into_iter().fold(search, Search::since), Search::until);
    search
        .stream()
        .try_for_each(|listed| future::ready(objects::print_listed(global, &listed)))
        .await
}
