//! Keys, and what the cluster and invites sign with them.

use std::marker::PhantomData;

use libp2p::identity::{self, ed25519};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strew_protocol::admission::Pass;
use strew_protocol::encoding::{decode, encode};
use strew_protocol::{
    Appointment, Generation, GuardedRegistry, History, PeerId, PublicKey, Registry, Signature,
    Signed,
};

/// The seed of an Ed25519 key.
#[derive(Clone, Serialize, Deserialize)]
pub struct SecretKey(#[serde(with = "serde_bytes")] [u8; 32]);

impl SecretKey {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// The key that an invite's secret stands for.
    pub fn of_invite(secret: &[u8; 16]) -> Self {
        Self(blake3::derive_key("strew 1 invite key", secret))
    }

    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn to_bytes(&self) -> [u8; 32] {
        self.0
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.ed25519().public().to_bytes())
    }

    pub fn keypair(&self) -> identity::Keypair {
        self.ed25519().into()
    }

    pub fn sign<T: Signable>(&self, value: &T) -> Signed<T> {
        let bytes = encode(value);
        let mut signature = [0; 64];
        signature.copy_from_slice(&self.ed25519().sign(&in_context::<T>(&bytes)));
        Signed { bytes: bytes.into(), signature: Signature(signature), content: PhantomData }
    }

    /// Signs a registry. Release 0.1 skips the safeguards, and passes them on untouched.
    pub fn sign_registry(&self, registry: &GuardedRegistry) -> Signed<Registry> {
        let Signed { bytes, signature, .. } = self.sign(registry);
        Signed { bytes, signature, content: PhantomData }
    }

    /// The secret of an S3 key that was made while this was the cluster's key.
    pub fn s3_secret(&self, access_key: &str) -> String {
        let root = blake3::derive_key("strew 1 s3 secrets", &self.0);
        blake3::keyed_hash(&root, access_key.as_bytes()).to_hex()[..40].into()
    }

    fn ed25519(&self) -> ed25519::Keypair {
        ed25519::SecretKey::try_from_bytes(self.0).expect("any 32 bytes are a key").into()
    }
}

/// Something that is signed. The context keeps a signature on one kind from passing for another.
pub trait Signable: Serialize + DeserializeOwned {
    const CONTEXT: &str;
}

impl Signable for Pass {
    const CONTEXT: &str = "strew 1 pass";
}

impl Signable for Registry {
    const CONTEXT: &str = "strew 1 registry";
}

impl Signable for GuardedRegistry {
    const CONTEXT: &str = Registry::CONTEXT;
}

impl Signable for Generation {
    const CONTEXT: &str = "strew 1 generation";
}

impl Signable for Signed<Generation> {
    const CONTEXT: &str = "strew 1 rotation";
}

impl Signable for Appointment {
    const CONTEXT: &str = "strew 1 appointment";
}

impl Signable for History {
    const CONTEXT: &str = "strew 1 history";
}

impl Signable for PublicKey {
    const CONTEXT: &str = "strew 1 applicant";
}

/// The signed value, if `signer` really signed it.
pub fn verify<T: Signable>(signed: &Signed<T>, signer: &PublicKey) -> Option<T> {
    is_signed_by(signed, signer).then(|| decode(&signed.bytes).ok())?
}

pub fn is_signed_by<T: Signable>(signed: &Signed<T>, signer: &PublicKey) -> bool {
    ed25519::PublicKey::try_from_bytes(&signer.0)
        .is_ok_and(|key| key.verify(&in_context::<T>(&signed.bytes), &signed.signature.0))
}

fn in_context<T: Signable>(bytes: &[u8]) -> [u8; 32] {
    blake3::derive_key(T::CONTEXT, bytes)
}

/// Who this peer is.
#[derive(Clone)]
pub struct Identity {
    pub id: PeerId,
    pub secret: SecretKey,
    /// The cluster's first key, which is its id.
    pub cluster: PublicKey,
    pub pass: Pass,
    pub signed_pass: Signed<Pass>,
    /// The key that the cluster had when this peer joined. Every member that may manage has it, so
    /// that the cluster outlives all of today's managers.
    pub cluster_key: Option<SecretKey>,
}

impl Identity {
    /// `None` unless the cluster signed the pass, for this key.
    pub fn new(
        secret: SecretKey,
        cluster: PublicKey,
        signed_pass: Signed<Pass>,
        cluster_key: Option<SecretKey>,
    ) -> Option<Self> {
        let pass = verify(&signed_pass, &cluster).filter(|pass| pass.key == secret.public())?;
        Some(Self { id: pass.key.id(), secret, cluster, pass, signed_pass, cluster_key })
    }
}

/// How libp2p writes an Ed25519 key as a peer id: an identity multihash of its protobuf form.
const LIBP2P_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

pub fn to_libp2p(key: &PublicKey) -> Option<libp2p::PeerId> {
    libp2p::PeerId::from_bytes(&[&LIBP2P_PREFIX[..], &key.0].concat()).ok()
}

pub fn from_libp2p(peer: &libp2p::PeerId) -> Option<PublicKey> {
    peer.to_bytes().strip_prefix(&LIBP2P_PREFIX)?.try_into().ok().map(PublicKey)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_map_to_libp2p_ids_and_back() {
        let secret = SecretKey::generate();
        let id = secret.keypair().public().to_peer_id();
        assert_eq!(to_libp2p(&secret.public()), Some(id));
        assert_eq!(from_libp2p(&id), Some(secret.public()));
    }

    #[test]
    fn only_the_signer_and_the_exact_bytes_verify() {
        let (signer, other) = (SecretKey::generate(), SecretKey::generate());
        let signed = signer.sign(&other.public());
        assert_eq!(verify(&signed, &signer.public()), Some(other.public()));
        assert_eq!(verify(&signed, &other.public()), None);
        let swapped = Signed { bytes: encode(&signer.public()).into(), ..signed };
        assert_eq!(verify(&swapped, &signer.public()), None);
    }
}
