//! `-r`, and what `get` does to local files.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::support::{Fleet, MIB, files_in, flip, noise};

/// Each path's bytes, if it is a file, and whether its owner may run it.
fn contents(root: &Path) -> BTreeMap<PathBuf, (Option<blake3::Hash>, bool)> {
    let describe = |entry: walkdir::DirEntry| {
        let hash = fs::read(entry.path()).ok().map(|bytes| blake3::hash(&bytes));
        (
            entry.path().strip_prefix(root).unwrap().to_owned(),
            (hash, entry.metadata().unwrap().permissions().mode() & 0o100 != 0),
        )
    };
    walkdir::WalkDir::new(root).into_iter().map(Result::unwrap).map(describe).collect()
}

#[tokio::test]
async fn a_folder_comes_out_identical() {
    let fleet = Fleet::of(3).await;
    let source = fleet.path("in");
    fs::create_dir_all(source.join("deep/er/empty")).unwrap();
    // More than one page of a listing.
    for number in 0..1100 {
        fs::write(source.join(format!("deep/file {number} é")), noise(number, number as u64))
            .unwrap();
    }
    fs::write(source.join("tool"), noise(3 * MIB, 0)).unwrap();
    fs::set_permissions(source.join("tool"), fs::Permissions::from_mode(0o755)).unwrap();

    assert_eq!(fleet.strew(0, "put -r in data/tree --json").await.json()["objects"], 1102);
    fleet.strew(0, "put in/tool data/tree-sibling").await.ok();
    fleet.strew(1, "get -r data/tree out").await.ok();
    assert_eq!(contents(&fleet.path("out")), contents(&source));

    assert_eq!(fleet.strew(2, "rm -r data/tree --json").await.json()["objects"], 1102);
    assert_eq!(fleet.strew(2, "ls data --json").await.each("key"), ["tree-sibling"]);
}

#[tokio::test]
async fn get_r_never_writes_outside_its_folder() {
    let fleet = Fleet::of(1).await;
    let (inside, outside) = (fleet.path("area/inside"), fleet.path("area/outside"));
    fs::create_dir_all(&inside).unwrap();
    fs::create_dir_all(&outside).unwrap();
    symlink(&outside, inside.join("door")).unwrap();
    symlink(outside.join("target"), inside.join("link")).unwrap();
    let absolute = outside.join("absolute");
    let data = fleet.data(0).await;
    for key in [
        "../outside/up",
        "a/../../outside/round",
        absolute.to_str().unwrap(),
        "door/through",
        "nul\0",
        "link",
        "fine",
    ] {
        data.put(key, "bytes").await.unwrap();
    }

    fleet
        .strew(0, "get -r data area/inside")
        .await
        .fails(6, &["../outside/up", "door/through", "5 objects failed"]);
    assert_eq!(files_in(&outside), Vec::<PathBuf>::new());
    assert_eq!(files_in(&fleet.path("area")).len(), 2);
    assert_eq!(fs::read(inside.join("fine")).unwrap(), b"bytes");
}

#[tokio::test]
async fn a_failed_get_leaves_no_partial_file_and_keeps_the_old_one() {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", noise(4 * MIB, 0)).await.unwrap();
    flip(&files_in(&fleet.peers[0].folder.join("groups"))[0], 3 << 20);
    fs::create_dir(fleet.path("out")).unwrap();
    fs::write(fleet.path("out/old"), "precious").unwrap();

    for name in ["new", "old"] {
        fleet
            .strew(0, &format!("get data/x out/{name} --timeout 1s"))
            .await
            .fails(5, &["do not match their hash"]);
    }
    assert_eq!(files_in(&fleet.path("out")), [fleet.path("out/old")]);
    assert_eq!(fs::read(fleet.path("out/old")).unwrap(), b"precious");
}
