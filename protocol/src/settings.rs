//! A bucket's settings for S3 clients and browsers, and its lifecycle. The registry carries them to every gateway.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{AccessPolicy, Error, LifecycleRule, PublicAccessBlock, Result, Statement};

/// A bucket that was given none has the default, and is private.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BucketSettings {
    /// Anyone may read an object whose key they know.
    #[serde(skip_serializing_if = "is_default")]
    pub public_read: bool,
    /// Anyone may list the keys. In S3 that is all that a bucket's `public-read` ACL gives.
    #[serde(skip_serializing_if = "is_default")]
    pub public_listing: bool,
    /// An object is public if its [attribute](crate::Attributes::PUBLIC) has this value. So the registry
    /// knows which buckets may have such objects, and one change ends them all for good.
    #[serde(skip_serializing_if = "is_default")]
    pub public_mark: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub block: Option<PublicAccessBlock>,
    #[serde(skip_serializing_if = "is_default")]
    pub policy: Option<AccessPolicy>,
    #[serde(skip_serializing_if = "is_default")]
    pub cors: Vec<CorsRule>,
    #[serde(skip_serializing_if = "is_default")]
    pub lifecycle: Vec<LifecycleRule>,
    #[serde(skip_serializing_if = "is_default")]
    pub tags: BTreeMap<String, String>,
}

impl BucketSettings {
    /// The block, or one that blocks nothing.
    pub fn block(&self) -> PublicAccessBlock {
        self.block.unwrap_or_default()
    }

    /// Whether [`Self::public_read`] is in force. It is neither an ACL nor a policy, so a block on either ends it.
    pub fn opens_objects(&self) -> bool {
        self.public_read && !self.block().ignore_acls && !self.block().ignore_policy
    }

    /// Whether [`Self::public_listing`] is in force.
    pub fn opens_listing(&self) -> bool {
        self.public_listing && !self.block().ignore_acls
    }

    /// [`Self::public_mark`], if it is in force.
    pub fn mark_in_force(&self) -> Option<&str> {
        self.public_mark.as_deref().filter(|_| !self.block().ignore_acls)
    }

    /// The policy's statements that are in force.
    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        let all = self.policy.iter().flat_map(|policy| &policy.statements);
        all.filter(|statement| !(statement.is_public() && self.block().ignore_policy))
    }

    /// Says in words each thing that anyone may do, with no key. A statement that denies may narrow it.
    pub fn openings(&self) -> Vec<String> {
        let by_switch = [
            (self.opens_objects(), "read every object"),
            (self.opens_listing(), "list the keys"),
            (self.mark_in_force().is_some(), "read the objects whose ACL is public-read"),
        ];
        let by_policy = self.statements().filter(|it| it.is_public()).map(|statement| {
            let (actions, resources) =
                (statement.actions.join(", "), statement.resources.join(", "));
            match statement.list_prefixes.join(", ") {
                prefixes if prefixes.is_empty() => format!("use {actions} on {resources}"),
                prefixes => format!("use {actions} on {resources}, under {prefixes}"),
            }
        });
        let by_switch = by_switch.into_iter().filter(|(is_on, _)| *is_on);
        by_switch.map(|(_, words)| words.to_owned()).chain(by_policy).collect()
    }

    /// Makes a change, unless it is malformed or the block forbids it.
    pub fn apply(&mut self, change: SettingChange) -> Result<()> {
        if change.is_blocked_by(self.block()) {
            return Err(Error::denied("the bucket's public-access block forbids that")
                .note("S3's DeletePublicAccessBlock lifts it"));
        }
        match change {
            SettingChange::PublicRead(true) => self.public_read = true,
            SettingChange::PublicRead(false) => {
                (self.public_read, self.public_listing, self.public_mark) = (false, false, None);
            }
            SettingChange::PublicListing(true) => self.public_listing = true,
            SettingChange::PublicListing(false) => {
                (self.public_read, self.public_listing) = (false, false);
            }
            SettingChange::PublicMark(mark) => drop(self.public_mark.get_or_insert(mark)),
            SettingChange::Block(block) => self.block = block,
            SettingChange::Policy(policy) => self.policy = policy,
            SettingChange::Cors(rules) => self.cors = rules,
            SettingChange::Lifecycle(rules) => {
                rules.iter().try_for_each(LifecycleRule::check)?;
                self.lifecycle = rules;
            }
            SettingChange::Tags(tags) => self.tags = tags,
        }
        Ok(())
    }
}

/// Replaces one of a bucket's [settings](BucketSettings), and leaves the others.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SettingChange {
    /// Turning it off also ends every public ACL, the objects' included.
    PublicRead(bool),
    /// S3's ACL for a bucket. Whoever makes that private means it, so turning it off ends public reading too.
    PublicListing(bool),
    /// Gives the bucket this mark, unless it has one.
    PublicMark(String),
    Block(Option<PublicAccessBlock>),
    Policy(Option<AccessPolicy>),
    Cors(Vec<CorsRule>),
    Lifecycle(Vec<LifecycleRule>),
    Tags(BTreeMap<String, String>),
}

impl SettingChange {
    fn is_blocked_by(&self, block: PublicAccessBlock) -> bool {
        match self {
            Self::PublicRead(true) => block != PublicAccessBlock::default(),
            Self::PublicListing(true) | Self::PublicMark(_) => block.block_acls,
            Self::Policy(Some(policy)) => {
                block.block_policy && policy.public_statements().next().is_some()
            }
            _ => false,
        }
    }
}

/// Lets pages of other origins use a bucket from a browser. It gives them no rights.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CorsRule {
    #[serde(skip_serializing_if = "is_default")]
    pub id: Option<String>,
    /// Each may have one `*`, as may each of the headers.
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    /// Those that a page may send.
    #[serde(skip_serializing_if = "is_default")]
    pub headers: Vec<String>,
    /// Those that it may read.
    #[serde(skip_serializing_if = "is_default")]
    pub exposed_headers: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub max_age_s: Option<u32>,
}
