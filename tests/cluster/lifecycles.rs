//! Lifecycles on real peers.

use futures::TryStreamExt;
use strew_netsim::eventually;
use strew_node::{Attributes, Bucket, KeepVersions, LifecycleRule, SettingChange};

use crate::devices::{DAY, DAY_S};
use crate::support::{Fleet, PATIENCE, until_keys};

fn rule(prefix: &str, describe: impl FnOnce(&mut LifecycleRule)) -> LifecycleRule {
    let mut rule = LifecycleRule::default();
    rule.prefix = prefix.into();
    describe(&mut rule);
    rule
}

async fn count_versions(bucket: &Bucket, prefix: &str) -> usize {
    bucket.versions(prefix).try_collect::<Vec<_>>().await.unwrap().len()
}

#[tokio::test]
async fn objects_old_versions_and_uploads_expire_by_their_rules_and_by_no_wall_clock() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    let data = fleet.data(0).await;
    data.create().keep_versions(KeepVersions::Forever).await.unwrap();
    let rules = vec![
        rule("", |it| {
            let long = Some(90 * DAY.as_millis() as u64);
            (it.objects_ms, it.old_versions_ms, it.uploads_ms) = (long, long, long);
        }),
        rule("brief/", |it| (it.old_versions_ms, it.uploads_ms) = (Some(500), Some(500))),
        rule("brief/", |it| {
            (it.objects_ms, it.tags) = (Some(500), [("state".into(), "done".into())].into())
        }),
    ];
    data.change_setting(SettingChange::Lifecycle(rules)).await.unwrap();
    for key in ["kept", "kept", "brief/untagged"] {
        data.put(key, "").await.unwrap();
    }
    let kept_upload = data.put("kept", "").in_pieces(999 * DAY).await.unwrap();

    fleet.cut_power(|_| machines.iter().for_each(|it| it.set_clock(400 * DAY_S).unwrap())).await;
    fleet.settle().await.unwrap();
    data.put("brief/tagged", "").attribute(Attributes::TAGS, "state=done").await.unwrap();
    data.put("brief/film", "").in_pieces(DAY).await.unwrap();
    until_keys(&data, &["brief/untagged", "kept"]).await;
    let is_tidy = || async {
        let uploads: Vec<_> = data.uploads("", None).await.ok()?.iter().map(|it| it.id).collect();
        (uploads == [kept_upload.id] && count_versions(&data, "brief/").await == 1).then_some(())
    };
    eventually("the old version and the upload have gone", PATIENCE, is_tidy).await.unwrap();
    assert_eq!(count_versions(&data, "kept").await, 2);

    let member = fleet.admit("", &[]).await;
    let hasty = SettingChange::Lifecycle(vec![rule("", |it| it.objects_ms = Some(1))]);
    assert!(fleet.data(member).await.change_setting(hasty).await.unwrap_err().is_denied());
}
