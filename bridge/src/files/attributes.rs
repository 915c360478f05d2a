//! A file's time of last write and its mode, under the names and in the forms that rclone uses on S3.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use strew_node::ObjectInfo;

/// The metadata name under which `put -r` notes that a file may be run. Release 0.1 reads only this.
pub const EXECUTABLE: &str = "executable";
/// Seconds since 1970, with a fraction.
const MTIME: &str = "mtime";
/// In octal, with the bits for the kind of file: `100644`.
const MODE: &str = "mode";
const NANOSECONDS: i128 = 1_000_000_000;

/// What is kept of a file, besides its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileFacts {
    pub(crate) mtime_ns: i128,
    pub(crate) mode: u32,
}

impl FileFacts {
    /// The most that [`Self::pairs`] add to an object's metadata.
    pub const MAX_BYTES: usize = 64;

    /// Those of a file that is on disk.
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            mtime_ns: nanoseconds(metadata.mtime(), metadata.mtime_nsec()),
            mode: metadata.mode(),
        }
    }

    /// As names and values of metadata.
    pub fn pairs(&self) -> [(&'static str, String); 2] {
        let sign = if self.mtime_ns < 0 { "-" } else { "" };
        let (whole, fraction) =
            (self.mtime_ns.abs() / NANOSECONDS, self.mtime_ns.abs() % NANOSECONDS);
        let mtime = format!("{sign}{whole}.{fraction:09}");
        let mtime = mtime.trim_end_matches('0').trim_end_matches('.');
        [(MTIME, mtime.into()), (MODE, format!("{:o}", self.mode))]
    }
}

pub(crate) fn nanoseconds(seconds: i64, fraction: i64) -> i128 {
    i128::from(seconds) * NANOSECONDS + i128::from(fraction)
}

/// The media type that a file's name suggests.
pub fn content_type(name: &str) -> Option<&'static str> {
    mime_guess::from_path(name).first_raw()
}

/// When the file that an object came from was last written.
pub(super) fn modified(info: &ObjectInfo) -> Option<SystemTime> {
    parse_time(info.meta.get(MTIME)?)
}

/// The mode for a new file. Whoever wrote the object must not be able to hand out set-user-id programs.
pub(super) fn mode(info: &ObjectInfo) -> u32 {
    let may_run = info.meta.get(EXECUTABLE).is_some_and(|value| value == "true");
    let kept = info.meta.get(MODE).and_then(|mode| u32::from_str_radix(mode, 8).ok());
    // Users had metadata of this name for their own ends. A regular file's has the bits for its kind.
    let kept = kept.filter(|mode| mode >> 12 == 0o10);
    kept.map_or(if may_run { 0o777 } else { 0o666 }, |mode| mode & 0o777)
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let fraction = format!("{fraction:0<9}");
    let since = Duration::new(whole.parse().ok()?, fraction.get(..9)?.parse().ok()?);
    if digits.len() < text.len() {
        UNIX_EPOCH.checked_sub(since)
    } else {
        UNIX_EPOCH.checked_add(since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_written_as_rclone_writes_it_and_read_back() {
        let cases = [
            (1_700_000_000_120_000_000, "1700000000.12"),
            (10_000_000_000, "10"),
            (0, "0"),
            (-1_500_000_000, "-1.5"),
        ];
        for (mtime_ns, text) in cases {
            let [(_, mtime), (_, mode)] = FileFacts { mtime_ns, mode: 0o100_640 }.pairs();
            assert_eq!((mtime.as_str(), mode.as_str()), (text, "100640"));
            let since = Duration::from_nanos(mtime_ns.unsigned_abs() as u64);
            let expected = if mtime_ns < 0 { UNIX_EPOCH - since } else { UNIX_EPOCH + since };
            assert_eq!(parse_time(text), Some(expected));
        }
    }

    #[test]
    fn a_time_that_is_none_is_passed_over() {
        for text in
            ["", "noon", "1.é2345678é", "99999999999999999999", "18446744073709551615.9", "1.-5"]
        {
            assert_eq!(parse_time(text), None, "{text}");
        }
    }
}
