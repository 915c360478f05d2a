//! What a bucket says about who may use it through S3, beyond what each key was granted.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::Name;
use crate::encoding::is_default;

/// A bucket policy. Gateways enforce its statements, and show its document.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AccessPolicy {
    /// The JSON that it was read from.
    pub document: String,
    pub statements: Vec<Statement>,
}

impl AccessPolicy {
    /// The statements that give something to callers with no key.
    pub fn public_statements(&self) -> impl Iterator<Item = &Statement> {
        self.statements.iter().filter(|statement| statement.is_public())
    }

    /// Whether a gateway that did not know it would allow too much.
    pub fn denies_anything(&self) -> bool {
        self.statements.iter().any(|statement| !statement.allows)
    }
}

/// One statement of a policy. In its patterns `*` stands for any text, and `?` for any one character.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Statement {
    /// Otherwise it denies, which overrules whatever allows.
    pub allows: bool,
    /// The S3 keys that it is about, by name. `None` is everyone, with a key or without.
    pub keys: Option<BTreeSet<Name>>,
    /// Patterns such as `s3:Get*`.
    pub actions: Vec<String>,
    /// Patterns for `BUCKET` or `BUCKET/KEY`.
    pub resources: Vec<String>,
    /// If there are any patterns here, it is only about listings whose prefix matches one.
    #[serde(skip_serializing_if = "is_default")]
    pub list_prefixes: Vec<String>,
    /// If set, it is only about requests that came over TLS, or only about those that did not.
    #[serde(skip_serializing_if = "is_default")]
    pub over_tls: Option<bool>,
}

impl Statement {
    pub fn is_public(&self) -> bool {
        self.allows && self.keys.is_none()
    }
}

/// S3's four switches that keep a bucket from being public.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PublicAccessBlock {
    /// Refuses new public ACLs.
    pub block_acls: bool,
    /// Takes the effect from those that there are.
    pub ignore_acls: bool,
    /// Refuses a new public policy.
    pub block_policy: bool,
    /// Takes the effect from the public statements that there are.
    pub ignore_policy: bool,
}
