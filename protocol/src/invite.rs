use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD_NOCASE as BASE32;

use crate::encoding::{decode, encode};
use crate::limits::MAX_STRANGER_BYTES;
use crate::{Address, Digest, Error, PublicKey, Result};

const PREFIX: &str = "strew1";
const CHECK_BYTES: usize = 4;

/// What a new peer needs to join a cluster. It is a secret until it expires.
///
/// As text it survives line breaks, spaces, quotes and a change of letter case.
#[derive(Clone, PartialEq, Eq)]
pub struct Invite {
    /// The cluster's key, by which the joiner knows that it reached the right peers.
    pub cluster: PublicKey,
    /// The seed of a signing key. The registry keeps only the public half.
    pub secret: [u8; 16],
    /// Where some members listen.
    pub addresses: Vec<Address>,
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes =
            encode(&(self.cluster, serde_bytes::ByteArray::new(self.secret), &self.addresses));
        bytes.extend_from_slice(&Digest::of(&bytes).0[..CHECK_BYTES]);
        write!(f, "{PREFIX}{}", BASE32.encode(&bytes).to_ascii_lowercase())
    }
}

/// Leaves the secret out, so that it cannot reach a log.
impl fmt::Debug for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invite").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

impl FromStr for Invite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let remedy = "copy the whole of what `strew invite` prints on an admin";
        let pasted_in = |c: char| c.is_whitespace() || "\"'`>\\\u{feff}\u{200b}".contains(c);
        let text: String =
            text.chars().filter(|&c| !pasted_in(c)).take(MAX_STRANGER_BYTES).collect();
        let text = text.to_ascii_lowercase();
        let Some(body) = text.strip_prefix(PREFIX) else {
            return Err(Error::invalid(format!(
                "that is not an invite: it must begin with {PREFIX}"
            ))
            .note(remedy));
        };
        let damaged = || Error::invalid("the invite is cut short or mistyped").note(remedy);
        let bytes = BASE32.decode(body.as_bytes()).map_err(|_| damaged())?;
        let (content, check) = bytes.split_last_chunk::<CHECK_BYTES>().ok_or_else(damaged)?;
        if !Digest::of(content).0.starts_with(check) {
            return Err(damaged());
        }
        let (cluster, secret, addresses): (_, serde_bytes::ByteArray<16>, _) =
            decode(content).map_err(|_| damaged())?;
        Ok(Self { cluster, secret: secret.into_array(), addresses })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn invite() -> Invite {
        let addresses = vec!["/ip4/192.0.2.7/tcp/7400".parse().unwrap()];
        Invite { cluster: PublicKey([7; 32]), secret: [9; 16], addresses }
    }

    #[test]
    fn an_invite_survives_being_pasted() {
        let text = invite().to_string();
        let (head, tail) = text.split_at(40);
        let pasted = format!("\u{feff}\"{head} \r\n>  {}\"\n", tail.to_uppercase());
        assert_eq!(pasted.parse::<Invite>().unwrap(), invite());
    }

    #[test]
    fn every_cut_and_every_typo_is_caught() {
        let text = invite().to_string();
        for at in 0..text.len() {
            assert!(text[..at].parse::<Invite>().is_err());
            let other = if &text[at..=at] == "a" { "b" } else { "a" };
            assert!(
                format!("{}{other}{}", &text[..at], &text[at + 1..]).parse::<Invite>().is_err()
            );
        }
    }
}
