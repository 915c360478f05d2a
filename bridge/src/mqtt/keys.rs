//! Makes a key of a message's topic and time: `PREFIX/farm/soil/20260301T143000.123456Z-9f3a61c2`.
//!
//! Whoever publishes chooses the topic. Whatever that is, the key stays under the prefix, can be a path on
//! any file system, and is no other message's.

use std::fmt::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub const MAX_PREFIX_BYTES: usize = 256;
/// With the prefix, a hash and the time, this still fits a key.
const MAX_TOPIC_BYTES: usize = 700;
/// With a hash, this still fits a file's name.
const MAX_LEVEL_BYTES: usize = 200;
/// How much of a topic that was cut is kept as metadata.
const MAX_KEPT_BYTES: usize = 4096;
const MICROSECOND: Duration = Duration::from_micros(1);
/// The last moment that the format can show.
const LATEST: Duration = Duration::from_secs(253_402_300_798);

/// A message's key, and its topic if the key could not hold all of that.
pub struct Named {
    pub key: String,
    pub topic: Option<String>,
}

pub struct Keys {
    prefix: String,
    last: Duration,
    /// Drawn anew whenever a time might come again: at each start, and when the clock is set back.
    tag: u32,
}

impl Keys {
    pub fn new(prefix: &str) -> Self {
        Self { prefix: prefix.into(), last: Duration::ZERO, tag: rand::random() }
    }

    pub fn next(&mut self, topic: &[u8]) -> Named {
        self.at(topic, SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    fn at(&mut self, topic: &[u8], now: Duration) -> Named {
        if now + Duration::from_secs(1) < self.last {
            (self.last, self.tag) = (Duration::ZERO, rand::random());
        }
        self.last = now.min(LATEST).max(self.last + MICROSECOND);
        let time = humantime::format_rfc3339_micros(UNIX_EPOCH + self.last)
            .to_string()
            .replace(['-', ':'], "");
        let (mut path, mut is_cut) = (String::new(), false);
        for level in topic.split(|&byte| byte == b'/') {
            let level = escape(level);
            let room = MAX_LEVEL_BYTES.min(MAX_TOPIC_BYTES.saturating_sub(path.len()));
            path.push_str(&level[..level.floor_char_boundary(room)]);
            is_cut = level.len() > room;
            if is_cut {
                let _ = write!(path, "%~{}/", &blake3::hash(topic).to_hex()[..16]);
                break;
            }
            path.push('/');
        }
        let whole =
            || String::from_utf8_lossy(&topic[..topic.len().min(MAX_KEPT_BYTES / 3)]).into_owned();
        Named {
            key: format!("{}{path}{time}-{:08x}", self.prefix, self.tag),
            topic: is_cut.then(whole),
        }
    }
}

/// One level of a topic, with `%XX` for what a file's name cannot have. An empty one is a lone `%`.
fn escape(level: &[u8]) -> String {
    let mut escaped = String::from(if level.is_empty() { "%" } else { "" });
    let mut push = |text: &str, bytes: &[u8]| {
        escaped.push_str(text);
        escaped.extend(bytes.iter().map(|&byte| percent_encoding::percent_encode_byte(byte)));
    };
    for chunk in level.utf8_chunks() {
        for (at, letter) in chunk.valid().char_indices() {
            let text = &chunk.valid()[at..at + letter.len_utf8()];
            let is_special =
                letter.is_control() || "%\\:*?\"<>|".contains(letter) || (letter == '.' && at == 0);
            if is_special { push("", text.as_bytes()) } else { push(text, &[]) }
        }
        push("", chunk.invalid());
    }
    escaped
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::files::is_plain_name;

    const NOON: Duration = Duration::from_secs(1_772_366_400);

    #[test]
    fn a_plain_topic_stays_as_it_is() {
        let key = Keys::new("in/").at("farm/bøg 2".as_bytes(), NOON).key;
        assert!(key.starts_with("in/farm/bøg 2/20260301T120000.000000Z-"), "{key}");
    }

    #[test]
    fn any_topic_makes_a_plain_path_of_its_own() {
        let pieces: [&[u8]; 12] = [
            b"/",
            b"..",
            b".",
            b"a",
            b"%",
            b"%2E",
            b"\0",
            b"\x1b[2J",
            b"\xff",
            "é".as_bytes(),
            b"\\",
            &[b'x'; 150],
        ];
        let rng = &mut StdRng::seed_from_u64(1);
        let topic = |_| {
            (0..rng.random_range(1..14))
                .flat_map(|_| pieces.choose(rng).unwrap().to_vec())
                .collect()
        };
        let topics: HashSet<Vec<u8>> = (0..3000).map(topic).collect();
        let mut keys = Keys::new(&format!("{}/", "p".repeat(MAX_PREFIX_BYTES - 1)));
        let mut folders = HashSet::new();
        for topic in topics.iter().chain([&b"a/".repeat(30_000)]) {
            let key = keys.at(topic, NOON).key;
            assert!(
                key.parse::<strew_node::Key>().is_ok() && !key.contains(char::is_control),
                "{key:?}"
            );
            assert!(key.split('/').all(|name| is_plain_name(name) && name.len() <= 255), "{key:?}");
            assert!(folders.insert(key.rsplit_once('/').unwrap().0.to_owned()), "{key:?}");
        }
    }

    #[test]
    fn a_clock_that_stands_or_goes_back_repeats_no_key() {
        let mut keys = Keys::new("");
        let times = [NOON, NOON, NOON + Duration::from_secs(60), NOON, NOON, Duration::ZERO, NOON];
        let made: HashSet<_> = times.iter().map(|&now| keys.at(b"t", now).key).collect();
        assert_eq!(made.len(), times.len());
    }
}
