//! Reads files and values as people really type them.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::text::quoted;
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

/// A distance in kilometres, from `5km`, `300 m` or `2 miles`. A bare number could be any of them.
pub fn distance(text: &str) -> Result<f64> {
    let lower = text.trim().to_lowercase();
    let number = lower.trim_end_matches(char::is_alphabetic);
    let km_each = match lower[number.len()..].trim_end_matches('s') {
        "km" | "kilometre" | "kilometer" => Some(1.0),
        "m" | "metre" | "meter" => Some(0.001),
        "mi" | "mile" => Some(1.609_344),
        _ => None,
    };
    let km = number.trim().parse::<f64>().ok().zip(km_each).map(|(count, km)| count * km);
    km.filter(|km| km.is_finite() && *km >= 0.0).ok_or_else(|| {
        Error::invalid(format!("{} is not a distance", quoted(text)))
            .note("write it with its unit, as in 300m, 1.5km or 2mi, with a dot for decimals")
    })
}

/// A moment: a date, a time as in RFC 3339 (UTC if it has no offset), seconds or milliseconds
/// since 1970, or how long before `now`.
pub fn moment(text: &str, now: SystemTime) -> Result<SystemTime> {
    let upper = text.trim().to_uppercase();
    let counted =
        upper.parse::<f64>().ok().map(|count| if count < 1e11 { count } else { count / 1000.0 });
    let found = match counted {
        // A year, or a date with no hyphens, is no count of seconds.
        Some(seconds) if seconds > 0.0 && seconds < 1e8 => None,
        Some(seconds) => Duration::try_from_secs_f64(seconds)
            .ok()
            .and_then(|since| UNIX_EPOCH.checked_add(since)),
        None if upper == "NOW" => Some(now),
        None => calendar(&upper)
            .or_else(|| now.checked_sub(duration(upper.trim_end_matches("AGO")).ok()?)),
    };
    found.ok_or_else(|| {
        Error::invalid(format!("{} is not a time", quoted(text))).note("write it as 2026-03-01, 2026-03-01T14:30:00+01:00, seconds since 1970, or 2h for two hours ago")
    })
}

fn calendar(text: &str) -> Option<SystemTime> {
    let (date, rest) = text.split_at_checked(10)?;
    let rest = rest.trim_start_matches(['T', ' ']);
    let (clock, offset) = rest.split_at(rest.find(['Z', '+', '-']).unwrap_or(rest.len()));
    let unsaid = "00:00:00".get(clock.trim().len()..).unwrap_or("");
    let local = humantime::parse_rfc3339(&format!("{date}T{}{unsaid}Z", clock.trim())).ok()?;
    if matches!(offset, "" | "Z") {
        return Some(local);
    }
    let digits: u64 = format!("{:0<4}", offset[1..].replace(':', ""))
        .parse()
        .ok()
        .filter(|&digits| digits < 2400)?;
    let lead = Duration::from_secs(digits / 100 * 3600 + digits % 100 * 60);
    if offset.starts_with('+') { local.checked_sub(lead) } else { local.checked_add(lead) }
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

    #[test]
    fn distances_and_moments_are_read_as_typed() {
        assert_eq!(
            ["5km", " 5 KM", "5000 m", "5 kilometers"].map(|text| distance(text).unwrap()),
            [5.0; 4]
        );
        assert!(
            ["5", "-1km", "5,000 m", "infkm", "5 é"].iter().all(|text| distance(text).is_err())
        );
        let midnight = UNIX_EPOCH + Duration::from_secs(1_772_323_200);
        let now = midnight + Duration::from_secs(7200);
        for text in [
            "2026-03-01",
            "2026-03-01 00:00",
            "2026-03-01t00:00:00.000z",
            "2026-03-01T05:30:00+05:30",
            "2026-02-28T19:00:00-0500",
            "1772323200",
            "1772323200000",
            "2h",
            "2 hours ago",
        ] {
            assert_eq!(moment(text, now), Ok(midnight), "{text}");
        }
        assert!(
            ["2026", "01/03/2026", "2026-13-01", "soon", "-5"]
                .iter()
                .all(|text| moment(text, now).is_err())
        );
    }
}
