//! `key`.

use strew_node::{KeyInfo, KeyRequest, Result, printable};

use super::attach;
use crate::args::{Global, KeyCommand};
use crate::output;

pub async fn key(global: &Global, command: KeyCommand) -> Result<()> {
    let client = attach(global).await?;
    match command {
        KeyCommand::Create { name, grant, gateway } => {
            let request = client.create_key(name.as_str());
            let request = grant
                .bucket
                .iter()
                .fold(request, |request, bucket| request.bucket(bucket.as_str()));
            let request = gateway.into_iter().fold(request, KeyRequest::gateway);
            let key = if grant.read_only { request.read_only() } else { request }.await?;
            output::done(
                global,
                &key,
                &format!(
                    "# {name} {}. Its secret is not shown again.\n{}",
                    key.grant,
                    variables(&key)
                ),
            )
        }
        KeyCommand::List if global.json => client.keys().await?.iter().try_for_each(output::json),
        KeyCommand::List => {
            let row = |key: KeyInfo| {
                vec![
                    key.name.to_string(),
                    key.access_key,
                    output::time(key.created_ms),
                    key.grant.to_string(),
                ]
            };
            let head = ["KEY", "ACCESS KEY", "MADE", "RIGHTS"].map(String::from).to_vec();
            output::line(output::columns(
                std::iter::once(head).chain(client.keys().await?.into_iter().map(row)),
            ))
        }
        KeyCommand::Revoke { name } => {
            client.revoke_key(&name).await?;
            output::done(
                global,
                serde_json::json!({ "name": name, "revoked": true }),
                &format!("revoked {}", printable(&name)),
            )
        }
    }
}

/// Lines to paste into a shell.
pub fn variables(key: &KeyInfo) -> String {
    format!(
        "export AWS_ACCESS_KEY_ID={}\nexport AWS_SECRET_ACCESS_KEY={}",
        key.access_key,
        key.secret_key.as_deref().unwrap_or_default()
    )
}
