//! A put stores one version of a file, or nothing.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use rustix::process::Signal;
use strew_node::{Ack, Body, Bucket, EncryptionKey, ErrorKind};

use crate::support::{Fleet, MIB, Ran, assert_reads, files_in, noise, until};

const SIZE: usize = 6 * MIB;

fn open(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn cut(path: &Path) {
    open(path).set_len(MIB as u64).unwrap();
}

fn grow(path: &Path) {
    open(path).write_all_at(b"more", SIZE as u64).unwrap();
}

fn rewrite(path: &Path) {
    for offset in [0, SIZE - 3] {
        open(path).write_all_at(b"new", offset as u64).unwrap();
    }
}

fn rewrite_and_set_the_time_back(path: &Path) {
    let modified = path.metadata().unwrap().modified().unwrap();
    rewrite(path);
    open(path).set_modified(modified).unwrap();
}

fn replace(path: &Path) {
    let draft = path.with_extension("new");
    fs::write(&draft, noise(SIZE, 1)).unwrap();
    fs::rename(draft, path).unwrap();
}

/// The body of a file that meets with `change` once its first bytes have been read.
async fn changing(path: &Path, change: fn(&Path)) -> Body {
    fs::write(path, noise(SIZE, 0)).unwrap();
    let mut unchanged = Some(path.to_owned());
    let body = Body::from_file(path).await.unwrap();
    body.inspect(move |_| unchanged.take().iter().for_each(|path| change(path)))
}

async fn assert_absent(bucket: &Bucket, key: &str) {
    assert_eq!(bucket.stat(key).await.unwrap_err().kind(), ErrorKind::NotFound);
}

async fn assert_nothing_is_stored_after(change: fn(&Path)) {
    let fleet = Fleet::of(1).await;
    let plain = fleet.data(0).await;
    let encrypted = plain.encrypted(EncryptionKey::generate());
    for (bucket, ack) in [(&plain, Ack::Target), (&plain, Ack::Local), (&encrypted, Ack::Target)] {
        let body = changing(&fleet.path("live"), change).await;
        let error = bucket.put("x", body).ack(ack).await.map(|info| info.size).unwrap_err();
        assert!(error.to_string().contains("while it was being read"), "{error}");
        assert_absent(bucket, "x").await;
    }
}

#[tokio::test]
async fn a_file_that_is_cut_is_not_stored() {
    assert_nothing_is_stored_after(cut).await;
}

#[tokio::test]
async fn a_file_that_grows_is_not_stored() {
    assert_nothing_is_stored_after(grow).await;
}

#[tokio::test]
async fn a_file_that_is_rewritten_is_not_stored() {
    assert_nothing_is_stored_after(rewrite).await;
}

#[tokio::test]
async fn a_file_that_is_rewritten_under_its_old_time_is_not_stored() {
    assert_nothing_is_stored_after(rewrite_and_set_the_time_back).await;
}

#[tokio::test]
async fn a_file_that_is_replaced_is_not_stored() {
    assert_nothing_is_stored_after(replace).await;
}

#[tokio::test]
async fn a_file_that_is_only_unlinked_is_stored_whole() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    let body = changing(&fleet.path("live"), |path| fs::remove_file(path).unwrap()).await;
    data.put("x", body).await.unwrap();
    assert_reads(&data, "x", &noise(SIZE, 0)).await;
}

#[tokio::test]
async fn a_file_that_the_kernel_makes_up_is_stored_whatever_size_it_claims() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    for path in ["/proc/version", "/sys/devices/system/cpu/online"] {
        data.put("x", Body::from_file(path).await.unwrap()).await.unwrap();
        assert_reads(&data, "x", &fs::read(path).unwrap()).await;
    }
}

#[tokio::test]
async fn a_stream_of_another_size_than_stated_is_not_stored() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    for stated in [0, 4, 6] {
        let body = Body::from_reader(&b"12345"[..]).with_exact_size(stated);
        let error = data.put("x", body).await.map(|info| info.size).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
        assert_absent(&data, "x").await;
    }
}

#[tokio::test]
async fn a_size_that_is_only_expected_may_be_wrong() {
    let fleet = Fleet::of(1).await;
    let body = Body::from_reader(&b"12345"[..]).with_size(4);
    assert_eq!(fleet.data(0).await.put("x", body).await.unwrap().size, 5);
}

/// Whether a process has read some of a file that it has open.
fn has_begun_to_read(process: u32, file: &Path) -> bool {
    files_in(Path::new(&format!("/proc/{process}/fd"))).iter().any(|link| {
        let state = fs::read_to_string(link.to_string_lossy().replace("/fd/", "/fdinfo/"));
        fs::read_link(link).is_ok_and(|target| target == file)
            && state.is_ok_and(|state| !state.starts_with("pos:\t0\n"))
    })
}

/// Runs a put of `in/live`, which is its standard input too, and rewrites that while the peer is held.
async fn put_during_a_rewrite(fleet: &Fleet, arguments: &str) -> Ran {
    fs::create_dir_all(fleet.path("in")).unwrap();
    let live = fleet.path("in").canonicalize().unwrap().join("live");
    fs::write(&live, noise(SIZE, 0)).unwrap();
    let mut command = tokio::process::Command::from(fleet.peers[0].command());
    command.current_dir(fleet.path("")).args(arguments.split(' ')).kill_on_drop(true);
    command.stdin(File::open(&live).unwrap()).stdout(Stdio::piped()).stderr(Stdio::piped());

    fleet.peers[0].signal(Signal::STOP).unwrap();
    let put = command.spawn().unwrap();
    until("the put has begun", || has_begun_to_read(put.id().unwrap(), &live)).await;
    rewrite(&live);
    fleet.peers[0].signal(Signal::CONT).unwrap();

    let output = put.wait_with_output().await.unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into();
    Ran { code: output.status.code(), stdout: output.stdout, stderr }
}

#[tokio::test]
async fn every_form_of_the_put_command_fails_on_a_file_that_changes() {
    let fleet = Fleet::of(1).await;
    for arguments in ["put - data/live", "put in/live data/live", "put -r in data"] {
        put_during_a_rewrite(&fleet, arguments).await.fails(1, &["while it was being read"]);
        assert_absent(&fleet.data(0).await, "live").await;
    }
}

#[tokio::test]
async fn a_file_on_standard_input_is_stored_from_where_it_stands() {
    let fleet = Fleet::of(1).await;
    fs::write(fleet.path("file"), "head,rest").unwrap();
    let mut file = File::open(fleet.path("file")).unwrap();
    file.seek(SeekFrom::Start(5)).unwrap();
    let mut command = tokio::process::Command::from(fleet.peers[0].command());
    assert!(command.args(["put", "-", "data/x"]).stdin(file).status().await.unwrap().success());
    assert_reads(&fleet.data(0).await, "x", b"rest").await;
}
