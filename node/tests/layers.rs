//! The modules of this crate import one way only.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::path::{Path, PathBuf};

/// A module may import from those before it. `docs/architecture.md` says what each is for.
const LAYERS: &[&str] = &[
    "host",
    "tasks",
    "throttle",
    "batching",
    "batched_reads",
    "identity",
    "storage",
    "cluster",
    "net",
    "disk",
    "folder",
    "catalog",
    "recovery",
    "transfer",
    "outbox",
    "holder",
    "leader",
    "enrol",
    "control",
    "assemble",
    "api",
    "scripted_holders",
    "power_loss",
    "lib",
];

fn rank(module: &str) -> Option<usize> {
    LAYERS.iter().position(|&layer| layer == module)
}

/// What is wrong with the imports of the file at `path`, which is relative to `src`.
fn faults(path: &str, source: &str) -> Vec<String> {
    let module = path.split(['/', '.']).next().unwrap_or_default();
    let Some(own) = rank(module) else { return vec![format!("{module} is in no layer")] };
    let depth = path.split('/').count() - usize::from(path.ends_with("/mod.rs"));
    let to_the_root = "super::".repeat(depth);
    let mut faults = Vec::new();
    for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
        // Inside an inline module `super` means less, so only unindented lines can be judged.
        if line.trim_start_matches("pub ").starts_with(&format!("use {to_the_root}")) {
            faults.push(format!("{path} leaves its layer through `super`"));
        }
        for rest in line.split("crate::").skip(1) {
            let name = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next();
            let name = name.unwrap_or_default();
            // What is not a module is one of the public items that `api` provides.
            if rank(name).or(rank("api")) > Some(own) {
                faults.push(format!("{path} imports crate::{name}, which is above it"));
            }
        }
    }
    faults
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

#[test]
fn every_module_imports_only_from_the_layers_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let faults_of = |file: PathBuf| {
        let path = file.strip_prefix(&root).unwrap().to_str().unwrap();
        faults(path, &fs::read_to_string(&file).unwrap())
    };
    let found: Vec<_> = files_under(&root).into_iter().flat_map(faults_of).collect();
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn an_import_from_above_is_caught_however_it_is_written() {
    for (path, source) in [
        ("disk/mod.rs", "use crate::catalog::Catalogs;"),
        ("disk/open.rs", "    let error = crate::catalog::no_bucket(name);"),
        ("disk/open.rs", "use crate::{catalog::Catalogs, tasks::Tasks};"),
        ("disk/open.rs", "use crate::Client;"),
        ("disk/open.rs", "use super::super::catalog::Catalogs;"),
        ("disk/mod.rs", "use super::catalog::Catalogs;"),
        ("newcomer.rs", ""),
    ] {
        assert_eq!(faults(path, source).len(), 1, "{path}: {source}");
    }
}
