//! Host names, in the one spelling in which they are compared.

use std::net::IpAddr;
use std::str::FromStr;

use strew_node::{Error, Result, printable};

pub const MAX_HOST_BYTES: usize = 253;

/// A host name by which clients reach a gateway. See [`S3Gateway::domain`](crate::S3Gateway::domain).
///
/// It is parsed from text. Letter case, a scheme, a port and a final dot make no difference.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct S3Domain(pub(super) String);

impl FromStr for S3Domain {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let authority = text.split_once("://").map_or(text, |(_, rest)| rest).trim();
        let name = bare(authority.trim_end_matches('/').trim_start_matches("*."));
        let is_label = |label: &str| {
            !label.is_empty()
                && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        if name.len() > MAX_HOST_BYTES || is_address(&name) || !name.split('.').all(is_label) {
            return Err(Error::invalid(format!("\"{}\" is not a host name", printable(text)))
                .note("give the name in the clients' endpoint, such as nas.lan")
                .note("an endpoint that is an IP address needs none"));
        }
        Ok(Self(name))
    }
}

/// A host in lower case, without its port or a final dot.
pub fn bare(host: &str) -> String {
    let is_port = |port: &str| port.bytes().all(|byte| byte.is_ascii_digit());
    let name =
        host.rsplit_once(':').filter(|(_, port)| is_port(port)).map_or(host, |(name, _)| name);
    name.trim_end_matches('.').to_ascii_lowercase()
}

pub fn is_address(host: &str) -> bool {
    host.starts_with('[') || host.parse::<IpAddr>().is_ok()
}
