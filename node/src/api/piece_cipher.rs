//! Encrypts the pieces of an upload, and decrypts the object that they make.
//!
//! Each piece is a stream of the same cipher as a whole object's, under a key of its own. The salt of
//! that key begins with the piece's number, so a read across pieces that were swapped or repeated
//! fails. An upload is finished with no key, so nothing vouches for which pieces the object has.

use std::ops::Range;
use std::sync::Arc;

use aead_stream::StreamPrimitive;
use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures::{StreamExt, TryStreamExt};
use strew_protocol::{Attributes, ObjectName, PieceSegment, Result, Seal, SealedPieces};

use super::cipher::{Cipher, EncryptionKey, altered, ciphertext};
use crate::transfer::{ByteStream, Input};

/// The attribute in which an upload shows its seal, so that each piece's key can be checked.
pub const SEAL: &str = "seal";

const SALT_BYTES: usize = 16;
const _: () = assert!(SALT_BYTES as u64 == SealedPieces::SALT_BYTES);

type Salt = [u8; SALT_BYTES];

pub fn seal_text(seal: Seal) -> String {
    HEXLOWER.encode(&[&seal.salt[..], &seal.check].concat())
}

pub fn seal_in(attributes: &Attributes) -> Option<Seal> {
    let bytes = HEXLOWER.decode(attributes.get(SEAL)?.as_bytes()).ok()?;
    let (salt, check) = bytes.split_first_chunk()?;
    Some(Seal { salt: *salt, check: check.try_into().ok()? })
}

pub fn encrypt(
    (key, seal): (&EncryptionKey, Seal),
    name: &ObjectName,
    number: u16,
    plain: ByteStream,
) -> ByteStream {
    let mut salt: Salt = rand::random();
    salt[..2].copy_from_slice(&number.to_be_bytes());
    let segments = ciphertext(Arc::new(key.piece_cipher(seal, name, &salt)), plain);
    segments.map_ok(move |segment| [&salt[..], &segment].concat().into()).boxed()
}

/// The `wanted` bytes of plaintext, from the stored bytes that cover them.
pub fn decrypt(
    (key, seal): (&EncryptionKey, Seal),
    name: &ObjectName,
    (pieces, wanted): (SealedPieces, Range<u64>),
    stored: ByteStream,
) -> ByteStream {
    let segments = pieces.segments(wanted.clone());
    let (key, name) = (key.clone(), name.clone());
    let reader = Reader { key, seal, name, wanted, input: Input::new(stored), piece: None };
    let plain = futures::stream::try_unfold((reader, segments), |(mut reader, mut left)| async {
        let Some(segment) = left.next() else { return Ok(None) };
        Ok(Some((reader.read(&segment).await?, (reader, left))))
    });
    plain.boxed()
}

struct Reader {
    key: EncryptionKey,
    seal: Seal,
    name: ObjectName,
    wanted: Range<u64>,
    input: Input,
    /// The salt and the cipher of the piece that was last read from.
    piece: Option<(Salt, Cipher)>,
}

impl Reader {
    async fn read(&mut self, segment: &PieceSegment) -> Result<Bytes> {
        let length = usize::try_from(segment.stored.end - segment.stored.start).unwrap_or(0);
        let stored = self.input.take(length).await?;
        let opened =
            Some(&stored).filter(|it| it.len() == length).and_then(|it| self.open(segment, it));
        let plain = Bytes::from(opened.ok_or_else(|| altered(&self.name))?);
        let within = |offset: u64| {
            let offset = usize::try_from(offset.saturating_sub(segment.plain.start));
            offset.unwrap_or(usize::MAX).min(plain.len())
        };
        Ok(plain.slice(within(self.wanted.start)..within(self.wanted.end)))
    }

    fn open(&mut self, segment: &PieceSegment, stored: &[u8]) -> Option<Vec<u8>> {
        let (salt, sealed) = stored.split_first_chunk::<SALT_BYTES>()?;
        let cipher = match self.piece.take() {
            Some((same, cipher)) if segment.position > 0 => (same == *salt).then_some(cipher)?,
            Some((before, _)) if before[..2] >= salt[..2] => return None,
            _ => self.key.piece_cipher(self.seal, &self.name, salt),
        };
        let position = u32::try_from(segment.position).ok()?;
        let plain = cipher.decrypt(position, segment.is_last, sealed).ok();
        self.piece = Some((*salt, cipher));
        plain
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEGMENT: usize = 64 << 10;

    fn stream(bytes: &[u8]) -> ByteStream {
        futures::stream::iter([Ok(Bytes::copy_from_slice(bytes))]).boxed()
    }

    fn setting() -> (EncryptionKey, Seal, ObjectName) {
        let key = EncryptionKey::from([7; 32]);
        (key.clone(), key.seal([9; 32]), "data/x".parse().unwrap())
    }

    async fn sealed(number: u16, plain: &[u8]) -> Vec<u8> {
        let (key, seal, name) = setting();
        let segments = encrypt((&key, seal), &name, number, stream(plain));
        segments.try_collect::<Vec<_>>().await.unwrap().concat()
    }

    async fn opened(stored: &[Vec<u8>], wanted: Range<usize>) -> Result<Vec<u8>> {
        let ((key, seal, name), whole) = (setting(), stored.concat());
        let text = SealedPieces::of_stored(stored.iter().map(|it| it.len() as u64)).to_string();
        let pieces = SealedPieces::parse(&text, whole.len() as u64).unwrap();
        let wanted = wanted.start as u64..wanted.end as u64;
        let cover = pieces.clone().cover(wanted.clone());
        let [start, end] = [cover.start, cover.end].map(|at| usize::try_from(at).unwrap());
        let plain = decrypt((&key, seal), &name, (pieces, wanted), stream(&whole[start..end]));
        Ok(plain.try_collect::<Vec<_>>().await?.concat())
    }

    #[tokio::test]
    async fn every_range_across_pieces_of_any_size_comes_back() {
        let sizes = [SEGMENT + 1, 0, SEGMENT, 5, 0];
        let plain: Vec<u8> = (0..251).cycle().take(sizes.iter().sum()).collect();
        let (mut stored, mut left) = (Vec::new(), &plain[..]);
        for (size, number) in sizes.into_iter().zip((1..).step_by(3)) {
            stored.push(sealed(number, left.split_off(..size).unwrap()).await);
        }
        let edges = [0, 1, SEGMENT, SEGMENT + 1, SEGMENT + 2, 2 * SEGMENT + 1, plain.len()];
        for (at, &start) in edges.iter().enumerate() {
            for &end in &edges[at + 1..] {
                assert!(opened(&stored, start..end).await.unwrap() == plain[start..end]);
            }
        }
        assert!(opened(&[sealed(1, &[]).await], 0..0).await.unwrap().is_empty());
    }

    #[tokio::test]
    async fn pieces_that_are_swapped_repeated_spliced_or_altered_do_not_decrypt() {
        let plain = [1; 2 * SEGMENT];
        let [first, again, second] =
            [sealed(1, &plain).await, sealed(1, &plain).await, sealed(2, &plain).await];
        assert!(
            first[SALT_BYTES..] != again[SALT_BYTES..],
            "a piece that is sent again has a new key"
        );
        let spliced = [&first[..first.len() / 2], &again[first.len() / 2..]].concat();
        let mut flipped = second.clone();
        flipped[100] ^= 1;
        let all = 0..2 * plain.len();
        assert!(opened(&[first.clone(), second.clone()], all.clone()).await.is_ok());
        for forged in [[&second, &first], [&first, &again], [&spliced, &second], [&first, &flipped]]
        {
            assert!(opened(&forged.map(Vec::clone), all.clone()).await.is_err());
        }
    }

    #[test]
    fn the_cipher_is_pinned() {
        let (key, seal, name) = setting();
        let stored = key.piece_cipher(seal, &name, &[3; 16]).encrypt(0, true, &b"strew"[..]);
        assert_eq!(HEXLOWER.encode(&stored.unwrap()), "0dd900f6040c76e94f2b938cb8978ecc285bab6ee4");
    }
}
