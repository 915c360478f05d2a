//! `invite`.

use serde::Serialize;
use strew_node::{Grant, InviteInfo, InviteRequest, Result, Terms};

use super::attach;
use crate::args::{Global, Invite, InviteCommand};
use crate::output;

/// An invite or an S3 key, as a line of JSON.
#[derive(Serialize)]
pub struct WithTerms<T> {
    #[serde(flatten)]
    pub described: T,
    #[serde(flatten)]
    pub terms: Terms,
}

impl<T> From<(T, Terms)> for WithTerms<T> {
    fn from((described, terms): (T, Terms)) -> Self {
        Self { described, terms }
    }
}

pub async fn invite(
    global: &Global,
    Invite { command, expires, uses, admin, no_manage, grant }: Invite,
) -> Result<()> {
    let client = attach(global).await?;
    match command {
        Some(InviteCommand::List) if global.json => {
            let invites = client.invites_with_terms().await?;
            invites.into_iter().try_for_each(|invite| output::json(&WithTerms::from(invite)))
        }
        Some(InviteCommand::List) => {
            let head =
                ["INVITE", "BY", "EXPIRES", "USES LEFT", "RIGHTS"].map(String::from).to_vec();
            output::line(output::columns(
                std::iter::once(head)
                    .chain(client.invites_with_terms().await?.into_iter().map(row)),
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
            if grant.append_only {
                request = request.append_only();
            }
            let invite = request.await?;
            output::done(global, serde_json::json!({ "invite": invite }), &invite)
        }
    }
}

fn row((invite, terms): (InviteInfo, Terms)) -> Vec<String> {
    let InviteInfo { id, by, expires_ms, uses_left, rights } = invite;
    let grant = Grant { read_only: rights.read_only, buckets: rights.buckets.clone() };
    vec![
        id,
        by,
        output::time(expires_ms),
        uses_left.map_or("any".into(), |uses| uses.to_string()),
        if rights.limited {
            format!("limited: {}", terms.describe(&grant))
        } else {
            rights.to_string()
        },
    ]
}
