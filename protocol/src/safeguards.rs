//! What the registry has gained since release 0.1: versions, append-only rights, buckets' settings, and the
//! cluster's later keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::encoding::{decode, encode, is_default};
use crate::{
    BucketName, BucketSettings, Digest, Extended, PeerId, PublicKey, Registry, Signed, Version,
    Versioning,
};

/// What a signed registry's bytes hold.
pub type GuardedRegistry = Extended<Registry, Safeguards>;

/// Cluster-wide facts that keep a thief or a slip from destroying data. They travel with the
/// registry, and every zone's catalog has a copy, so that its log can decide alone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Safeguards {
    /// The registry's version when these last changed.
    pub changed: Version,
    #[serde(skip_serializing_if = "is_default")]
    pub versioning: BTreeMap<BucketName, Versioning>,
    /// The members that may add keys to the buckets that they may read. Their rights say read-only,
    /// so whatever does not know of this errs on the safe side, and they hold nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub append_only: BTreeSet<PeerId>,
    /// By access key. One that is missing has the default.
    #[serde(skip_serializing_if = "is_default")]
    pub keys: BTreeMap<String, KeyTerms>,
    /// The keys that followed the cluster's first, oldest first.
    #[serde(skip_serializing_if = "is_default")]
    pub generations: Vec<Rotation>,
    /// The latest promotions and demotions, oldest first.
    #[serde(skip_serializing_if = "is_default")]
    pub appointments: Vec<Signed<Appointment>>,
    /// A bucket that is missing has the default.
    #[serde(skip_serializing_if = "is_default")]
    pub settings: BTreeMap<BucketName, Arc<BucketSettings>>,
}

impl Safeguards {
    /// Greater for newer ones. A thief can sign any version, but not under a later key.
    pub fn age(&self) -> (u32, Version) {
        (self.generations.len() as u32, self.changed)
    }

    pub fn versioning(&self, bucket: &BucketName) -> Option<Versioning> {
        self.versioning.get(&*bucket.owner()).copied()
    }

    pub fn settings(&self, bucket: &BucketName) -> Arc<BucketSettings> {
        self.settings.get(bucket).cloned().unwrap_or_default()
    }

    pub fn terms(&self, access_key: &str) -> KeyTerms {
        self.keys.get(access_key).copied().unwrap_or_default()
    }

    /// Whether the cluster uses something that an older release would misread.
    pub fn needs_every_peer(&self) -> bool {
        let mut policies = self.settings.values().filter_map(|settings| settings.policy.as_ref());
        !self.versioning.is_empty()
            || !self.generations.is_empty()
            || policies.any(|policy| policy.denies_anything())
    }
}

/// What the registry's record of an S3 key has no place for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct KeyTerms {
    /// Which of the cluster's keys its secret follows from. The first is 0.
    pub generation: u32,
    /// As for a member, its grant then says read-only.
    pub append_only: bool,
}

/// One change of the cluster's key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Generation {
    pub key: PublicKey,
    pub previous: PublicKey,
    /// The admin that made it, and all the admins at the time.
    pub by: PublicKey,
    pub admins: BTreeSet<PublicKey>,
    /// Stands for the members that the admin meant to have the key. See [`Registry::members_digest`].
    pub members: Digest,
}

impl Generation {
    pub fn new(key: PublicKey, previous: PublicKey, by: PublicKey, registry: &Registry) -> Self {
        Self { key, previous, by, admins: registry.admins(), members: registry.members_digest() }
    }
}

/// A [`Generation`] that was signed with its admin's own key, and then with the key that it replaces.
pub type Rotation = Signed<Signed<Generation>>;

impl Rotation {
    /// What it says, whoever signed it.
    pub fn claimed(&self) -> Option<Generation> {
        decode(&decode::<Signed<Generation>>(&self.bytes).ok()?.bytes).ok()
    }
}

/// An admin's word, under its own key, that a member is an admin or no longer one. The registry says
/// so too, but whoever has the cluster key can sign a registry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Appointment {
    pub member: PublicKey,
    pub is_admin: bool,
    pub by: PublicKey,
    /// The cluster's key, and when its safeguards had last changed. They put appointments in order.
    pub under: PublicKey,
    pub seen: Version,
}

impl Appointment {
    pub fn new(
        (member, is_admin): (PublicKey, bool),
        by: PublicKey,
        (under, seen): (PublicKey, Version),
    ) -> Self {
        Self { member, is_admin, by, under, seen }
    }
}

impl Signed<Appointment> {
    /// What it says, whoever signed it.
    pub fn claimed(&self) -> Option<Appointment> {
        decode(&self.bytes).ok()
    }
}

/// What two peers show each other when their passes are under different keys: the rotations, and the
/// appointments that say whose rotations count.
pub type KeyHistory = (Vec<Rotation>, Vec<Signed<Appointment>>);

impl Registry {
    /// The own keys of the current admins.
    pub fn admins(&self) -> BTreeSet<PublicKey> {
        self.current().filter(|(_, one)| one.rights.admin).map(|(_, one)| one.key).collect()
    }

    /// Changes whenever a member joins, is removed or has its rights changed.
    pub fn members_digest(&self) -> Digest {
        let members: Vec<_> = self.current().map(|(_, one)| (one.key, &one.rights)).collect();
        Digest::of(&encode(&members))
    }
}
