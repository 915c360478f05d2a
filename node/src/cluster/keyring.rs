//! The cluster's keys, from its first to the one that signs today, and the secrets of those that this peer has.
//!
//! Each new key is signed by the one before it, and by an admin's own key. A thief has the old cluster
//! key too, and with it can sign a registry that makes an admin of anyone. So a peer trusts only the
//! admins in the first registry that it saw, and then those whom such an admin appoints, or lists in
//! a rotation.
//! It follows a rotation by any other as well, since that may be an admin that it has not met. But only
//! a rotation by a trusted admin is *settled*, and one that is settled displaces those that are not.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};
use strew_protocol::admission::Pass;
use strew_protocol::{Appointment, PublicKey, Registry, Rotation, Signed, Version};

use crate::identity::{Identity, SecretKey, is_signed_by, verify};

/// How many keys are kept that an admin has offered, and that no rotation has yet.
const MAX_OFFERED: usize = 8;

/// What is kept on disk.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyringRecord {
    rotations: Vec<Rotation>,
    anchor: Option<Anchor>,
    secrets: VecDeque<(PublicKey, SecretKey)>,
    /// This peer's pass under a later key than the one that it joined by.
    pass: Option<Signed<Pass>>,
}

impl KeyringRecord {
    /// Whether losing it would cost more than a new look at who the admins are.
    pub fn is_vital(&self) -> bool {
        !self.rotations.is_empty() || !self.secrets.is_empty()
    }
}

/// The admins as of the first registry that this peer saw, or of the last appointment that it believed.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Anchor {
    /// How many rotations there had been, and when the safeguards had last changed.
    rotations: usize,
    seen: Option<Version>,
    admins: BTreeSet<PublicKey>,
}

/// What a valid list of rotations comes to.
struct Chain {
    /// The first is the cluster's id, and the last signs today.
    keys: Vec<PublicKey>,
    /// How many of the rotations can no longer be displaced.
    settled: usize,
    /// The admins as of the last of those.
    trusted: BTreeSet<PublicKey>,
}

pub struct Keyring {
    record: KeyringRecord,
    chain: Chain,
    /// Whether the pass that this peer shows was signed by today's key.
    is_pass_current: bool,
    identity: Identity,
    /// The public half of the cluster key in its identity. Deriving that is too slow to do for every S3 request.
    joined_by: Option<PublicKey>,
}

impl Keyring {
    pub fn new(identity: Identity, mut record: KeyringRecord) -> Self {
        let rotations = std::mem::take(&mut record.rotations);
        let chain = Chain { keys: vec![identity.cluster], settled: 0, trusted: BTreeSet::new() };
        let joined_by = identity.cluster_key.as_ref().map(SecretKey::public);
        let mut keyring = Self { record, chain, is_pass_current: false, identity, joined_by };
        if let Some(chain) = keyring.judge(&rotations) {
            (keyring.record.rotations, keyring.chain) = (rotations, chain);
        }
        keyring.renew_own_pass();
        keyring
    }

    pub fn record(&self) -> &KeyringRecord {
        &self.record
    }

    pub fn rotations(&self) -> &[Rotation] {
        &self.record.rotations
    }

    /// The first is the cluster's id.
    pub fn keys(&self) -> &[PublicKey] {
        &self.chain.keys
    }

    /// The key that signs today.
    pub fn current(&self) -> PublicKey {
        self.chain.keys.last().copied().unwrap_or(self.identity.cluster)
    }

    /// The key that these rotations end in, if they are the known ones or would be followed.
    pub fn would_follow(&self, rotations: &[Rotation]) -> Option<PublicKey> {
        if rotations == self.rotations() {
            return Some(self.current());
        }
        self.better(rotations)?.keys.pop()
    }

    /// Says whether the current key has changed.
    pub fn follow(&mut self, rotations: &[Rotation]) -> bool {
        let Some(chain) = self.better(rotations) else { return false };
        (self.record.rotations, self.chain) = (rotations.to_vec(), chain);
        self.renew_own_pass();
        true
    }

    fn better(&self, rotations: &[Rotation]) -> Option<Chain> {
        let known = self.rotations();
        let shared = known.iter().zip(rotations).take_while(|(own, other)| own == other).count();
        if shared == rotations.len() || shared < self.chain.settled {
            return None;
        }
        self.judge(rotations).filter(|chain| shared == known.len() || chain.settled > shared)
    }

    fn judge(&self, rotations: &[Rotation]) -> Option<Chain> {
        let Anchor { rotations: from, admins: trusted, .. } =
            self.record.anchor.clone().unwrap_or_default();
        let mut chain = Chain {
            keys: vec![self.identity.cluster],
            settled: from.min(rotations.len()),
            trusted,
        };
        for (rotation, at) in rotations.iter().zip(0..) {
            let previous = chain.keys[at];
            let by_admin = verify(rotation, &previous)?;
            let generation = verify(&by_admin, &rotation.claimed()?.by)?;
            if generation.previous != previous || chain.keys.contains(&generation.key) {
                return None;
            } else if at >= from && chain.trusted.contains(&generation.by) {
                (chain.settled, chain.trusted) = (at + 1, generation.admins);
            }
            chain.keys.push(generation.key);
        }
        Some(chain)
    }

    /// Trusts a registry's admins, if it is the first that this peer sees. Of a later one it believes
    /// only the appointments that a trusted admin signed.
    pub fn learn_admins(&mut self, registry: &Registry, appointments: &[Signed<Appointment>]) {
        if self.record.anchor.is_none() {
            let seen = appointments.last().and_then(|last| Some(last.claimed()?.seen));
            self.move_anchor(Anchor {
                rotations: self.rotations().len(),
                seen,
                admins: registry.admins(),
            });
        }
        self.learn_appointments(appointments);
    }

    pub fn learn_appointments(&mut self, appointments: &[Signed<Appointment>]) {
        for signed in appointments {
            self.anchor_after(signed).into_iter().for_each(|anchor| self.move_anchor(anchor));
        }
    }

    /// `None` if the appointment is not a trusted admin's, or not news.
    fn anchor_after(&self, signed: &Signed<Appointment>) -> Option<Anchor> {
        let Appointment { member, is_admin, by, under, seen, .. } = signed.claimed()?;
        let rotations = self.keys().iter().position(|key| *key == under)?;
        let known = self.record.anchor.as_ref()?;
        let is_news = rotations >= self.chain.settled
            && (rotations, Some(seen)) > (known.rotations, known.seen);
        if !is_news || !self.chain.trusted.contains(&by) || !is_signed_by(signed, &by) {
            return None;
        }
        let mut admins = self.chain.trusted.clone();
        admins.retain(|admin| *admin != member);
        admins.extend(is_admin.then_some(member));
        Some(Anchor { rotations, seen: Some(seen), admins })
    }

    fn move_anchor(&mut self, anchor: Anchor) {
        self.record.anchor = Some(anchor);
        if let Some(chain) = self.judge(self.rotations()) {
            self.chain = chain;
        }
    }

    pub fn secret(&self, key: &PublicKey) -> Option<SecretKey> {
        let kept = self.record.secrets.iter().find(|(public, _)| public == key);
        let joined_by = self.identity.cluster_key.as_ref().filter(|_| self.joined_by == Some(*key));
        kept.map(|(_, secret)| secret).or(joined_by).cloned()
    }

    /// Keeps a key of the cluster's, or one that may be about to become that.
    pub fn add_secret(&mut self, secret: SecretKey) {
        let public = secret.public();
        if self.secret(&public).is_some() {
            return;
        }
        let secrets = &mut self.record.secrets;
        secrets.push_back((public, secret));
        let offered = (0..secrets.len()).filter(|&at| !self.chain.keys.contains(&secrets[at].0));
        let offered: Vec<_> = offered.collect();
        if offered.len() > MAX_OFFERED {
            secrets.remove(offered[0]);
        }
        self.renew_own_pass();
    }

    /// The pass that this peer shows.
    pub fn pass(&self) -> &Signed<Pass> {
        self.record.pass.as_ref().unwrap_or(&self.identity.signed_pass)
    }

    /// Keeps a pass if it is this peer's own, and today's key signed it.
    pub fn add_pass(&mut self, signed: Signed<Pass>) {
        if verify(&signed, &self.current()).is_some_and(|pass| pass.key == self.identity.pass.key) {
            (self.record.pass, self.is_pass_current) = (Some(signed), true);
        }
    }

    fn renew_own_pass(&mut self) {
        self.is_pass_current = is_signed_by(self.pass(), &self.current());
        if let Some(secret) = self.secret(&self.current()).filter(|_| !self.is_pass_current) {
            self.add_pass(secret.sign(&self.identity.pass));
        }
    }

    /// Whether this peer has a pass under today's key and, unless it is limited, every secret.
    pub fn is_complete(&self) -> bool {
        let has_secrets = || self.keys().iter().all(|key| self.secret(key).is_some());
        self.is_pass_current && (self.identity.pass.rights.limited || has_secrets())
    }
}

#[cfg(test)]
mod tests {
    use strew_protocol::{Generation, Rights};

    use super::*;

    /// A cluster's first key, and the keyring of a member that trusts `admin`.
    fn trusting(admin: &SecretKey) -> (SecretKey, Keyring) {
        let (first, own) = (SecretKey::generate(), SecretKey::generate());
        let pass =
            Pass { key: own.public(), zone: "z".parse().unwrap(), rights: Rights::default() };
        let identity = Identity::new(own, first.public(), first.sign(&pass), None).unwrap();
        let anchor = Some(Anchor { admins: [admin.public()].into(), ..Anchor::default() });
        (first, Keyring::new(identity, KeyringRecord { anchor, ..Default::default() }))
    }

    fn rotation(old: &SecretKey, by: &SecretKey, admins: &[&SecretKey]) -> (SecretKey, Rotation) {
        let (new, nobody) = (SecretKey::generate(), Registry::empty("z".parse().unwrap()));
        let mut generation = Generation::new(new.public(), old.public(), by.public(), &nobody);
        generation.admins = admins.iter().map(|admin| admin.public()).collect();
        (new, old.sign(&by.sign(&generation)))
    }

    #[test]
    fn a_trusted_admins_rotation_displaces_a_thiefs_and_is_never_displaced() {
        let (admin, thief) = (SecretKey::generate(), SecretKey::generate());
        let (first, mut keyring) = trusting(&admin);
        let (stolen, forged) = rotation(&first, &thief, &[&thief]);
        let forged = [forged, rotation(&stolen, &thief, &[&thief]).1];
        let (new, real) = rotation(&first, &admin, &[&admin]);
        assert!(keyring.follow(&forged) && keyring.follow(&[real]) && !keyring.follow(&forged));
        assert_eq!(keyring.current(), new.public());
    }

    #[test]
    fn an_admin_that_was_left_out_of_a_rotation_can_neither_undo_nor_continue_it() {
        let (stolen, other) = (SecretKey::generate(), SecretKey::generate());
        let (first, mut keyring) = trusting(&stolen);
        let (second, handover) = rotation(&first, &stolen, &[&stolen, &other]);
        let (third, removal) = rotation(&second, &other, &[&other]);
        assert!(keyring.follow(&[handover.clone(), removal.clone()]));
        let forged = rotation(&second, &stolen, &[&stolen]).1;
        assert!(!keyring.follow(&[handover.clone(), forged.clone()]));
        assert!(!keyring.follow(&[handover, removal, forged]));
        assert_eq!(keyring.current(), third.public());
    }

    #[test]
    fn a_rotation_by_an_admin_that_it_has_not_met_is_followed_and_a_thief_cannot_displace_it() {
        let [founder, later, thief] = [(); 3].map(|()| SecretKey::generate());
        let (first, mut keyring) = trusting(&founder);
        assert!(keyring.follow(&[rotation(&first, &later, &[&later]).1]));
        assert!(!keyring.follow(&[rotation(&first, &thief, &[&thief]).1]));
    }

    #[test]
    fn a_demoted_admin_cannot_undo_the_rotation_of_one_that_it_promoted() {
        let [founder, heir] = [(); 2].map(|()| SecretKey::generate());
        let (first, mut keyring) = trusting(&founder);
        let appoint = |by: &SecretKey, member: &SecretKey, is_admin, seen| {
            let now = (first.public(), Version(seen));
            by.sign(&Appointment::new((member.public(), is_admin), by.public(), now))
        };
        let appointments = [
            appoint(&founder, &heir, true, 0),
            appoint(&heir, &founder, false, 5),
            appoint(&founder, &founder, true, 9),
        ];
        // A sleeper hears of the rotation first, and of the appointments with the registry.
        assert!(keyring.follow(&[rotation(&first, &heir, &[&heir]).1]));
        keyring.learn_admins(&Registry::empty("z".parse().unwrap()), &appointments);
        assert!(!keyring.follow(&[rotation(&first, &founder, &[&founder]).1]));
        assert_eq!(keyring.chain.trusted, [heir.public()].into());
    }

    #[test]
    fn a_rotation_needs_the_key_that_it_replaces() {
        let admin = SecretKey::generate();
        let (_, mut keyring) = trusting(&admin);
        assert!(!keyring.follow(&[rotation(&SecretKey::generate(), &admin, &[&admin]).1]));
    }
}
