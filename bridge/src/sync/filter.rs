//! Chooses files by patterns.

use glob::{MatchOptions, Pattern};
use strew_node::{Error, Result, printable};

/// Cameras write `.JPG` where their owners think `.jpg`.
const MATCHING: MatchOptions = MatchOptions {
    case_sensitive: false,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// Which files a sync is about. By default, all.
///
/// A pattern with no slash is tried on the name of the file, and of each folder above it. One with a
/// slash is tried on their paths. Letter case is ignored.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    included: Vec<Glob>,
    excluded: Vec<Glob>,
}

#[derive(Debug, Clone)]
struct Glob {
    pattern: Pattern,
    is_path: bool,
}

impl Filter {
    /// With any `included`, a file must match one of those. It must match none of `excluded`.
    pub fn new(included: &[impl AsRef<str>], excluded: &[impl AsRef<str>]) -> Result<Self> {
        Ok(Self {
            included: included
                .iter()
                .map(|text| Glob::new(text.as_ref()))
                .collect::<Result<_>>()?,
            excluded: excluded
                .iter()
                .map(|text| Glob::new(text.as_ref()))
                .collect::<Result<_>>()?,
        })
    }

    pub(super) fn takes(&self, path: &str) -> bool {
        !self.excludes(path)
            && (self.included.is_empty() || self.included.iter().any(|glob| glob.covers(path)))
    }

    pub(super) fn excludes(&self, path: &str) -> bool {
        self.excluded.iter().any(|glob| glob.covers(path))
    }
}

impl Glob {
    fn new(text: &str) -> Result<Self> {
        // As a pattern a list matches nothing, and a move would then take what was to be left out.
        let mut braced = text.split('{').skip(1).filter_map(|rest| rest.split_once('}'));
        if text.replace(' ', "").contains(",*") || braced.any(|(list, _)| list.contains(',')) {
            return Err(Error::invalid(format!(
                "\"{}\" is a list, and not one pattern",
                printable(text)
            ))
            .note("give each pattern by itself; write [,] for a comma in a name"));
        }
        let bare = text.trim_end_matches('/');
        let pattern = Pattern::new(bare.trim_start_matches("./").trim_start_matches('/')).map_err(
            |error| {
                Error::invalid(format!("\"{}\" is not a pattern: {}", printable(text), error.msg))
                    .note("write it as *.mp4, 2026-*/ or lane[12]/**")
            },
        )?;
        Ok(Self { pattern, is_path: bare.contains('/') })
    }

    fn covers(&self, path: &str) -> bool {
        let ends = path.match_indices('/').map(|(at, _)| at).chain([path.len()]);
        ends.map(|end| &path[..end]).any(|above| {
            let tried =
                if self.is_path { above } else { above.rsplit('/').next().unwrap_or(above) };
            self.pattern.matches_with(tried, MATCHING)
        })
    }
}

#[test]
fn a_pattern_is_about_names_unless_it_has_a_slash() {
    let filter = Filter::new(&["*.jpg", "/logs/"], &["tmp", "logs/*.old"]).unwrap();
    let paths =
        ["a.jpg", "x/y/B.JPG", "logs/day/1", "a.png", "x/tmp/a.jpg", "logs/1.old", "x/logs/1"];
    assert_eq!(
        paths.map(|path| filter.takes(path)),
        [true, true, true, false, false, false, false]
    );
}

#[test]
fn a_list_in_one_pattern_is_refused() {
    let is_taken = |text: &str| Filter::new(&[text], &[""; 0]).is_ok();
    let texts = ["*.{tmp,part}", "*.txt,*.mp4", "*.txt, *.mp4", "a,b.txt", "{x}*"];
    assert_eq!(texts.map(is_taken), [false, false, false, true, true]);
}
