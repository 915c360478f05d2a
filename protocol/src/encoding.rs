//! CBOR for messages, and checked records for disks.
//!
//! Structs are maps with named fields. A reader skips fields that it does not know, and a new field
//! has a default, so neighbouring releases understand each other.

use cbor4ii::core::dec::Read as _;
use cbor4ii::core::utils::SliceReader;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Digest;
use crate::limits::RECORD_FORMAT;

const CHECK_BYTES: usize = 4;

/// Why bytes could not be decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("malformed data: {0}")]
    Malformed(String),
    #[error("a record does not match its checksum")]
    Damaged,
    #[error("a record has format {0}, and this release reads up to {RECORD_FORMAT}")]
    Newer(u8),
}

/// Encodes a message.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    cbor4ii::serde::to_vec(Vec::with_capacity(256), &value)
        .expect("our own types always encode into memory")
}

/// Decodes a message, which must fill `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let mut decoder = cbor4ii::serde::Deserializer::new(SliceReader::new(bytes));
    let value = T::deserialize(&mut decoder).map_err(|error| {
        // A decoder's message can quote the whole input.
        let reason: String = error.to_string().chars().take(200).collect();
        DecodeError::Malformed(crate::printable(&reason).into_owned())
    })?;
    match decoder.into_inner().fill(1) {
        Ok(rest) if rest.as_ref().is_empty() => Ok(value),
        _ => Err(DecodeError::Malformed("bytes follow the message".into())),
    }
}

/// Encodes a record for a disk: the format, the CBOR, then a checksum of both.
pub fn encode_record<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    wrap_record(&encode(value))
}

/// As [`encode_record`], for a value that is CBOR already.
pub fn wrap_record(cbor: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1 + cbor.len() + CHECK_BYTES);
    bytes.push(RECORD_FORMAT);
    bytes.extend_from_slice(cbor);
    bytes.extend_from_slice(&Digest::of(&bytes).0[..CHECK_BYTES]);
    bytes
}

/// Decodes what [`encode_record`] wrote.
pub fn decode_record<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    decode(unwrap_record(bytes)?)
}

/// Checks a record, and gives its CBOR.
pub fn unwrap_record(bytes: &[u8]) -> Result<&[u8], DecodeError> {
    let (content, check) = bytes.split_last_chunk::<CHECK_BYTES>().ok_or(DecodeError::Damaged)?;
    match content.split_first() {
        Some(_) if !Digest::of(content).0.starts_with(check) => Err(DecodeError::Damaged),
        Some((&format, _)) if format > RECORD_FORMAT => Err(DecodeError::Newer(format)),
        Some((_, cbor)) => Ok(cbor),
        None => Err(DecodeError::Damaged),
    }
}

/// For `skip_serializing_if`: a field at its default costs no bytes.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
