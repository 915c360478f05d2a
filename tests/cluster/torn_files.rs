//! The small files of a data folder, after a disk has torn or lost them.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Fleet, assert_reads, refused_start};

const OPTIONS: &[&str] = &["--capacity=7MB", "--role=terminal", "--domain=barn"];
const DAMAGE: [fn(&Path); 4] = [
    |path| fs::write(path, "").unwrap(),
    |path| fs::write(path, &fs::read(path).unwrap()[..4]).unwrap(),
    |path| fs::write(path, [0; 8]).unwrap(),
    |path| fs::remove_file(path).unwrap(),
];

/// One peer, stopped, that was given [`OPTIONS`] once and will not be again.
async fn stopped_peer() -> Fleet {
    let mut fleet = Fleet::with(&[OPTIONS]).await;
    fleet.data(0).await.put("x", "kept").await.unwrap();
    fleet.peers[0].stop().await.unwrap();
    fleet.peers[0].options.retain(|option| option.starts_with("--listen"));
    fleet
}

/// What the peer says of itself in this run, since the registry may still have an earlier run's word.
async fn capacity(fleet: &Fleet) -> Value {
    fleet
        .until("its capacity is known", |status| status.peers[0].capacity_bytes > 0)
        .await
        .unwrap();
    fleet.strew(0, "--json status").await.json()["peers"][0]["capacity_bytes"].clone()
}

/// As in a folder that only release 0.1 has run on.
fn remove_the_copy(fleet: &Fleet) {
    drop(fs::remove_file(fleet.peers[0].folder.join("settings.copy")));
}

#[tokio::test]
async fn the_options_come_back_after_their_file_is_damaged() {
    let mut fleet = stopped_peer().await;
    for damage in DAMAGE {
        damage(&fleet.peers[0].folder.join("settings"));
        fleet.peers[0].start().await.unwrap();
        assert_eq!(capacity(&fleet).await, json!(7_000_000));
        fleet.peers[0].stop().await.unwrap();
    }
}

#[tokio::test]
async fn a_peer_whose_options_are_lost_refuses_to_start() {
    let mut fleet = stopped_peer().await;
    remove_the_copy(&fleet);
    let settings = fleet.peers[0].folder.join("settings");
    let whole = fs::read(&settings).unwrap();
    for damage in DAMAGE {
        fs::write(&settings, &whole).unwrap();
        damage(&settings);
        assert!(fleet.peers[0].start().await.is_err(), "it runs with other options");
        refused_start(&mut fleet.peers[0], &[]).await.fails(1, &["settings", "--reset-settings"]);
    }
}

#[tokio::test]
async fn lost_options_can_be_given_anew() {
    let mut fleet = stopped_peer().await;
    remove_the_copy(&fleet);
    fs::write(fleet.peers[0].folder.join("settings"), "").unwrap();
    fleet.peers[0].start_with(&["--reset-settings", "--capacity=9MB"]).unwrap();
    fleet.peers[0].ready().await.unwrap();
    fleet.peers[0].stop().await.unwrap();

    fleet.peers[0].start().await.unwrap();
    assert_eq!(capacity(&fleet).await, json!(9_000_000));
    fleet.data(0).await.put("y", "written").await.unwrap();
}

#[tokio::test]
async fn a_copy_that_could_not_be_kept_up_does_not_bring_older_options_back() {
    let mut fleet = stopped_peer().await;
    let folder = fleet.peers[0].folder.clone();
    // A folder in the way of its draft makes the copy fail, as a full disk would.
    fs::create_dir(folder.join("settings.copy.new")).unwrap();
    fleet.peers[0].start_with(&["--capacity=9MB"]).unwrap();
    fleet.peers[0].ready().await.unwrap();
    fleet.peers[0].stop().await.unwrap();

    fs::write(folder.join("settings"), "").unwrap();
    assert!(fleet.peers[0].start().await.is_err(), "it runs with other options");
}

#[tokio::test]
async fn a_peer_that_cannot_save_its_options_still_serves() {
    let mut fleet = stopped_peer().await;
    fs::create_dir(fleet.peers[0].folder.join("settings.new")).unwrap();
    fleet.peers[0].start().await.unwrap();
    assert_reads(&fleet.data(0).await, "x", b"kept").await;
}

#[tokio::test]
async fn no_peer_is_made_whose_options_cannot_be_saved() {
    let fleet = Fleet::empty();
    let mut peer = fleet.prepare("p0", OPTIONS);
    fs::create_dir_all(peer.folder.join("settings.new")).unwrap();
    peer.start_with(&["--init"]).unwrap();
    assert!(peer.ready().await.is_err(), "it would forget its options");
    assert!(!peer.folder.join("identity").exists());
}

#[tokio::test]
async fn a_damaged_format_file_is_written_again() {
    let mut fleet = stopped_peer().await;
    let format = fleet.peers[0].folder.join("format");
    let whole = fs::read(&format).unwrap();
    for damage in DAMAGE {
        damage(&format);
        fleet.peers[0].start().await.unwrap();
        assert_eq!(fs::read(&format).unwrap(), whole);
        fleet.peers[0].stop().await.unwrap();
    }
}

#[tokio::test]
async fn a_damaged_format_file_that_nothing_vouches_for_names_its_way_out() {
    let mut fleet = stopped_peer().await;
    remove_the_copy(&fleet);
    for file in ["format", "settings"] {
        fs::write(fleet.peers[0].folder.join(file), "").unwrap();
    }
    refused_start(&mut fleet.peers[0], &[]).await.fails(1, &["format is damaged", "delete"]);
}

#[tokio::test]
async fn a_damaged_identity_names_its_way_out() {
    let mut fleet = stopped_peer().await;
    let identity = fleet.peers[0].folder.join("identity");
    let whole = fs::read(&identity).unwrap();
    for damage in DAMAGE {
        fs::write(&identity, &whole).unwrap();
        damage(&identity);
        refused_start(&mut fleet.peers[0], &["--init"])
            .await
            .fails(1, &["restore", "strew remove"]);
    }
}

#[tokio::test]
async fn a_peer_whose_list_of_members_is_damaged_learns_it_again() {
    let mut fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "kept").await.unwrap();
    fleet.admit("--no-manage", &[]).await;
    for peer in [1, 0] {
        fleet.peers[peer].stop().await.unwrap();
        for file in ["cluster", "cluster.copy"] {
            fs::write(fleet.peers[peer].folder.join(file), "").unwrap();
        }
        fleet.peers[peer].start().await.unwrap();
        assert_reads(&fleet.data(peer).await, "x", b"kept").await;
    }
}

#[tokio::test]
async fn an_emptied_dashboard_token_is_made_anew() {
    let mut fleet = stopped_peer().await;
    let token = fleet.peers[0].folder.join("dashboard-token");
    fs::write(&token, "").unwrap();
    fleet.peers[0].options.push("--http=127.0.0.1:0".into());
    fleet.peers[0].start().await.unwrap();
    let url = fleet.client().await.unwrap().status().await.unwrap().dashboard.unwrap();
    let is_saved = |text: String| !text.is_empty() && url.ends_with(text.trim());
    crate::support::until("it is saved", || fs::read_to_string(&token).is_ok_and(is_saved)).await;
}

#[tokio::test]
async fn a_dashboard_token_that_is_cut_short_names_its_file() {
    let mut fleet = stopped_peer().await;
    fs::write(fleet.peers[0].folder.join("dashboard-token"), "0f3a").unwrap();
    let refusal = refused_start(&mut fleet.peers[0], &["--http=127.0.0.1:0"]).await;
    refusal.fails(2, &["dashboard-token", "delete"]);
}

#[tokio::test]
async fn an_empty_file_of_options_is_warned_of() {
    let mut fleet = stopped_peer().await;
    fs::write(fleet.peers[0].folder.join("strew.toml"), "").unwrap();
    fleet.peers[0].start().await.unwrap();
    assert!(fleet.peers[0].log_text().contains("strew.toml is empty"));
}

#[tokio::test]
async fn a_file_of_options_that_leads_nowhere_is_not_passed_over() {
    let mut fleet = stopped_peer().await;
    let link = fleet.peers[0].folder.join("strew.toml");
    std::os::unix::fs::symlink(fleet.path("unmounted/strew.toml"), link).unwrap();
    let error = fleet.peers[0].start().await.unwrap_err();
    assert!(format!("{error:#}").contains("strew.toml"), "{error:#}");
}

#[tokio::test]
async fn a_reimaged_peer_is_told_how_to_get_its_name_back() {
    let mut fleet = Fleet::of(1).await;
    fleet.admit("--no-manage", &[]).await;
    let invite = fleet.strew(0, "invite").await.text();
    let join = ["--join", invite.trim()];
    fleet.peers[1].kill();
    fs::remove_dir_all(&fleet.peers[1].folder).unwrap();
    refused_start(&mut fleet.peers[1], &join).await.fails(6, &["`strew remove p1`"]);

    fleet.strew(0, "remove p1").await.ok();
    fleet.peers[1].start_with(&join).unwrap();
    fleet.peers[1].ready().await.unwrap();
}
