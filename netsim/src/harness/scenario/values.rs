//! The values of a scenario, as people type them.

use std::time::Duration;

use serde::{Deserialize, Deserializer};
use strew_node::{Error, Policy, Result, printable};
use strew_protocol::typed;

use crate::input::require;

const LONGEST: Duration = Duration::from_secs(24 * 3600);
const LONGEST_STEP: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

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

typed_value! {
    /// The seconds by which a clock steps: ahead for `3d` or `+3d`, and back for `-10y`.
    Step(i64) = step
}

fn step(text: &str) -> Result<i64> {
    let text = text.trim();
    let (sign, length) = match text.strip_prefix(['-', '\u{2212}']) {
        Some(length) => (-1, length),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    };
    let length = typed::duration(length)?;
    require(
        (Duration::from_secs(1)..=LONGEST_STEP).contains(&length),
        format!("a clock steps by 1 second to 100 years, and not by {}", printable(text)),
    )?;
    Ok(sign * length.as_secs() as i64)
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
