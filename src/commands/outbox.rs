//! `outbox`.

use std::io::Write;

use strew_node::{Error, Queued, Result, printable};

use super::attach;
use crate::args::{Global, OutboxCommand};
use crate::output;

pub async fn outbox(global: &Global, command: Option<OutboxCommand>) -> Result<()> {
    let client = attach(global).await?;
    match command.unwrap_or(OutboxCommand::List) {
        OutboxCommand::List => client
            .outbox()
            .await?
            .iter()
            .try_for_each(|queued| output::done(global, queued, &describe(queued))),
        OutboxCommand::Get { entry, key } => {
            let found = client.outbox().await?.into_iter().find(|queued| queued.entry == entry);
            let missing = || {
                Error::not_found(format!("the outbox has no entry {entry}"))
                    .note("`strew outbox` lists them")
            };
            let queued = found.ok_or_else(missing)?;
            let bucket = key.apply(client.bucket(queued.bucket.as_str())?)?;
            let mut object = bucket.get(queued.key.as_str()).queued(entry).await?;
            while let Some(chunk) = object.chunk().await? {
                std::io::stdout().write_all(&chunk).map_err(output::unprintable)?;
            }
            std::io::stdout().flush().map_err(output::unprintable)
        }
        OutboxCommand::Drop { entry } => {
            client.drop_queued(entry).await?;
            output::done(
                global,
                serde_json::json!({ "entry": entry, "dropped": true }),
                &format!("dropped entry {entry}"),
            )
        }
    }
}

pub fn describe(queued: &Queued) -> String {
    let Queued { entry, bucket, key, size, refused } = queued;
    let fate = refused
        .as_ref()
        .map_or("queued".into(), |cause| format!("turned down: {}", printable(cause)));
    format!("entry {entry}, {bucket}/{key}, {}, {fate}", output::bytes(*size))
}
