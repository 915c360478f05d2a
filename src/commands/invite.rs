//! `invite`.

use strew_node::{InviteInfo, InviteRequest, Result};

use super::attach;
use crate::args::{Global, Invite, InviteCommand};
use crate::output;

pub async fn invite(
    global: &Global,
    Invite { command, expires, uses, admin, no_manage, grant }: Invite,
) -> Result<()> {
    let client = attach(global).await?;
    match command {
        Some(InviteCommand::List) if global.json => {
            client.invites().await?.iter().try_for_each(output::json)
        }
        Some(InviteCommand::List) => {
            let head =
                ["INVITE", "BY", "EXPIRES", "USES LEFT", "RIGHTS"].map(String::from).to_vec();
            output::line(output::columns(
                std::iter::once(head).chain(client.invites().await?.into_iter().map(row)),
            ))
        }
        Some(InviteCommand::Revoke { invite }) => {
            client.revoke_invite(invite).await?;
            output::done(global, serde_json::json!({ "revoked": true }), "revoked the invite")
        }
        None => {
            let mut request =
                uses.into_iter().fold(client.invite().expires(expires), InviteRequest::uses);
            request = grant
                .bucket
                .iter()
                .fold(request, |request, bucket| request.bucket(bucket.as_str()));
            if admin {
                request = request.admin();
            }
            if no_manage {
                request = request.no_manage();
            }
            if grant.read_only {
                request = request.read_only();
            }
            let invite = request.await?;
            output::done(global, serde_json::json!({ "invite": invite }), &invite)
        }
    }
}

fn row(InviteInfo { id, by, expires_ms, uses_left, rights }: InviteInfo) -> Vec<String> {
    vec![
        id,
        by,
        output::time(expires_ms),
        uses_left.map_or("any".into(), |uses| uses.to_string()),
        rights.to_string(),
    ]
}
