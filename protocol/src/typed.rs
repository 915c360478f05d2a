//! Reads files and values as people really type them.

use std::ops::Range;
use std::time::Duration;

use crate::names::quoted;
use crate::{Error, Result};

/// Decodes a text file: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.
pub fn text(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16(&units).ok().filter(|text| odd.is_empty() && !text.contains('\0'))
    };
    let resave = "save it as UTF-8";
    let decoded = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Some(String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count();
            Error::invalid(format!("line {line} is not UTF-8, and its code page cannot be told"))
                .note(resave)
        })?),
    };
    let decoded = decoded
        .ok_or_else(|| Error::invalid("it is neither UTF-8 nor UTF-16 text").note(resave))?;
    Ok(decoded.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// A number of bytes, such as `4096`, `10 GB` (decimal) or `1.5GiB` (binary).
pub fn size(text: &str) -> Result<u64> {
    let parsed = text.trim().replace(['_', '\u{a0}'], "").parse::<bytesize::ByteSize>();
    parsed.map(|size| size.as_u64()).map_err(|_| {
        Error::invalid(format!("{} is not a size", quoted(text)))
            .note("write it as 500MB, 10 GB or 1.5GiB, with a dot for decimals and no thousands separator")
    })
}

/// A number of bytes a second, such as `20MB` or `20 MB/s`.
pub fn rate(text: &str) -> Result<u64> {
    let text = text.trim();
    if text.ends_with("bps") || text.ends_with("bit/s") {
        return Err(Error::invalid(format!("{} is in bits", quoted(text)))
            .note("give bytes a second, as in 10 MB/s"));
    }
    size(text.strip_suffix("/s").or(text.strip_suffix("/S")).unwrap_or(text))
}

/// A length of time, such as `90s`, `10 min` or `1h 30m`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let lower = text.trim().to_lowercase();
    let seconds = lower.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(&lower).ok()).ok_or_else(|| {
        Error::invalid(format!("{} is not a length of time", quoted(text)))
            .note("write it as 500ms, 30s, 10m, 24h or 7d")
    })
}

/// Yes or no, in any of the usual spellings.
pub fn flag(text: &str) -> Result<bool> {
    match &*text.trim().to_lowercase() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" | "" => Ok(false),
        _ => Err(Error::invalid(format!("{} is neither true nor false", quoted(text)))),
    }
}

/// Says that `name` is no known `kind` of thing, and which of `known` is nearest.
pub fn unknown<'a>(kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Error {
    let lower = name.to_lowercase();
    let nearest = known
        .into_iter()
        .min_by_key(|known| strsim::damerau_levenshtein(&lower, &known.to_lowercase()));
    let error = Error::invalid(format!("there is no {kind} {}", quoted(name)));
    nearest
        .into_iter()
        .fold(error, |error, nearest| error.note(format!("the nearest is {}", quoted(nearest))))
}

/// Puts a parser's complaint about `text` in a user's terms: the line, and for an unknown key or
/// value the nearest known one.
pub fn mistake(text: &str, span: Option<Range<usize>>, complaint: &str) -> Error {
    let quoted_names: Vec<&str> = complaint.split('`').skip(1).step_by(2).collect();
    let error = match quoted_names.split_first() {
        Some((name, known)) if complaint.starts_with("unknown field") => {
            unknown("key", name, known.iter().copied())
        }
        Some((name, known)) if complaint.starts_with("unknown variant") => {
            unknown("such value as", name, known.iter().copied())
        }
        _ => Error::invalid(crate::printable(complaint.trim_end())),
    };
    let before = span.and_then(|span| text.get(..span.start));
    before.into_iter().fold(error, |error, before| {
        error.context(format!("at line {}", 1 + before.matches('\n').count()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_however_it_was_saved() {
        let saved = "name = \"café\"\r\n";
        let utf16 = |bom: &str, unit: fn(u16) -> [u8; 2]| {
            format!("{bom}{saved}").encode_utf16().flat_map(unit).collect()
        };
        let files: [Vec<u8>; 5] = [
            format!("\u{feff}{saved}").into(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(text(&file).unwrap(), "name = \"café\"\n");
        }
        assert!(
            text(b"\nname = \"caf\xe9\"")
                .unwrap_err()
                .to_string()
                .starts_with("line 2 is not UTF-8")
        );
    }

    #[test]
    fn values_are_read_as_typed() {
        assert_eq!(
            ["10 GB", "10gb", "10G", "10_000_000_000"].map(|text| size(text).unwrap()),
            [10_000_000_000; 4]
        );
        assert_eq!((size("1.5 KiB").unwrap(), rate("2 MB/s").unwrap()), (1536, 2_000_000));
        assert_eq!(
            ["90", "90s", "1m 30s", "1.5 MIN"].map(|text| duration(text).unwrap().as_secs()),
            [90; 4]
        );
        assert!(
            size("1,5 GB").is_err()
                && size("-1").is_err()
                && rate("10 Mbps").is_err()
                && duration("-1").is_err()
        );
    }
}
