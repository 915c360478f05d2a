//! Requests that give others a way in.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use strew_protocol::calls::control::{CreateKey, NewInvite};
use strew_protocol::calls::rights::AppendOnly;
use strew_protocol::report::KeyInfo;
use strew_protocol::{Error, Grant, Name, Result, Rights};

use super::Client;

/// See [`Client::invite`]. It gives the invite's text, which is a secret.
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct InviteRequest {
    client: Client,
    invite: NewInvite,
    grant: Result<Grant>,
    append_only: bool,
}
awaitable!(InviteRequest => String);

impl InviteRequest {
    pub(super) fn new(client: Client) -> Self {
        Self {
            client,
            invite: NewInvite {
                valid_for: Duration::from_secs(24 * 3600),
                uses: None,
                rights: Rights::default(),
            },
            grant: Ok(Grant::default()),
            append_only: false,
        }
    }

    /// How long the invite works. By default, a day.
    pub fn expires(mut self, after: Duration) -> Self {
        self.invite.valid_for = after;
        self
    }

    /// How many peers it admits. By default, any number.
    pub fn uses(mut self, peers: u32) -> Self {
        self.invite.uses = Some(peers);
        self
    }

    /// Its peers may invite, remove, drain others, recover, and manage policies and S3 keys.
    pub fn admin(mut self) -> Self {
        self.invite.rights.admin = true;
        self
    }

    /// Its peers never manage, and so are not trusted with the cluster key.
    pub fn no_manage(mut self) -> Self {
        self.invite.rights.limited = true;
        self
    }

    /// Its peers never manage, write or hold.
    pub fn read_only(self) -> Self {
        Self { grant: self.grant.map(read_only), ..self }.no_manage()
    }

    /// Its peers may read, and write keys that are new. They never change or delete anything, manage or hold.
    pub fn append_only(self) -> Self {
        Self { append_only: true, ..self }.no_manage()
    }

    /// Its peers never manage, and use and hold only this bucket and any others that are named so.
    pub fn bucket(self, name: impl AsRef<str>) -> Self {
        Self { grant: with_bucket(self.grant, name.as_ref()), ..self }.no_manage()
    }

    async fn send(mut self) -> Result<String> {
        self.invite.rights.grant = recorded(self.grant?, self.append_only)?;
        self.invite.rights.check()?;
        // An invite that nobody was given admits nobody, so its outcome is never in doubt.
        let made = match self.append_only {
            true => self.client.ask(AppendOnly::new(self.invite)).await,
            false => self.client.ask(self.invite).await,
        };
        made.map_err(|error| match error.kind() {
            crate::ErrorKind::OutcomeUnknown => {
                Error::unavailable("no manager of the registry confirmed the invite")
                    .note("try again")
            }
            _ => error,
        })
    }
}

/// See [`Client::create_key`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct KeyRequest {
    client: Client,
    name: Result<Name>,
    grant: Result<Grant>,
    gateways: Vec<String>,
    append_only: bool,
}
awaitable!(KeyRequest => KeyInfo);

impl KeyRequest {
    pub(super) fn new(client: Client, name: Result<Name>) -> Self {
        Self { client, name, grant: Ok(Grant::default()), gateways: Vec::new(), append_only: false }
    }

    /// It can read, and not write.
    pub fn read_only(self) -> Self {
        Self { grant: self.grant.map(read_only), ..self }
    }

    /// It can read, and write keys that are new. It cannot change or delete anything.
    pub fn append_only(self) -> Self {
        Self { append_only: true, ..self }
    }

    /// Limits it to this bucket, and any others that are named so.
    pub fn bucket(self, name: impl AsRef<str>) -> Self {
        Self { grant: with_bucket(self.grant, name.as_ref()), ..self }
    }

    /// Lets a limited peer serve it. Any other peer can already.
    pub fn gateway(mut self, peer: impl Into<String>) -> Self {
        self.gateways.push(peer.into());
        self
    }

    async fn send(self) -> Result<KeyInfo> {
        let grant = recorded(self.grant?, self.append_only)?;
        let create = CreateKey { name: self.name?, grant, gateways: self.gateways };
        match self.append_only {
            true => self.client.change(AppendOnly::new(create)).await,
            false => self.client.change(create).await,
        }
    }
}

/// An append-only grant is recorded as read-only, with an exception.
fn recorded(grant: Grant, append_only: bool) -> Result<Grant> {
    match append_only {
        true if grant.read_only => {
            Err(Error::invalid("it cannot be both read-only and append-only"))
        }
        true => Ok(read_only(grant)),
        false => Ok(grant),
    }
}

fn read_only(grant: Grant) -> Grant {
    Grant { read_only: true, ..grant }
}

fn with_bucket(grant: Result<Grant>, name: &str) -> Result<Grant> {
    let mut grant = grant?;
    grant.buckets.get_or_insert_default().insert(name.parse()?);
    Ok(grant)
}
