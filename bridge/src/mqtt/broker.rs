//! Where a broker is, and words for what goes wrong there.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use rumqttc::{ConnectReturnCode, ConnectionError, StateError};
use strew_node::{Error, Result, printable};

use crate::tls;

/// An address such as `mqtt://gateway` or `mqtts://USER@HOST:8883`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Broker {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) user: Option<String>,
    pub(super) is_tls: bool,
}

impl Broker {
    /// The same broker, for this user.
    #[must_use]
    pub fn user(self, user: impl Into<String>) -> Self {
        Self { user: Some(user.into()), ..self }
    }

    pub(super) fn explain(&self, error: ConnectionError) -> Error {
        use ConnectReturnCode::{BadUserNamePassword, NotAuthorized, ServiceUnavailable};
        let cause = match error {
            ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
                Error::refused("it does not accept this user and password")
                    .note("give the user as in mqtts://USER@HOST, and the password by --password-file or STREW_MQTT_PASSWORD")
            }
            ConnectionError::ConnectionRefused(code) if code != ServiceUnavailable => {
                Error::refused(format!("it refuses the connection: {code:?}"))
            }
            ConnectionError::MqttState(StateError::Deserialization(rumqttc::Error::PayloadSizeLimitExceeded(bytes))) => {
                Error::unavailable(format!("it has a message of {bytes} bytes, which holds up the rest"))
                    .note("raise --max-message, and have the broker refuse any larger")
            }
            ConnectionError::Tls(error) => tls::untrusted(error),
            ConnectionError::Io(error) => Error::unavailable_from(error),
            other => Error::unavailable(other),
        };
        cause.context(format!("cannot take messages from the broker at {self}"))
    }
}

impl FromStr for Broker {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // The text is not repeated, since it may have a password in it.
        let wrong = |why: &str| {
            Error::invalid(format!("that is not a broker's address: {why}"))
                .note("write mqtt://HOST, or mqtts://USER@HOST:PORT for TLS")
        };
        let (scheme, rest) =
            text.trim().split_once("://").ok_or_else(|| wrong("it has no scheme"))?;
        let is_tls = match &*scheme.to_lowercase() {
            "mqtt" | "tcp" => false,
            "mqtts" | "ssl" | "tls" => true,
            _ => return Err(wrong("its scheme is neither mqtt nor mqtts")),
        };
        let (user, place) =
            rest.rsplit_once('@').map_or((None, rest), |(user, place)| (Some(user), place));
        if user.is_some_and(|user| user.contains(':')) {
            return Err(Error::invalid(
                "a password in an address can be seen by every user of this machine",
            )
            .note("give it by --password-file or STREW_MQTT_PASSWORD"));
        }
        let place = place.trim_end_matches('/');
        if place.contains('/') {
            return Err(wrong("it has a path, and topics are given by --topic"));
        }
        let (host, port) = match place.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
            Some((host, port)) => {
                (host, port.parse().map_err(|_| wrong("its port is not a number up to 65535"))?)
            }
            None => (place, if is_tls { 8883 } else { 1883 }),
        };
        if host.is_empty() || host.contains(char::is_whitespace) {
            return Err(wrong("it has no host name"));
        }
        let user = user.map(|user| percent_decode_str(user).decode_utf8_lossy().into_owned());
        Ok(Self { host: host.trim_matches(['[', ']']).into(), port, user, is_tls })
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, host, port) =
            (if self.is_tls { "mqtts" } else { "mqtt" }, printable(&self.host), self.port);
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}")
        } else {
            write!(f, "{scheme}://{host}:{port}")
        }
    }
}

#[test]
fn an_address_is_read_as_people_write_it() {
    let read = |text: &str| text.parse::<Broker>().map(|broker| (broker.to_string(), broker.user));
    assert_eq!(read(" MQTT://gateway/ "), Ok(("mqtt://gateway:1883".into(), None)));
    assert_eq!(read("mqtts://a%40b@[::1]"), Ok(("mqtts://[::1]:8883".into(), Some("a@b".into()))));
    for wrong in [
        "gateway",
        "http://gateway",
        "mqtt://",
        "mqtt://a:99999",
        "mqtt://a/topic",
        "mqtt://me:hunter2@a",
    ] {
        assert!(!read(wrong).unwrap_err().to_string().contains("hunter2"));
    }
}
