//! Where an S3 store is, and who may write there.

use std::fmt;
use std::path::PathBuf;

use rusty_s3::UrlStyle;
use strew_node::{Error, Result, printable};

/// An access key, its secret, and the token of a session if it is one's.
#[derive(Clone)]
pub struct S3Credentials(pub(super) rusty_s3::Credentials);

impl S3Credentials {
    /// From the three values.
    pub fn new(access_key: String, secret_key: String, token: Option<String>) -> Self {
        Self(match token {
            Some(token) => rusty_s3::Credentials::new_with_token(access_key, secret_key, token),
            None => rusty_s3::Credentials::new(access_key, secret_key),
        })
    }

    /// From the usual `AWS_*` names, whose values `value_of` has.
    pub fn from_values(value_of: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let value = |name: &str| {
            value_of(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
        };
        let needed =
            |name: &str| value(name).ok_or_else(|| Error::invalid(format!("there is no {name}")));
        Ok(Self::new(
            needed("AWS_ACCESS_KEY_ID")?,
            needed("AWS_SECRET_ACCESS_KEY")?,
            value("AWS_SESSION_TOKEN"),
        ))
    }

    /// From a file like `~/.aws/credentials`, or one that sets the variables for a shell.
    pub fn from_text(text: &str, profile: &str) -> Result<Self> {
        let mut pairs = Vec::new();
        let mut is_wanted = true;
        for line in text.lines().map(str::trim) {
            if let Some(section) = line.strip_prefix('[').and_then(|line| line.strip_suffix(']')) {
                is_wanted =
                    section.trim().trim_start_matches("profile ").eq_ignore_ascii_case(profile);
            } else if let Some((name, value)) = line.split_once('=').filter(|_| is_wanted) {
                pairs.push((
                    name.trim_start_matches("export ").trim(),
                    value.trim().trim_matches(['"', '\'']),
                ));
            }
        }
        let value_of = |wanted: &str| {
            pairs
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, value)| (*value).to_owned())
        };
        Self::from_values(value_of).map_err(|error| {
            error.note(format!("write it as NAME=VALUE, alone or under [{}]", printable(profile)))
        })
    }
}

/// Leaves the secret out, so that it cannot reach a log.
impl fmt::Debug for S3Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("S3Credentials").field(&self.0.key()).finish_non_exhaustive()
    }
}

/// A prefix of a bucket in an S3 store.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct S3Target {
    pub(super) bucket: rusty_s3::Bucket,
    pub(super) prefix: String,
    pub(super) credentials: S3Credentials,
    /// A PEM file of the certificates to trust, in place of the system's.
    pub authorities: Option<PathBuf>,
}

impl S3Target {
    /// `endpoint` is a URL, such as `https://s3.eu-central-1.amazonaws.com`. The bucket is named in the path.
    pub fn new(
        endpoint: &str,
        region: &str,
        bucket: &str,
        prefix: impl Into<String>,
        credentials: S3Credentials,
    ) -> Result<Self> {
        // The text is not repeated, since it may have a password in it.
        let wrong = |why: &dyn fmt::Display| {
            Error::invalid(format!("the endpoint will not do: {why}"))
                .note("write https://HOST, or http://HOST:PORT")
        };
        let url = endpoint.trim().parse().map_err(|error| wrong(&error))?;
        let bucket =
            rusty_s3::Bucket::new(url, UrlStyle::Path, bucket.to_owned(), region.to_owned());
        Ok(Self {
            bucket: bucket.map_err(|error| wrong(&error))?,
            prefix: prefix.into(),
            credentials,
            authorities: None,
        })
    }
}

impl fmt::Display for S3Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.bucket.base_url().origin().ascii_serialization();
        write!(f, "s3://{}/{} at {origin}", printable(self.bucket.name()), printable(&self.prefix))
    }
}

#[test]
fn credentials_are_read_from_a_profile_or_from_lines_for_a_shell() {
    let read = |text, profile| {
        S3Credentials::from_text(text, profile)
            .map(|found| (found.0.key().to_owned(), found.0.secret().to_owned()))
    };
    let ini = "[default]\naws_access_key_id = a\naws_secret_access_key = b\n[farm]\naws_access_key_id=c\naws_secret_access_key=d=";
    assert_eq!(read(ini, "default"), Ok(("a".into(), "b".into())));
    assert_eq!(read(ini, "farm"), Ok(("c".into(), "d=".into())));
    assert_eq!(
        read("export AWS_ACCESS_KEY_ID='e'\nAWS_SECRET_ACCESS_KEY=\"f\"", "default"),
        Ok(("e".into(), "f".into()))
    );
    assert!(read(ini, "other").unwrap_err().to_string().contains("AWS_ACCESS_KEY_ID"));
}
