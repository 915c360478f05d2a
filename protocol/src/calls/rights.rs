//! Calls about append-only rights, admins and the cluster's keys. Release 0.1 has none of them.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteArray;

use super::control::{CreateKey, ListKeys, NewInvite, ResolveKey, Within};
use super::leader::Invites;
use crate::admission::Pass;
use crate::encoding::is_default;
use crate::report::{InviteInfo, KeyInfo};
use crate::{Extended, Grant, Name, Registry, Signed};

calls! {
    9 Catalog: OfferKey => ();
    10 Catalog: FetchKeys => Renewal;
    58 Catalog: Extended<Invites> => Vec<Extended<InviteInfo, Terms>>;
    125 Catalog: Within<Extended<ListKeys>> => Vec<Extended<KeyInfo, Terms>>;
    127 Catalog: Within<Extended<ResolveKey>> => Option<Extended<KeyInfo, Terms>>;
    129 Catalog: Within<Extended<Invites>> => Vec<Extended<InviteInfo, Terms>>;
    141 Catalog: Within<AppendOnly<NewInvite>> => String;
    142 Catalog: Within<AppendOnly<CreateKey>> => KeyInfo;
    143 Catalog: Within<SetAdmin> => ();
    144 Catalog: Within<Rotate> => Rotated;
    145 Catalog: Within<ReplaceKey> => Extended<KeyInfo, Terms>;
}

/// What the description of an invite or of an S3 key has no place for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Terms {
    /// It may add keys to its buckets, though its rights say read-only.
    pub append_only: bool,
    /// An S3 key's secret follows from a cluster key that has been replaced, so whoever had that knows it.
    #[serde(skip_serializing_if = "is_default")]
    pub exposed: bool,
}

impl Terms {
    /// What a grant allows under these terms, in a few words.
    pub fn describe(self, grant: &Grant) -> String {
        let plain = grant.to_string();
        if self.append_only { plain.replacen("reads", "reads and appends to", 1) } else { plain }
    }
}

/// Asks for an invite or a key that may add keys, and change nothing. It is a call of its own, since
/// an older peer would skip a mere field.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AppendOnly<T> {
    pub request: T,
}

impl<T> AppendOnly<T> {
    pub fn new(request: T) -> Self {
        Self { request }
    }
}

/// Makes a member an admin, or an admin a plain member.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SetAdmin {
    pub peer: String,
    pub is_admin: bool,
}

impl SetAdmin {
    pub fn new(peer: String, is_admin: bool) -> Self {
        Self { peer, is_admin }
    }
}

/// Turns the cluster key.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rotate {}

/// What a [`Rotate`] did.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Rotated {
    /// How often the key has been turned now.
    pub generation: u32,
    /// The members that get the new key.
    pub key_holders: Vec<String>,
    /// The members that did not answer. Each goes by the old key until it meets one that has heard.
    pub unreached: Vec<String>,
    /// The S3 keys whose secrets follow from an older key.
    pub exposed_keys: Vec<Name>,
}

/// Gives an S3 key, named by its name or its access key, a new access key and a new secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReplaceKey {
    pub key: String,
}

impl ReplaceKey {
    pub fn new(key: String) -> Self {
        Self { key }
    }
}

/// An admin has a manager of the registry keep the key that it is about to propose.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OfferKey {
    pub secret: ByteArray<32>,
}

impl OfferKey {
    pub fn new(secret: [u8; 32]) -> Self {
        Self { secret: secret.into() }
    }
}

/// A member asks another for what a rotation has left it without.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FetchKeys {}

/// The answer to a [`FetchKeys`].
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Renewal {
    pub registry: Signed<Registry>,
    pub pass: Signed<Pass>,
    /// The cluster's keys, old and new, unless the caller is limited.
    pub secrets: Vec<ByteArray<32>>,
}

impl Renewal {
    pub fn new(registry: Signed<Registry>, pass: Signed<Pass>) -> Self {
        Self { registry, pass, secrets: Vec::new() }
    }
}
