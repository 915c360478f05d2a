//! The values of a scenario, as people type them.

use std::time::Duration;

use serde::{Deserialize, Deserializer};
use strew_node::{Error, Policy, Result, printable};
use strew_protocol::typed;

use crate::input::require;

const LONGEST: Duration = Duration::from_secs(24 * 3600);

/// Defines a value that is written as a string or a number, and read by `$parse`.
macro_rules! typed_value {
    ($(#[$doc:meta])* $name:ident($inner:ty) = $parse:expr) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq)]
        pub struct $name(pub $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let value = toml::Value::deserialize(input)?;
                let parsed: Result<$inner> = $parse(&value.as_str().map_or_else(|| value.to_string(), String::from));
                parsed.map(Self).map_err(|error| serde::de::Error::custom(format!("{error:#}")))
            }
        }
    };
}

typed_value!(
    Time(Duration) = |text| typed::duration(text).and_then(|time| within_a_day(time, text))
);
typed_value!(Size(u64) = typed::size);
typed_value!(Rate(u64) = typed::rate);
typed_value! {
    /// A reliability, a code such as `4+2`, or `3 replicas`.
    Keeping(Policy) = policy
}

fn within_a_day(time: Duration, text: &str) -> Result<Duration> {
    require(time <= LONGEST, format!("{} is over a day", printable(text))).map(|()| time)
}

fn policy(text: &str) -> Result<Policy> {
    let lower = text.trim().to_lowercase();
    match lower.trim_end_matches('s').strip_suffix("replica") {
        Some(count) => Policy::replicas(
            count.trim().parse().map_err(|_| Error::invalid("write it as \"3 replicas\""))?,
        ),
        None if lower.contains('+') => lower.parse().map(Policy::Code),
        None => lower.parse().map(Policy::Reliability),
    }
}
