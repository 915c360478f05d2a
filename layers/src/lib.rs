//! Checks that a crate's modules import one way. `tests/workspace.rs` has each crate's order.
//!
//! A layer is a module with everything inside it, such as `disk`. A module inside it may be a layer
//! of its own, such as `s3/errors`. A layer may import only from those listed before it.
//!
//! The check reads source as rustfmt leaves it, and compiles none of it. A name that `lib.rs`
//! re-exports counts as an import from the module that it comes from. Whatever else is in `lib.rs`
//! is above every layer.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io, iter};

/// The text of a crate's files, by their paths from `src`.
pub type Sources = BTreeMap<String, String>;

/// The segments of a path, such as `["s3", "errors", "blame"]`.
type Segments<'a> = Vec<&'a str>;

/// Reads every Rust file under `src`.
pub fn read_sources(src: &Path) -> io::Result<Sources> {
    let mut sources = Sources::new();
    for entry in src.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.path().is_dir() {
            let inner = read_sources(&entry.path())?.into_iter();
            sources.extend(inner.map(|(file, text)| (format!("{name}/{file}"), text)));
        } else if name.ends_with(".rs") {
            sources.insert(name, fs::read_to_string(entry.path())?);
        }
    }
    Ok(sources)
}

/// Everything that breaks the order of `layers`, which begins with the lowest.
pub fn faults(layers: &[&str], sources: &Sources) -> Vec<String> {
    let layers: Vec<Segments> = layers.iter().map(|layer| layer.split('/').collect()).collect();
    let modules: Vec<Segments> = sources.keys().map(|file| module_of(file)).collect();
    let rank = |path: &[&str]| {
        let around = (0..layers.len()).filter(|&at| path.starts_with(&layers[at]));
        around.max_by_key(|&at| layers[at].len())
    };
    let exports = exports(sources.get("lib.rs").map_or("", String::as_str));

    let absent = layers.iter().filter(|layer| !modules.contains(layer));
    let mut faults: Vec<_> =
        absent.map(|layer| format!("the layer {} has no module", layer.join("/"))).collect();
    for (file, text) in sources.iter().filter(|(file, _)| *file != "lib.rs") {
        let Some(own) = rank(&module_of(file)) else {
            faults.push(format!("{file} is in no layer"));
            continue;
        };
        for (scope, tokens) in scopes(module_of(file), text) {
            let imports = paths(&tokens).into_iter();
            let imports = imports.filter_map(|path| from_the_root(&path, &scope, &modules));
            for origin in imports.flat_map(|path| origins(path, &exports, &modules)) {
                if rank(&origin).is_none_or(|rank| rank > own) {
                    faults.push(format!("{file} imports {}, which is above it", origin.join("::")));
                }
            }
        }
    }
    faults
}

fn module_of(file: &str) -> Segments<'_> {
    let segments = file.trim_end_matches(".rs").split('/');
    segments.filter(|&segment| segment != "mod" && segment != "lib").collect()
}

/// The paths that `lib.rs` re-exports.
fn exports(lib: &str) -> Vec<Segments<'_>> {
    scopes(Vec::new(), lib).get(&Vec::new()).map_or_else(Vec::new, |tokens| paths(tokens))
}

/// The tokens of a file's module, and of each module written inside it, where `super` means less.
fn scopes<'a>(mut scope: Segments<'a>, text: &'a str) -> BTreeMap<Segments<'a>, Vec<&'a str>> {
    let mut scopes = BTreeMap::<_, Vec<_>>::new();
    let mut indents = Vec::new();
    for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
        let indent = line.len() - line.trim_start().len();
        match tokens(line).as_slice() {
            [.., "mod", name, "{"] => {
                scope.push(name);
                indents.push(indent);
            }
            ["}"] if indents.last() == Some(&indent) => {
                scope.pop();
                indents.pop();
            }
            tokens => scopes.entry(scope.clone()).or_default().extend(tokens),
        }
    }
    scopes
}

/// Splits a line into words, `::`, and single marks.
fn tokens(line: &str) -> Vec<&str> {
    let mut rest = line;
    let next = || {
        rest = rest.trim_start();
        let length = match rest.find(|c| !is_in_word(c)).unwrap_or(rest.len()) {
            0 if rest.starts_with("::") => 2,
            0 => rest.chars().next()?.len_utf8(),
            word => word,
        };
        let token;
        (token, rest) = rest.split_at(length);
        Some(token)
    };
    iter::from_fn(next).collect()
}

fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Every path with a `::` in it. `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn paths<'a>(mut tokens: &[&'a str]) -> Vec<Segments<'a>> {
    let mut found = Vec::new();
    loop {
        match tokens {
            [word, "::", ..] if word.starts_with(is_in_word) => {
                tokens = read_tree(Vec::new(), tokens, &mut found);
            }
            [_, rest @ ..] => tokens = rest,
            [] => return found,
        }
    }
}

/// Adds the paths of the tree that `tokens` begins with, and returns what follows it.
fn read_tree<'a, 't>(
    mut prefix: Segments<'a>,
    tokens: &'t [&'a str],
    found: &mut Vec<Segments<'a>>,
) -> &'t [&'a str] {
    match tokens {
        ["{", inside @ ..] => {
            let mut rest = inside;
            loop {
                rest = match rest {
                    ["}", after @ ..] => return after,
                    [] => return rest,
                    [",", after @ ..] | ["as", _, after @ ..] => after,
                    _ => read_tree(prefix.clone(), rest, found),
                };
            }
        }
        [segment, "::", rest @ ..] => {
            prefix.push(segment);
            read_tree(prefix, rest, found)
        }
        [segment, rest @ ..] => {
            prefix.push(segment);
            found.push(prefix);
            rest
        }
        [] => tokens,
    }
}

/// A path written in `scope`, from the crate's root. `None` if it does not begin at a module.
fn from_the_root<'a>(
    path: &[&'a str],
    scope: &[&'a str],
    modules: &[Segments],
) -> Option<Segments<'a>> {
    let first = *path.first()?;
    let child = [scope, &[first]].concat();
    if !["crate", "super", "self"].contains(&first) && !modules.contains(&child) {
        return None;
    }
    let mut full = scope.to_vec();
    for &segment in path {
        match segment {
            "crate" => full.clear(),
            "super" => full.truncate(full.len().saturating_sub(1)),
            "self" => {}
            _ => full.push(segment),
        }
    }
    Some(full)
}

/// Where in this crate a path leads, once the re-exports of `lib.rs` are followed.
///
/// A module and a function may share a name, and then importing the name brings in both.
fn origins<'a>(
    path: Segments<'a>,
    exports: &[Segments<'a>],
    modules: &[Segments],
) -> Vec<Segments<'a>> {
    let begins_at_module = |path: &Segments| modules.iter().any(|m| m.first() == path.first());
    let export = exports.iter().find(|export| export.last() == path.first());
    let Some(export) = export else { return vec![path] };
    if path.len() > 1 && begins_at_module(&path) {
        return vec![path];
    }
    let export = export.iter().copied().skip_while(|&first| first == "crate" || first == "self");
    [export.collect(), path].into_iter().filter(begins_at_module).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYERS: &[&str] = &["low", "mid/inner", "mid", "mid/outer", "high"];
    const LIB: &str =
        "pub use high::{Top, low};\npub use low::Base;\npub use std::io::Error;\nfn helper() {}";

    /// The faults of a small crate in which one file has this text.
    fn faults_with(file: &str, text: &str) -> Vec<String> {
        let empty = ["low.rs", "mid/inner.rs", "mid/mod.rs", "mid/outer.rs", "high.rs"];
        let files = empty.map(|file| (file, "")).into_iter().chain([("lib.rs", LIB), (file, text)]);
        faults(LAYERS, &files.map(|(file, text)| (file.into(), text.into())).collect())
    }

    #[test]
    fn an_import_from_above_is_caught_however_it_is_written() {
        for (file, text) in [
            ("low.rs", "use crate::high::Top;"),
            ("low.rs", "    let top = crate::high::make(name);"),
            ("low.rs", "use crate::{\n    low::{Base as B, Other},\n    high::Top,\n};"),
            ("low.rs", "use super::high::Top;"),
            ("low.rs", "mod tests {\n    use super::super::high::Top;\n}"),
            ("low.rs", "mod tests {\n}\nuse super::high::Top;"),
            ("mid/inner.rs", "use super::super::high::Top;"),
            ("mid/inner.rs", "use super::helper;"),
            ("mid/inner.rs", "use super::outer::*;"),
            ("mid/mod.rs", "use outer::Thing;"),
        ] {
            assert_eq!(faults_with(file, text).len(), 1, "{file}: {text}");
        }
    }

    #[test]
    fn the_crate_root_hides_no_import() {
        for text in ["use crate::Top;", "crate::Top::new()", "use crate::helper;", "use crate::*;"]
        {
            assert_eq!(faults_with("low.rs", text).len(), 1, "{text}");
        }
    }

    #[test]
    fn a_function_is_not_taken_for_the_module_of_its_name() {
        let found = faults_with("mid/mod.rs", "use crate::low;");
        assert_eq!(found, ["mid/mod.rs imports high::low, which is above it"]);
    }

    #[test]
    fn an_import_from_below_passes() {
        for (file, text) in [
            ("mid/mod.rs", "use crate::{Base, Error, low::Other};\nuse inner::Thing;"),
            ("mid/outer.rs", "use super::{helper, inner::Thing};"),
            ("low.rs", "/// See [`crate::Top`].\nmod tests {\n    use super::*;\n}"),
        ] {
            assert_eq!(faults_with(file, text), [""; 0], "{file}: {text}");
        }
    }

    #[test]
    fn a_new_module_must_be_given_a_layer() {
        assert_eq!(faults_with("new.rs", ""), ["new.rs is in no layer"]);
    }

    #[test]
    fn a_layer_must_name_a_module() {
        assert_eq!(faults(&["gone"], &Sources::new()), ["the layer gone has no module"]);
    }
}
