//! What this peer signs for the cluster, whose signatures it accepts, and whom it lets in.

use strew_protocol::admission::Pass;
use strew_protocol::calls::rights::Renewal;
use strew_protocol::encoding::decode;
use strew_protocol::{
    Error, GuardedRegistry, History, KeyHistory, Level, PeerId, PublicKey, Registry, Release,
    Result, Rotation, Signed, Standing, Version,
};

use super::ClusterView;
use super::cluster_view::Learnt;
use crate::identity::{SecretKey, is_signed_by, verify};

impl ClusterView {
    /// The key that signs for the cluster today.
    pub fn current_key(&self) -> PublicKey {
        self.learnt.lock().keyring.current()
    }

    pub fn rotations(&self) -> Vec<Rotation> {
        self.learnt.lock().keyring.rotations().to_vec()
    }

    pub fn key_history(&self) -> KeyHistory {
        (self.rotations(), self.safeguards().appointments.clone())
    }

    /// Whether the cluster has, or has had, this key.
    pub fn has_had_key(&self, key: &PublicKey) -> bool {
        self.learnt.lock().keyring.keys().contains(key)
    }

    pub fn secret_of(&self, key: &PublicKey) -> Option<SecretKey> {
        self.learnt.lock().keyring.secret(key)
    }

    /// The secret of today's key.
    pub fn signing_key(&self) -> Result<SecretKey> {
        self.secret_of(&self.current_key()).ok_or_else(|| {
            Error::unavailable("this peer has yet to fetch the cluster's new key").note("try again")
        })
    }

    /// The secret of an S3 key, if this peer has the cluster key that it follows from.
    pub fn s3_secret(&self, access_key: &str) -> Option<String> {
        let generation = self.safeguards().terms(access_key).generation;
        let keyring = &self.learnt.lock().keyring;
        Some(keyring.secret(keyring.keys().get(generation as usize)?)?.s3_secret(access_key))
    }

    /// Signs with the newest key that this peer has. Any will do, since only a member can show one.
    pub fn sign_history(&self, history: &History) -> Option<Signed<History>> {
        let keyring = &self.learnt.lock().keyring;
        keyring.keys().iter().rev().find_map(|key| keyring.secret(key)).map(|key| key.sign(history))
    }

    pub fn verify_history(&self, signed: &Signed<History>) -> Option<History> {
        let keys = self.learnt.lock().keyring.keys().to_vec();
        keys.iter().rev().find_map(|key| verify(signed, key))
    }

    /// Signs the registry that this peer's catalog has, now or once the key for it has come.
    pub fn publish_registry(&self, registry: GuardedRegistry) {
        // A zone that was taken for lost has an old copy beside newer safeguards.
        if registry.version < registry.extension.changed {
            return;
        }
        let mut learnt = self.learnt.lock();
        let Some(key) = learnt.keyring.would_follow(&registry.extension.generations) else {
            learnt.unsigned = None;
            return;
        };
        let secret = learnt.keyring.secret(&key);
        let signed = secret.map(|secret| secret.sign_registry(&registry));
        learnt.unsigned = signed.is_none().then_some(registry);
        drop(learnt);
        match signed {
            Some(signed) => self.learn_registry(signed),
            None => self.lacks_keys.notify_one(),
        }
    }

    /// Whether this peer's catalog has a registry that it cannot sign yet.
    pub fn is_registry_unsigned(&self) -> bool {
        let unsigned = self.learnt.lock().unsigned.as_ref().map(|registry| registry.version);
        unsigned > Some(self.registry().version)
    }

    /// Keeps a registry if the cluster's newest key signed it, and it is newer.
    pub fn learn_registry(&self, signed: Signed<Registry>) {
        let Ok(registry) = decode::<GuardedRegistry>(&signed.bytes) else { return };
        let rotations = &registry.extension.generations;
        let mut learnt = self.learnt.lock();
        // They have signatures of their own, and may be why its rotations count.
        learnt.keyring.learn_appointments(&registry.extension.appointments);
        if !learnt.keyring.would_follow(rotations).is_some_and(|key| is_signed_by(&signed, &key)) {
            return;
        }
        // Whatever the old key signed may be a thief's, however high its version.
        if self.follow(&mut learnt, rotations) || registry.version > self.registry().version {
            learnt.keyring.learn_admins(&registry, &registry.extension.appointments);
            learnt.signed_registry = Some(signed);
            self.replace_registry(registry.base, Some(registry.extension));
        }
    }

    /// Whether a peer whose registry has this version should be sent this peer's. After a rotation, a
    /// higher version may be a thief's.
    pub fn is_registry_wanted(&self, theirs: Version) -> bool {
        let own = self.registry().version;
        theirs < own || theirs > own && !self.safeguards().generations.is_empty()
    }

    /// Follows rotations that came with no registry. The old one then serves only to find members by.
    pub fn learn_key_history(&self, (rotations, appointments): &KeyHistory) {
        let mut learnt = self.learnt.lock();
        learnt.keyring.learn_appointments(appointments);
        if self.follow(&mut learnt, rotations) {
            let mut stale =
                Registry { version: Default::default(), ..Registry::clone(&self.registry()) };
            stale.members.retain(|_, member| member.standing != Standing::Removed);
            learnt.signed_registry = None;
            self.replace_registry(stale, None);
        }
    }

    fn follow(&self, learnt: &mut Learnt, rotations: &[Rotation]) -> bool {
        let has_changed = learnt.keyring.follow(rotations);
        if has_changed {
            learnt.passes.clear();
            self.lacks_keys.notify_one();
        }
        has_changed
    }

    /// Keeps a key of the cluster's, or one that an admin is about to propose.
    pub fn learn_secret(&self, secret: SecretKey) {
        let mut learnt = self.learnt.lock();
        learnt.keyring.add_secret(secret);
        let unsigned = learnt.unsigned.take();
        drop(learnt);
        self.unsaved.notify_one();
        unsigned.into_iter().for_each(|registry| self.publish_registry(registry));
    }

    /// Whether a rotation has left this peer without something.
    pub fn needs_renewal(&self) -> bool {
        let learnt = self.learnt.lock();
        let has_rotated = !learnt.keyring.rotations().is_empty();
        learnt.unsigned.is_some()
            || has_rotated && (learnt.signed_registry.is_none() || !learnt.keyring.is_complete())
    }

    /// Returns when [`Self::needs_renewal`] may have become true.
    pub async fn until_keys_change(&self) {
        self.lacks_keys.notified().await;
    }

    /// What a member is given after a rotation. Only a registry that the new key signed says who is one.
    pub fn renewal_for(&self, peer: PeerId) -> Result<Renewal> {
        let learnt = self.learnt.lock();
        let keyring = &learnt.keyring;
        let signer = keyring.secret(&keyring.current()).zip(learnt.signed_registry.clone());
        let (key, registry) =
            signer.ok_or_else(|| Error::unavailable("this peer has no keys to give"))?;
        let pass =
            self.registered_pass(peer).ok_or_else(|| Error::denied("this peer is not a member"))?;
        let mut renewal = Renewal::new(registry, key.sign(&pass));
        if !pass.rights.limited {
            let secrets = keyring.keys().iter().filter_map(|key| keyring.secret(key));
            renewal.secrets = secrets.map(|secret| secret.to_bytes().into()).collect();
        }
        Ok(renewal)
    }

    pub fn learn_renewal(&self, Renewal { registry, pass, secrets, .. }: Renewal) {
        self.learn_registry(registry);
        let secrets = secrets.into_iter().map(|bytes| SecretKey::from_bytes(bytes.into_array()));
        secrets
            .filter(|key| self.has_had_key(&key.public()))
            .for_each(|key| self.learn_secret(key));
        self.learnt.lock().keyring.add_pass(pass);
        self.unsaved.notify_one();
    }

    /// The pass of the peer with this key, if today's key signed it.
    pub fn verify_pass(&self, signed: &Signed<Pass>, key: PublicKey) -> Option<Pass> {
        verify(signed, &self.current_key()).filter(|pass| pass.key == key)
    }

    /// The pass that a member would have, had it been told of every rotation.
    pub fn renewed_pass(&self, key: PublicKey) -> Option<Pass> {
        let learnt = self.learnt.lock();
        let is_believed =
            !learnt.keyring.rotations().is_empty() && learnt.signed_registry.is_some();
        let registry = self.registry();
        let member = registry.members.get(&key.id()).filter(|it| is_believed && it.key == key)?;
        Some(Pass { key, zone: member.zone.clone(), rights: member.rights.clone() })
    }

    /// Whether a peer of this release could follow what the cluster does.
    pub fn admits_release(&self, release: Release) -> bool {
        release.level >= Level::VERSIONS || !self.safeguards().needs_every_peer()
    }

    /// Whether a peer that was let in would no longer be.
    pub fn has_lapsed(&self, peer: PeerId) -> bool {
        let learnt = self.learnt.lock();
        let is_known = learnt.keyring.rotations().is_empty()
            || learnt.passes.contains_key(&peer)
            || learnt.signed_registry.is_some() && self.registered_pass(peer).is_some();
        let release = learnt.releases.get(&peer).copied();
        !is_known || self.is_removed(peer) || release.is_some_and(|it| !self.admits_release(it))
    }
}
