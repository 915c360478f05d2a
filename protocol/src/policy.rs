use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_FRAGMENTS, MAX_REPLICAS};
use crate::text::quoted;
use crate::{Error, Result};

/// The chance, from 0 to 1, that data can be served when it is asked for.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Reliability(f64);

impl Reliability {
    /// What a peer has unless its operator says otherwise.
    pub const DEFAULT_PEER: Self = Self(0.95);
    /// What an object aims for unless its writer says otherwise.
    pub const DEFAULT_TARGET: Self = Self(0.999);

    /// Checks that `chance` lies from 0 to 1.
    pub fn new(chance: f64) -> Result<Self> {
        if (0.0..=1.0).contains(&chance) {
            return Ok(Self(chance));
        }
        Err(Error::invalid(format!("the reliability {chance} is not between 0 and 1"))
            .note("write a chance such as 0.999, or a percentage such as 99.9%"))
    }

    /// Takes a computed chance, which rounding may have pushed just out of range.
    pub fn clamped(chance: f64) -> Self {
        Self(if chance.is_nan() { 0.0 } else { chance.clamp(0.0, 1.0) })
    }

    /// The chance as a number.
    pub fn get(self) -> f64 {
        self.0
    }

    /// Whether this is at least `target`, allowing for floating-point rounding alone.
    pub fn meets(self, target: Self) -> bool {
        1.0 - self.0 <= (1.0 - target.0) * (1.0 + 1e-9)
    }
}

impl TryFrom<f64> for Reliability {
    type Error = Error;

    fn try_from(chance: f64) -> Result<Self> {
        Self::new(chance)
    }
}

impl FromStr for Reliability {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = text.trim().replace(',', ".");
        // Shifting the exponent reads 99.9% as exactly 0.999, which dividing by 100 does not.
        let number = match number.strip_suffix('%') {
            Some(percent) => format!("{}e-2", percent.trim_end()),
            None => number,
        };
        Self::new(number.parse().map_err(|_| {
            Error::invalid(format!("{} is not a reliability", quoted(text)))
                .note("write a chance such as 0.999, or a percentage such as 99.9%")
        })?)
    }
}

/// Shows three digits past the leading nines, rounded down so as never to overstate.
impl fmt::Display for Reliability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = format!("{:.15}", self.0);
        let nines = digits.bytes().skip(2).take_while(|&digit| digit == b'9').count();
        let shown = &digits[..digits.len().min(2 + nines + 3)];
        f.pad(shown.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// A Reed-Solomon code: any `data` of its `data + parity` fragments rebuild a stripe.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)", into = "(u8, u8)")]
pub struct Code {
    data: u8,
    parity: u8,
}

impl Code {
    /// Checks that there is a data fragment, and not too many fragments in all.
    pub fn new(data: u8, parity: u8) -> Result<Self> {
        if data >= 1 && data.saturating_add(parity) <= MAX_FRAGMENTS {
            return Ok(Self { data, parity });
        }
        Err(Error::invalid(format!("{data}+{parity} is not a usable code"))
            .note(format!("use at least 1 data fragment, and at most {MAX_FRAGMENTS} in all")))
    }

    /// How many fragments rebuild a stripe.
    pub fn data(self) -> u8 {
        self.data
    }

    /// How many fragments a stripe has.
    pub fn total(self) -> u8 {
        self.data + self.parity
    }
}

impl TryFrom<(u8, u8)> for Code {
    type Error = Error;

    fn try_from((data, parity): (u8, u8)) -> Result<Self> {
        Self::new(data, parity)
    }
}

impl From<Code> for (u8, u8) {
    fn from(code: Code) -> Self {
        (code.data, code.parity)
    }
}

impl FromStr for Code {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let counts = text
            .split_once('+')
            .and_then(|(data, parity)| data.trim().parse().ok().zip(parity.trim().parse().ok()));
        counts
            .ok_or_else(|| {
                Error::invalid(format!("{} is not a code", quoted(text))).note(format!(
                    "write DATA+PARITY, as in 4+2, with at most {MAX_FRAGMENTS} fragments in all"
                ))
            })?
            .try_into()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

/// How safe the writer asked for an object to be. It is a floor.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Policy {
    /// Aim for [`Reliability::DEFAULT_TARGET`], and settle for less while peers are missing.
    #[default]
    Default,
    /// Meet this target with the fewest bytes, or refuse.
    Reliability(Reliability),
    /// Keep this many whole copies, each in its own domain.
    Replicas(u8),
    /// Use exactly this code.
    Code(Code),
}

impl Policy {
    /// Checks the number of replicas.
    pub fn replicas(count: u8) -> Result<Self> {
        if (1..=MAX_REPLICAS).contains(&count) {
            return Ok(Self::Replicas(count));
        }
        Err(Error::invalid(format!("cannot keep {count} replicas"))
            .note(format!("ask for 1 to {MAX_REPLICAS}")))
    }

    /// Checks how many fragments of each stripe one holder is to take.
    pub fn check_group(self, fragments: u8) -> Result<u8> {
        let most = self.code().map_or(MAX_FRAGMENTS, Code::data);
        if (1..=most).contains(&fragments) {
            return Ok(fragments);
        }
        Err(Error::invalid(format!("a holder cannot take {fragments} fragments of each stripe"))
            .note(format!("give 1 to {most}: with {self}, {most} fragments rebuild a stripe, and more on one holder add nothing")))
    }

    /// The reliability to reach, unless the policy fixes the layout instead.
    pub fn target(self) -> Option<Reliability> {
        match self {
            Self::Default => Some(Reliability::DEFAULT_TARGET),
            Self::Reliability(target) => Some(target),
            Self::Replicas(_) | Self::Code(_) => None,
        }
    }

    /// The layout to keep, if the policy fixes one. Replicas are a code with one data fragment.
    pub fn code(self) -> Option<Code> {
        match self {
            Self::Default | Self::Reliability(_) => None,
            Self::Replicas(count) => {
                Some(Code { data: 1, parity: count.clamp(1, MAX_REPLICAS) - 1 })
            }
            Self::Code(code) => Some(code),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => write!(f, "reliability {}", Reliability::DEFAULT_TARGET),
            Self::Reliability(target) => write!(f, "reliability {}", target.get()),
            Self::Replicas(1) => write!(f, "1 replica"),
            Self::Replicas(count) => write!(f, "{count} replicas"),
            Self::Code(code) => write!(f, "code {code}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reliability_is_read_as_people_type_it() {
        for text in ["0.999", ".999", "99.9%", " 99.9 % ", "99,9%", "0,999"] {
            assert_eq!(text.parse::<Reliability>().unwrap().get(), 0.999, "{text}");
        }
        for text in ["99.9", "-0.1", "NaN", "inf", "high", "", "101%"] {
            assert!(text.parse::<Reliability>().is_err(), "{text}");
        }
    }

    #[test]
    fn shown_reliability_never_overstates() {
        let shown = |chance| Reliability::new(chance).unwrap().to_string();
        assert_eq!(shown(1.0 - 0.05_f64.powi(3)), "0.999875");
        assert_eq!(shown(0.998_999_9), "0.99899");
        assert_eq!([shown(0.0), shown(0.95), shown(1.0)], ["0", "0.95", "1"]);
    }

    #[test]
    fn codes_are_checked() {
        assert_eq!(" 4 + 2".parse::<Code>().unwrap().total(), 6);
        for text in ["0+2", "4", "4+", "4+-1", "100+100", "300+1"] {
            assert!(text.parse::<Code>().is_err(), "{text}");
        }
    }
}
