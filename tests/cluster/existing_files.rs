//! What `get` keeps of a file that it writes over.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::support::{Fleet, MIB, files_in, has_root, noise};

const BOTH_FORMS: [&str; 2] = ["get data/x out/x", "get -r data out"];

/// A fleet that has the object `data/x`, and the path of a file `out/x` with other bytes.
async fn fleet_and_file() -> (Fleet, PathBuf) {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "new").await.unwrap();
    let file = fleet.path("out/x");
    fs::create_dir(fleet.path("out")).unwrap();
    fs::write(&file, "the old bytes").unwrap();
    (fleet, file)
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> String {
    format!("{:o}", path.metadata().unwrap().mode() & 0o7777)
}

#[tokio::test]
async fn a_file_keeps_its_mode() {
    let (fleet, file) = fleet_and_file().await;
    for get in BOTH_FORMS {
        for kept in [0o600, 0o666, 0o440, 0o775] {
            set_mode(&file, kept);
            fleet.strew(0, get).await.ok();
            assert_eq!(mode(&file), format!("{kept:o}"), "{get}");
        }
    }
    assert_eq!(fs::read(file).unwrap(), b"new");
}

#[tokio::test]
async fn a_file_keeps_its_owner() {
    if !has_root("a_file_keeps_its_owner") {
        return;
    }
    let (fleet, file) = fleet_and_file().await;
    for get in BOTH_FORMS {
        chown(&file, Some(1234), Some(5678)).unwrap();
        fleet.strew(0, get).await.ok();
        let metadata = file.metadata().unwrap();
        assert_eq!((metadata.uid(), metadata.gid()), (1234, 5678), "{get}");
    }
}

#[tokio::test]
async fn a_file_keeps_its_access_list() {
    const NAME: &str = "system.posix_acl_access";
    // The owner and user 1234 may read. The mode shows the mask, as if the group could too.
    let entries = [(1, 6, !0), (2, 4, 1234), (4, 0, !0), (16, 4, !0), (32, 0, !0)];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    let list = [2_u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat();
    let (fleet, file) = fleet_and_file().await;
    if setxattr(&file, NAME, &list, XattrFlags::empty()).is_err() {
        // Not even root can give a file system access lists, so this is never a failure.
        return eprintln!("the temporary folder has no access lists");
    }
    fleet.strew(0, "get data/x out/x").await.ok();
    let mut kept = vec![0; list.len()];
    getxattr(&file, NAME, &mut kept[..]).unwrap();
    assert_eq!(kept, list);
}

#[tokio::test]
async fn a_named_symbolic_link_is_written_through() {
    let (fleet, file) = fleet_and_file().await;
    set_mode(&file, 0o660);
    symlink(&file, fleet.path("link")).unwrap();
    fleet.strew(0, "get data/x link").await.ok();
    assert!(fleet.path("link").is_symlink());
    assert_eq!((fs::read(&file).unwrap(), mode(&file)), (b"new".into(), "660".into()));
}

#[tokio::test]
async fn a_named_file_stays_one_with_its_hard_links() {
    let (fleet, file) = fleet_and_file().await;
    fs::hard_link(&file, fleet.path("twin")).unwrap();
    fleet.strew(0, "get data/x out/x").await.ok();
    assert_eq!(fs::read(fleet.path("twin")).unwrap(), b"new");
    assert_eq!(files_in(&fleet.path("out")), [file]);
}

#[tokio::test]
async fn get_r_leaves_a_hard_link_outside_its_folder_alone() {
    let (fleet, file) = fleet_and_file().await;
    fs::hard_link(&file, fleet.path("snapshot")).unwrap();
    fleet.strew(0, "get -r data out").await.ok();
    assert_eq!(fs::read(file).unwrap(), b"new");
    assert_eq!(fs::read(fleet.path("snapshot")).unwrap(), b"the old bytes");
}

#[tokio::test]
async fn the_draft_of_a_private_file_is_private() {
    let (fleet, file) = fleet_and_file().await;
    fleet.data(0).await.put("x", noise(2 * MIB, 0)).await.unwrap();
    set_mode(&file, 0o600);
    // A limit on the size of files kills the command partway, which leaves its draft to be looked at.
    let script = r#"umask 0; ulimit -c 0; ulimit -f 64; exec "$0" --dir p0 get -r data out"#;
    let mut command = std::process::Command::new("sh");
    command.args(["-c", script, crate::support::STREW]).current_dir(fleet.path(""));
    assert_eq!(crate::support::run(&mut command, &[]).await.code, None);
    let modes: Vec<_> = files_in(&fleet.path("out")).iter().map(|path| mode(path)).collect();
    assert_eq!(modes, ["600", "600"]);
}
