use std::borrow::Cow;
use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_KEY_BYTES, MAX_NAME_BYTES};
use crate::text::{printable, quoted};
use crate::{Digest, Error, Result, Version};

/// Defines a string type that holds only what `$check` accepts.
macro_rules! checked_string {
    ($(#[$doc:meta])* $name:ident, $check:ident $(, typed: $stricter:ident)?) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The exact text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                $check(&text)?;
                Ok(Self(text))
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                $($stricter(text)?;)?
                text.to_owned().try_into()
            }
        }

        /// Control characters are escaped, so the text is safe to show in a terminal.
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&printable(&self.0))
            }
        }
    };
}

checked_string! {
    /// A bucket's name, under S3's rules.
    BucketName, check_stored_bucket, typed: check_bucket
}
checked_string! {
    /// An object's key: any UTF-8 of 1 to 1,024 bytes, taken exactly.
    Key, check_key
}
checked_string! {
    /// The name of a peer, a zone or a domain.
    Name, check_name
}
checked_string! {
    /// Where a peer listens, as the text of a multiaddress.
    Address, check_address
}

/// No name that a user can give ends in one of these.
const STAGING_SUFFIX: &str = "+uploads";
const ARCHIVE_SUFFIX: &str = "+versions";

impl BucketName {
    /// The hidden staging bucket beside this one, which has the pieces of its open uploads.
    #[must_use]
    pub fn annex(&self) -> Self {
        Self(format!("{}{STAGING_SUFFIX}", self.owner().0))
    }

    /// Whether this is some bucket's [annex](Self::annex).
    pub fn is_annex(&self) -> bool {
        self.0.ends_with(STAGING_SUFFIX)
    }

    /// The hidden bucket beside this one, which has the old versions of its objects.
    #[must_use]
    pub fn archive(&self) -> Self {
        Self(format!("{}{ARCHIVE_SUFFIX}", self.owner().0))
    }

    /// Whether this is some bucket's [archive](Self::archive).
    pub fn is_archive(&self) -> bool {
        self.0.ends_with(ARCHIVE_SUFFIX)
    }

    /// Whether this is an annex or an archive.
    pub fn is_hidden(&self) -> bool {
        owner_of(&self.0).is_some()
    }

    /// The bucket whose home, rules and rights hold for this one.
    pub fn owner(&self) -> Cow<'_, Self> {
        owner_of(&self.0).map_or(Cow::Borrowed(self), |owner| Cow::Owned(Self(owner.into())))
    }
}

fn owner_of(hidden: &str) -> Option<&str> {
    hidden.strip_suffix(STAGING_SUFFIX).or_else(|| hidden.strip_suffix(ARCHIVE_SUFFIX))
}

impl Key {
    /// Its start, up to and with the first `delimiter` after `prefix`.
    pub fn folder(&self, prefix: &str, delimiter: &str) -> Option<Self> {
        let at = self.0.strip_prefix(prefix)?.find(delimiter).filter(|_| !delimiter.is_empty())?;
        Some(Self(self.0[..prefix.len() + at + delimiter.len()].into()))
    }

    /// The greatest key that begins with this one.
    #[must_use]
    pub fn last_under(&self) -> Self {
        let room = MAX_KEY_BYTES - self.0.len();
        let filling = "\u{10ffff}".repeat(room / 4);
        Self([&self.0, &filling, ["", "\u{7f}", "\u{7ff}", "\u{ffff}"][room % 4]].concat())
    }

    /// The key of one piece of an upload. They sort by number.
    pub(crate) fn of_piece(upload: UploadId, number: u16) -> Self {
        Self(format!("{upload}/{number:05}"))
    }
}

impl Name {
    /// Whether the two differ in letter case at most.
    pub fn is_like(&self, other: &Self) -> bool {
        self.0.to_lowercase() == other.0.to_lowercase()
    }
}

/// Tells one upload of a key from the others. Later ones are greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UploadId(pub u64);

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for UploadId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id = u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 16);
        id.map(Self).ok_or_else(|| Error::not_found(format!("there is no upload {}", quoted(text))))
    }
}

/// A bucket and a key in it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectName {
    pub bucket: BucketName,
    pub key: Key,
}

impl ObjectName {
    /// Where one of its versions is kept once that is no longer current.
    ///
    /// A key may have no room for a suffix, so this one has its hash. The version's
    /// [facts](crate::VersionFacts) have the key itself.
    #[must_use]
    pub fn archived(&self, id: Version) -> Self {
        let hash = Digest::of(self.key.0.as_bytes()).to_string();
        Self { bucket: self.bucket.archive(), key: Key(format!("{id}-{}", &hash[..32])) }
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.bucket, self.key)
    }
}

impl FromStr for ObjectName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once('/') {
            Some((bucket, key)) if !key.is_empty() => {
                Ok(Self { bucket: bucket.parse()?, key: key.parse()? })
            }
            _ => Err(Error::invalid(format!("{} names no key", quoted(text)))
                .note("write BUCKET/KEY, as in photos/cat.jpg")),
        }
    }
}

fn check_stored_bucket(name: &str) -> Result<()> {
    check_bucket(owner_of(name).unwrap_or(name))
}

fn check_bucket(name: &str) -> Result<()> {
    let edge = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let broken_rule = if !name.chars().all(|c| edge(c) || c == '-' || c == '.') {
        "use only lower-case letters, digits, hyphens and dots"
    } else if !(3..=63).contains(&name.len()) {
        "use 3 to 63 characters"
    } else if !name.starts_with(edge) || !name.ends_with(edge) {
        "begin and end it with a letter or a digit"
    } else if name.contains("..") {
        "put no two dots side by side"
    } else if name.parse::<Ipv4Addr>().is_ok() {
        "use a name that does not look like an IP address"
    } else {
        return Ok(());
    };
    Err(Error::invalid(format!("{} is not a valid bucket name", quoted(name))).note(broken_rule))
}

fn check_key(key: &str) -> Result<()> {
    match key.len() {
        0 => Err(Error::invalid("the key is empty").note("use 1 to 1,024 bytes")),
        1..=MAX_KEY_BYTES => Ok(()),
        bytes => Err(Error::invalid(format!("the key {} is too long", quoted(key)))
            .note(format!("it has {bytes} bytes; shorten it to {MAX_KEY_BYTES} at most"))),
    }
}

fn check_name(name: &str) -> Result<()> {
    let plain = name.trim() == name && matches!(printable(name), Cow::Borrowed(_));
    if plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::invalid(format!("{} is not a valid name", quoted(name))).note(format!(
        "use 1 to {MAX_NAME_BYTES} bytes, with no control characters and no space at either end"
    )))
}

fn check_address(address: &str) -> Result<()> {
    if address.starts_with('/') && address.len() <= 300 {
        return Ok(());
    }
    Err(Error::invalid(format!("{} is not a multiaddress", quoted(address)))
        .note("write it as /ip4/192.0.2.7/tcp/7400"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_names_follow_s3() {
        for good in ["abc", "gate-cam", "a.b.c", "123"] {
            assert!(good.parse::<BucketName>().is_ok(), "{good}");
        }
        for bad in ["ab", "Cam", "a_b", "-abc", "abc.", "a..b", "192.0.2.1", &"a".repeat(64)] {
            assert!(bad.parse::<BucketName>().is_err(), "{bad}");
        }
    }

    #[test]
    fn keys_are_taken_exactly() {
        for key in ["a", "a/b", "a//b", "../x", "/x", " "] {
            let name: ObjectName = format!("cam/{key}").parse().unwrap();
            assert_eq!(name.key.as_str(), key);
        }
    }

    #[test]
    fn the_key_limit_counts_bytes() {
        assert!("é".repeat(512).parse::<Key>().is_ok());
        let error = "é".repeat(513).parse::<Key>().unwrap_err();
        assert!(error.to_string().contains("1026 bytes"), "{error}");
    }

    #[test]
    fn a_key_cannot_drive_a_terminal() {
        let key: Key = "a\x1b[2J\n\u{202e}é".parse().unwrap();
        assert_eq!(key.to_string(), r"a\u{1b}[2J\n\u{202e}é");
    }
}
