//! The `x-amz-checksum-*` family.

use crc_fast::CrcAlgorithm;
use data_encoding::BASE64;
use hyper::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::{S3Result, s3_error};
use strew_node::Attributes;

use super::attributes::{CHECKSUM, CHECKSUM_ALGORITHM, PART_CHECKSUMS, text};
use super::errors::lacking;

pub const FULL_OBJECT: &str = "FULL_OBJECT";
const PREFIX: &str = "x-amz-checksum-";
/// Every holder keeps them with every part of the object, so they must not grow without end.
const MAX_PART_CHECKSUM_BYTES: usize = 6 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub fn header(self) -> &'static str {
        [
            "x-amz-checksum-crc32",
            "x-amz-checksum-crc32c",
            "x-amz-checksum-crc64nvme",
            "x-amz-checksum-sha1",
            "x-amz-checksum-sha256",
        ][self as usize]
    }

    pub fn bytes(self) -> usize {
        [4, 4, 8, 20, 32][self as usize]
    }

    pub fn named(name: &str) -> S3Result<Self> {
        let found =
            Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| lacking("that checksum; use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256"))
    }

    /// The one that an object, a part or an upload was stored with.
    pub fn of(attributes: &Attributes) -> Option<Self> {
        Self::named(attributes.get(CHECKSUM_ALGORITHM)?).ok()
    }

    /// The one whose value a request carries, in a header or in its trailer.
    pub fn carried(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let trailer = text(headers, "x-amz-trailer").map(str::to_ascii_lowercase);
        let names = headers.keys().map(|name| name.as_str()).chain(trailer.as_deref());
        let mut names = names
            .filter_map(|name| name.strip_prefix(PREFIX))
            .filter(|name| !["algorithm", "mode", "type"].contains(name));
        match (names.next(), names.next()) {
            (Some(_), Some(_)) => {
                Err(s3_error!(InvalidRequest, "Expecting a single x-amz-checksum- header"))
            }
            (name, _) => name.map(Self::named).transpose(),
        }
    }

    /// `None` unless the sums of parts can be joined into the sum of the whole.
    pub fn crc(self) -> Option<CrcAlgorithm> {
        [CrcAlgorithm::Crc32IsoHdlc, CrcAlgorithm::Crc32Iscsi, CrcAlgorithm::Crc64Nvme]
            .get(self as usize)
            .copied()
    }
}

pub struct Checksummer(ChecksumHasher);

impl Checksummer {
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        let is = |wanted| algorithm == Some(wanted);
        Self(ChecksumHasher {
            crc32: is(Algorithm::Crc32).then(Default::default),
            crc32c: is(Algorithm::Crc32c).then(Default::default),
            crc64nvme: is(Algorithm::Crc64Nvme).then(Default::default),
            sha1: is(Algorithm::Sha1).then(Default::default),
            sha256: is(Algorithm::Sha256).then(Default::default),
        })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// In base 64.
    pub fn finish(self) -> Option<String> {
        let sums = self.0.finalize();
        given!(sums)
    }
}

/// Whichever of its five checksum fields a value has.
macro_rules! given {
    ($value:expr) => {
        [
            &$value.checksum_crc32,
            &$value.checksum_crc32c,
            &$value.checksum_crc64nvme,
            &$value.checksum_sha1,
            &$value.checksum_sha256,
        ]
        .into_iter()
        .flatten()
        .next()
        .cloned()
    };
}

/// Fills in a value's checksum field from what was stored.
macro_rules! summed {
    ($value:expr, $attributes:expr) => {{
        let mut value = $value;
        [
            value.checksum_crc32,
            value.checksum_crc32c,
            value.checksum_crc64nvme,
            value.checksum_sha1,
            value.checksum_sha256,
        ] = $crate::s3::checksum::fields($attributes);
        value
    }};
}

pub(super) use {given, summed};

pub fn fields(attributes: &Attributes) -> [Option<String>; 5] {
    let stored = Algorithm::of(attributes);
    Algorithm::ALL
        .map(|algorithm| attributes.get(CHECKSUM).filter(|_| stored == Some(algorithm)).cloned())
}

/// The value of [`PART_CHECKSUMS`], unless the parts are too many to keep theirs.
pub fn of_parts(parts: &[(Vec<u8>, u64)]) -> Option<String> {
    let sums: Vec<u8> = parts.iter().flat_map(|(sum, _)| sum).copied().collect();
    (sums.len() <= MAX_PART_CHECKSUM_BYTES).then(|| BASE64.encode(&sums))
}

/// One part's checksum, as the attributes that it had while it was a part. They are empty if it is not known.
pub fn of_part(whole: &Attributes, number: i32) -> Attributes {
    let find = || {
        let (algorithm, sums) = (Algorithm::of(whole)?, whole.get(PART_CHECKSUMS)?);
        let sums = BASE64.decode(sums.as_bytes()).ok()?;
        let sum = sums.chunks(algorithm.bytes()).nth(usize::try_from(number - 1).ok()?)?;
        let pairs = [
            (CHECKSUM_ALGORITHM.into(), algorithm.name().into()),
            (CHECKSUM.into(), BASE64.encode(sum)),
        ];
        Attributes::default().and(pairs).ok()
    };
    find().unwrap_or_default()
}

/// `COMPOSITE` for a checksum of checksums, and else `FULL_OBJECT`.
pub fn kind(attributes: &Attributes) -> Option<&'static str> {
    attributes.get(CHECKSUM).map(|sum| if sum.contains('-') { "COMPOSITE" } else { FULL_OBJECT })
}

/// An object's checksum, from each part's checksum and size.
pub fn join(algorithm: Algorithm, of_whole: bool, parts: &[(Vec<u8>, u64)]) -> Option<String> {
    let Some(crc) = algorithm.crc().filter(|_| of_whole) else {
        let mut checksummer = Checksummer::new(Some(algorithm));
        parts.iter().for_each(|(sum, _)| checksummer.update(sum));
        return Some(format!("{}-{}", checksummer.finish()?, parts.len()));
    };
    let numbers = parts.iter().map(|(sum, size)| {
        (sum.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)), *size)
    });
    let (whole, _) = numbers.reduce(|(before, _), (sum, size)| {
        (crc_fast::checksum_combine(crc, before, sum, size), 0)
    })?;
    Some(BASE64.encode(&whole.to_be_bytes()[8 - algorithm.bytes()..]))
}
