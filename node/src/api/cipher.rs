//! End-to-end encryption. It happens in the calling program, so not even its own peer has the key.
//!
//! Each object has a key of its own, derived with BLAKE3 from the user's, a random salt and its
//! name. Its bytes are AES-256-GCM in the STREAM construction of Hoang, Reyhanitabar, Rogaway and Vizár ("Online
//! Authenticated-Encryption and its Nonce-Reuse Misuse-Resistance"), so a segment that is altered,
//! moved or dropped from the end does not decrypt.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use aead_stream::{NewStream, StreamBE32, StreamPrimitive};
use aes_gcm::Aes256Gcm;
use bytes::Bytes;
use data_encoding::HEXLOWER_PERMISSIVE;
use futures::StreamExt;
use strew_protocol::calls::control::Opened;
use strew_protocol::limits::KIB;
use strew_protocol::{Error, ObjectName, Result, Seal};

use crate::recovery::ASIDE;
use crate::transfer::{ByteStream, Input};

const PREFIX: &str = "strew-key-1-";
const CHECK_BYTES: usize = 4;
const BOUND_KEY_BYTES: usize = 512;
const SEGMENT: usize = 64 * KIB;
const SEALED: usize = SEGMENT + 16;
const _: () =
    assert!(SEGMENT as u64 == Seal::SEGMENT_BYTES && SEALED as u64 == Seal::SEALED_SEGMENT_BYTES);

pub(super) type Cipher = StreamBE32<Aes256Gcm>;

/// A secret that encrypts objects. Whatever it encrypted is lost with it.
///
/// [`Self::to_text`] and [`str::parse`] write and read what `strew keygen` does.
#[derive(Clone)]
pub struct EncryptionKey([u8; 32]);

impl EncryptionKey {
    /// A new, random one.
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// One line of text, with a checksum.
    pub fn to_text(&self) -> String {
        let check = blake3::hash(&self.0);
        format!(
            "{PREFIX}{}",
            HEXLOWER_PERMISSIVE.encode(&[&self.0, &check.as_bytes()[..CHECK_BYTES]].concat())
        )
    }

    /// What an object with this salt records, if this key encrypts it.
    pub(super) fn seal(&self, salt: [u8; 32]) -> Seal {
        let mut check = [0; 16];
        check.copy_from_slice(&self.derive("strew 1 key check", &salt, &[])[..16]);
        Seal { salt, check }
    }

    fn cipher(&self, salt: [u8; 32], name: &ObjectName) -> (Seal, Arc<Cipher>) {
        let key = self.derive("strew 1 object key", &salt, &bound_name(name));
        (self.seal(salt), Arc::new(stream_cipher(key)))
    }

    /// For one piece of an upload, which has a salt of its own besides its object's.
    pub(super) fn piece_cipher(&self, seal: Seal, name: &ObjectName, salt: &[u8]) -> Cipher {
        stream_cipher(self.derive(
            "strew 1 piece key",
            &seal.salt,
            &[salt, &bound_name(name)].concat(),
        ))
    }

    fn derive(&self, context: &str, salt: &[u8; 32], more: &[u8]) -> [u8; 32] {
        blake3::derive_key(context, &[&self.0, salt, more].concat())
    }
}

/// No two streams share a key, so they can share a nonce prefix.
fn stream_cipher(key: [u8; 32]) -> Cipher {
    StreamBE32::new(&key.into(), &Default::default())
}

impl From<[u8; 32]> for EncryptionKey {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl FromStr for EncryptionKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let pasted_in = |c: char| c.is_whitespace() || "\"'\u{feff}".contains(c);
        let text = text.replace(pasted_in, "").to_ascii_lowercase();
        let digits = text.strip_prefix(PREFIX).ok_or_else(|| {
            Error::invalid(format!("that is not a key: it must begin with {PREFIX}"))
                .note("`strew keygen FILE` makes one")
        })?;
        let key = HEXLOWER_PERMISSIVE
            .decode(digits.as_bytes())
            .ok()
            .and_then(|bytes| bytes.first_chunk().copied())
            .map(Self);
        key.filter(|key| key.to_text() == text)
            .ok_or_else(|| Error::invalid("the key is cut short or mistyped"))
    }
}

/// Leaves the secret out, so that it cannot reach a log.
impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EncryptionKey").finish_non_exhaustive()
    }
}

/// What stays of a name if a recovery keeps the object aside, which prefixes its key and may cut it.
fn bound_name(name: &ObjectName) -> Vec<u8> {
    let mut key = name.key.as_str();
    while let Some((_, original)) =
        key.strip_prefix(ASIDE).and_then(|rest| rest.strip_prefix('/')?.split_once('/'))
    {
        key = original;
    }
    [name.bucket.as_str().as_bytes(), b"/", &key.as_bytes()[..key.len().min(BOUND_KEY_BYTES)]]
        .concat()
}

/// The seal of a new object or upload.
pub fn new_seal(key: &EncryptionKey, name: &ObjectName) -> Result<Seal> {
    if name.key.as_str().split('/').next() == Some(ASIDE) {
        return Err(Error::refused(format!("nothing can be encrypted under {ASIDE}/"))
            .note("recoveries use that folder"));
    }
    Ok(key.seal(rand::random()))
}

pub fn encrypt(
    key: &EncryptionKey,
    name: &ObjectName,
    plain: ByteStream,
) -> Result<(Seal, ByteStream)> {
    let (seal, cipher) = key.cipher(new_seal(key, name)?.salt, name);
    Ok((seal, ciphertext(cipher, plain)))
}

/// Each of its chunks is one segment.
pub(super) fn ciphertext(cipher: Arc<Cipher>, plain: ByteStream) -> ByteStream {
    let segments = futures::stream::try_unfold(
        (Input::new(plain), cipher, Some(0_u32)),
        |(mut input, cipher, position)| async move {
            let Some(position) = position else { return Ok(None) };
            let mut segment = Vec::with_capacity(SEALED);
            segment.extend_from_slice(&input.take(SEGMENT).await?);
            let is_last = input.peek(1).await? == 0;
            cipher
                .encrypt_in_place(position, is_last, &[], &mut segment)
                .map_err(Error::other_from)?;
            Ok(Some((
                segment.into(),
                (input, cipher, position.checked_add(1).filter(|_| !is_last)),
            )))
        },
    );
    segments.boxed()
}

/// The key and the seal, if they belong together. A key for an object that is not encrypted is an
/// error too, since anyone could have written that.
pub fn unlock<'a>(
    key: Option<&'a EncryptionKey>,
    seal: Option<Seal>,
    name: &ObjectName,
) -> Result<Option<(&'a EncryptionKey, Seal)>> {
    match (key, seal) {
        (None, None) => Ok(None),
        (Some(_), None) => {
            Err(Error::refused(format!("{name} is not encrypted")).note("read it without a key"))
        }
        (None, Some(_)) => {
            Err(Error::refused(format!("{name} is encrypted, and no key was given"))
                .note("read it with `strew get --key-file`"))
        }
        (Some(key), Some(seal)) if key.seal(seal.salt) == seal => Ok(Some((key, seal))),
        _ => Err(Error::refused(format!("wrong key: {name} was encrypted with another"))),
    }
}

pub(super) fn altered(name: &ObjectName) -> Error {
    Error::other(format!("{name} does not decrypt: its bytes were altered, cut or swapped"))
}

/// The plaintext of an object that was encrypted as one stream.
pub fn decrypt(
    (key, seal): (&EncryptionKey, Seal),
    name: &ObjectName,
    opened: &Opened,
    stored: ByteStream,
) -> ByteStream {
    let (_, cipher) = key.cipher(seal.salt, name);
    plaintext(cipher, opened.range.clone(), opened.info.size, stored, altered(name))
}

fn plaintext(
    cipher: Arc<Cipher>,
    wanted: Range<u64>,
    size: u64,
    stored: ByteStream,
    altered: Error,
) -> ByteStream {
    let count = Seal::segments(&(0..size)).end;
    let Range { start: first, end: last } = wanted;
    let state = (Input::new(stored), cipher, Seal::segments(&wanted), altered);
    let segments = futures::stream::try_unfold(
        state,
        move |(mut input, cipher, mut left, altered)| async move {
            let Some(position) = left.next() else { return Ok(None) };
            let start = position * Seal::SEGMENT_BYTES;
            let mut segment = Vec::from(input.take(SEALED).await?);
            let Ok(counter) = u32::try_from(position) else { return Err(altered) };
            let is_whole =
                cipher.decrypt_in_place(counter, position + 1 == count, &[], &mut segment).is_ok()
                    && segment.len() as u64 == (size - start).min(Seal::SEGMENT_BYTES);
            if !is_whole {
                return Err(altered);
            }
            // An offset that is too large for `usize` is past the segment's end.
            let within = |offset: u64| {
                let offset = usize::try_from(offset.saturating_sub(start)).unwrap_or(usize::MAX);
                offset.min(segment.len())
            };
            let kept = within(first)..within(last);
            Ok(Some((Bytes::from(segment).slice(kept), (input, cipher, left, altered))))
        },
    );
    segments.boxed()
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    const KEY: EncryptionKey = EncryptionKey([7; 32]);

    fn name(text: &str) -> ObjectName {
        text.parse().unwrap()
    }

    fn stream(bytes: &[u8]) -> ByteStream {
        futures::stream::iter([Ok(Bytes::copy_from_slice(bytes))]).boxed()
    }

    async fn sealed(plain: &[u8]) -> (Seal, Vec<u8>) {
        let (seal, segments) = encrypt(&KEY, &name("data/x"), stream(plain)).unwrap();
        (seal, segments.try_collect::<Vec<_>>().await.unwrap().concat())
    }

    async fn opened(seal: Seal, stored: &[u8], range: Option<Range<u64>>) -> Result<Vec<u8>> {
        let size = Seal::plain_size(stored.len() as u64);
        let range = range.unwrap_or(0..size);
        let cover = Seal::cover(&range, stored.len() as u64);
        let [start, end] = [cover.start, cover.end].map(|at| usize::try_from(at).unwrap());
        let stored = stream(&stored[start..end]);
        Ok(plaintext(
            KEY.cipher(seal.salt, &name("data/x")).1,
            range,
            size,
            stored,
            Error::other("altered"),
        )
        .try_collect::<Vec<_>>()
        .await?
        .concat())
    }

    #[tokio::test]
    async fn every_size_and_range_round_a_segments_edge_comes_back() {
        for size in [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT] {
            let plain: Vec<u8> = (0..251).cycle().take(size).collect();
            let (seal, stored) = sealed(&plain).await;
            assert_eq!(stored.len() as u64, Seal::sealed_size(size as u64));
            assert!(opened(seal, &stored, None).await.unwrap() == plain);
            for range in [0..1, SEGMENT - 1..SEGMENT + 1, SEGMENT..size]
                .into_iter()
                .filter(|range| range.start < range.end && range.end <= size)
            {
                assert!(
                    opened(seal, &stored, Some(range.start as u64..range.end as u64))
                        .await
                        .unwrap()
                        == plain[range]
                );
            }
        }
    }

    /// The distance to the end is then 5 in 32 bits. Only the first segment is made, and read.
    #[tokio::test]
    async fn a_segment_that_is_four_gibibytes_from_the_end_comes_back_whole() {
        let size = (1 << 32) + 5;
        let (_, cipher) = KEY.cipher([9; 32], &name("data/x"));
        let stored = stream(&cipher.encrypt(0, false, &[1; SEGMENT][..]).unwrap());
        let mut plain = plaintext(cipher, 0..size, size, stored, Error::other("altered"));
        assert_eq!(plain.try_next().await.unwrap().unwrap().len(), SEGMENT);
    }

    /// As if the manifest's hashes had been forged to match.
    #[tokio::test]
    async fn ciphertext_that_is_altered_cut_reordered_or_another_objects_does_not_decrypt() {
        let ((seal, stored), (_, other)) =
            (sealed(&[1; 2 * SEGMENT + 9]).await, sealed(&[1; 2 * SEGMENT + 9]).await);
        let (mut flipped, [first, second, third]) = (
            stored.clone(),
            [&stored[..SEALED], &stored[SEALED..2 * SEALED], &stored[2 * SEALED..]],
        );
        flipped[SEALED + 5] ^= 1;
        for forged in [
            flipped,
            first.to_vec(),
            Vec::new(),
            [second, first, third].concat(),
            [first, &other[SEALED..]].concat(),
            [&stored[..], third].concat(),
        ] {
            assert!(opened(seal, &forged, None).await.is_err());
        }
    }

    #[test]
    fn ciphertext_is_bound_to_its_name_but_may_be_kept_aside() {
        let sealed = |text| KEY.cipher([9; 32], &name(text)).1.encrypt(0, true, &b"x"[..]).unwrap();
        assert!(sealed("data/x") != sealed("data/y") && sealed("data/x") != sealed("other/x"));
        assert_eq!(sealed("data/x"), sealed("data/.recovered/1-2-3-0/x"));
        assert!(encrypt(&KEY, &name("data/.recovered/x"), stream(&[])).is_err());
    }

    #[tokio::test]
    async fn the_cipher_and_a_keys_text_are_pinned() {
        let (seal, cipher) = KEY.cipher([9; 32], &name("data/x"));
        let stored = cipher.encrypt(0, true, &b"strew"[..]).unwrap();
        assert_eq!(
            HEXLOWER_PERMISSIVE.encode(&[&seal.check[..], &stored].concat()),
            "0dfac3d32b8278ed3c23f6c90917fdf19b97b3e8b430f661678d8a82c36fdd66c8d020aabe"
        );
        assert_eq!(
            KEY.to_text(),
            "strew-key-1-0707070707070707070707070707070707070707070707070707070707070707ebaf85b4"
        );
        assert_eq!(
            format!("\u{feff}{}\r\n", KEY.to_text().to_uppercase())
                .parse::<EncryptionKey>()
                .unwrap()
                .0,
            KEY.0
        );
        assert!(KEY.to_text().replacen("07", "08", 1).parse::<EncryptionKey>().is_err());
    }
}
