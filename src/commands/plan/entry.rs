//! Reads the values of a JSON file as people type them. Every complaint names its entry.

use std::str::FromStr;

use serde_json::{Map as Fields, Value};
use strew_node::{Error, Result, printable};
use strew_protocol::typed;

/// A JSON object whose keys are all known.
pub struct Entry<'a>(&'a Fields<String, Value>);

impl<'a> Entry<'a> {
    pub fn new(value: &'a Value, known: &[&str]) -> Result<Self> {
        let fields = value.as_object().ok_or_else(|| {
            Error::invalid(format!("it must be an object, with keys among {}", known.join(", ")))
        })?;
        let stray = fields.keys().find(|key| !known.contains(&key.as_str()));
        stray.map_or(Ok(Self(fields)), |key| Err(typed::unknown("key", key, known.iter().copied())))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0
            .get(key)
            .filter(|value| !value.is_null())
            .map(read)
            .transpose()
            .map_err(|error| error.context(format!("bad {key}")))
    }

    pub fn required<T>(&self, key: &str, read: impl FnOnce(&'a Value) -> Result<T>) -> Result<T> {
        self.optional(key, read)?.ok_or_else(|| Error::invalid(format!("\"{key}\" is missing")))
    }
}

/// Reads each entry of a list, and names the one that is wrong by its position and its `label`.
pub fn each<T>(
    entries: &[Value],
    list: &str,
    label: &str,
    read: impl Fn(&Value, usize) -> Result<T>,
) -> Result<Vec<T>> {
    let named = |(position, entry): (usize, &Value)| {
        let label = || {
            entry[label]
                .as_str()
                .map(|label| format!(", \"{}\"", printable(label)))
                .unwrap_or_default()
        };
        read(entry, position)
            .map_err(|error| error.context(format!("in {list}[{position}]{}", label())))
    };
    entries.iter().enumerate().map(named).collect()
}

pub fn list(value: &Value) -> Result<&[Value]> {
    value.as_array().map(Vec::as_slice).ok_or_else(|| Error::invalid("it must be a list"))
}

/// A string or a number, as text. Other programs write whole numbers as `1e9` or `2.0`.
pub fn word(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number
            .as_f64()
            .filter(|_| number.is_f64())
            .map_or_else(|| number.to_string(), |number| number.to_string())),
        _ => Err(Error::invalid("it must be a string or a number")),
    }
}

pub fn parsed<T: FromStr<Err = Error>>(value: &Value) -> Result<T> {
    word(value)?.parse()
}

pub fn bytes(value: &Value) -> Result<u64> {
    typed::size(&word(value)?)
}

pub fn count(value: &Value) -> Result<u8> {
    word(value)?
        .trim()
        .parse()
        .map_err(|_| Error::invalid(format!("{value} is not a whole number from 1 to 255")))
}

pub fn amount(value: &Value) -> Result<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number
        .filter(|number| (0.0..f64::INFINITY).contains(number))
        .ok_or_else(|| Error::invalid(format!("{value} is negative, or not a number")))
}

pub fn milliseconds(value: &Value) -> Result<f32> {
    const DAY_MS: f64 = 86_400_000.0;
    let ms = amount(value)?;
    if ms <= DAY_MS { Ok(ms as f32) } else { Err(Error::invalid(format!("{ms} ms is over a day"))) }
}
