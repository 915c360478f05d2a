//! What a recovery decides in a bucket that keeps versions.

use strew_protocol::log::Amendment;
use strew_protocol::{Level, Replaced, Safeguards, Versioning};

use super::*;

impl Ruins {
    fn with_versions() -> Self {
        let (ruins, mut safeguards) = (Self::new(), Safeguards::default());
        safeguards.changed = Version(1);
        safeguards.versioning.insert(name("x").bucket, Versioning::default());
        let amendments =
            [Amendment::RaiseLevel(Level::VERSIONS), Amendment::Safeguards(Box::new(safeguards))];
        let applying = ruins.0.write_blocking(Durability::Later, |transaction| {
            let mut machine = Machine::new(transaction.rows(STATE)?)?;
            let batch = Batch { time_ms: 0, tick: Default::default(), proposals: Vec::new() };
            machine.apply_amended(&batch, &amendments)?;
            machine.finish(&Progress::default())
        });
        applying.unwrap();
        ruins
    }

    fn held_as(&self, name: ObjectName, Manifest { header, mut parts }: Manifest) {
        let (id, part) = (parts[0].groups[0].id, parts.remove(0));
        let label = Label { name, header, index: 0, part, epoch: Epoch(0) };
        let held = Held { id, label, retired: false, settled: true };
        let noting = self.0.write_blocking(Durability::Later, |transaction| {
            note_held(&mut transaction.rows(EVIDENCE)?, HOLDER, &held)
        });
        noting.unwrap();
    }

    /// The holder knows that this version of `x` was deleted by the marker 99.
    fn held_deleted(&self, mut old: Manifest) {
        let (id, mut facts) = (old.header.version, old.header.facts());
        (facts.id, facts.is_null) = (Some(id), false);
        facts.replaced = Some(Replaced::new(name("x").key, 5, 0, Some(Version(99))));
        facts.write_to(&mut old.header.attributes);
        old.header.meta_version = Version(99);
        self.held_as(name("x").archived(id), old);
    }

    /// The id of each version, and whether it is a delete marker. None may be current.
    fn history(&self) -> Vec<(u64, bool)> {
        let list = strew_protocol::calls::versions::ListVersions::new(name("x").bucket, "".into());
        let page = state::list_versions(&self.0.snapshot(STATE).unwrap(), &list, 0).unwrap();
        assert!(page.versions.iter().all(|info| info.delete_marker || !info.latest));
        page.versions.iter().map(|info| (info.version.0, info.delete_marker)).collect()
    }
}

#[test]
fn a_deleted_key_stays_deleted_though_a_holder_takes_an_old_version_for_current() {
    let ruins = Ruins::with_versions();
    ruins.held("x", manifest(1, 50), 1, true);
    ruins.held_deleted(manifest(2, 60));
    assert_eq!(ruins.recover(1), []);
    assert_eq!(ruins.history(), [(99, true), (60, false), (50, false)]);
    assert!(ruins.released().is_empty());
}

#[test]
fn a_delete_that_the_copy_missed_gets_its_marker() {
    let ruins = Ruins::with_versions();
    ruins.applied(batch(1, 0, put("x", 1)));
    let listed = state::manifest(&ruins.0.snapshot(STATE).unwrap(), &name("x")).unwrap().unwrap();
    let id = listed.header.version.0;
    ruins.held_deleted(listed);
    assert_eq!(ruins.recover(1), []);
    assert_eq!(ruins.history(), [(99, true), (id, false)]);
}

#[test]
fn an_old_version_keeps_a_group_that_a_holder_still_calls_a_piece() {
    let ruins = Ruins::with_versions();
    let piece = UploadName { object: name("x"), id: UploadId(7) }.piece(1);
    ruins.held_as(piece, manifest(1, 50));
    let mut whole = manifest(2, 60);
    whole.parts[0].groups.extend(manifest(1, 0).parts.remove(0).groups);
    ruins.held_deleted(whole);
    assert_eq!(ruins.recover(1), []);
    assert_eq!(ruins.history(), [(99, true), (60, false)]);
}

#[test]
fn after_a_fork_no_write_becomes_an_old_version_that_could_expire() {
    let ruins = Ruins::with_versions();
    ruins.held("x", manifest(1, 50), 1, true);
    ruins.held("x", manifest(2, 60), 2, true);
    let kinds: Vec<_> = ruins.recover_after(1, true).into_iter().map(|(kind, _)| kind).collect();
    assert_eq!(kinds, [DoubtKind::Unconfirmed]);
}

#[test]
fn a_writer_cannot_add_groups_to_its_write_once_that_is_committed() {
    let ruins = Ruins::new();
    ruins.held("x", manifest(1, 50), 1, true);
    let mut forged = manifest(1, 0);
    forged.parts[0].groups[0].id.1 = 9;
    ruins.held_as(name("x"), forged);
    ruins.recover(1);
    assert_eq!(ruins.groups("x"), [group(1)]);
}
