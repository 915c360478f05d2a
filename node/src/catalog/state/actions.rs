//! Applies the changes that are no command of release 0.1.

use strew_protocol::command::{Applied, Outcome, Rejection};
use strew_protocol::{Act, Action, WriteId};

use super::{Machine, Verdict};
use crate::storage::StoreResult;

impl Machine<'_> {
    pub(super) fn act(&mut self, Act { stamp, action, .. }: &Act) -> StoreResult<Outcome> {
        let epoch = self.totals.version.epoch();
        if stamp.epoch != epoch {
            return Ok(Err(Rejection::OtherEpoch(epoch)));
        }
        self.unless_over(stamp, |machine| {
            let now = Applied { version: machine.totals.version.next(), time_ms: machine.time_ms };
            let verdict = machine.run_action(action, stamp.write, now)?;
            Ok(machine.conclude(verdict, now))
        })
    }

    fn run_action(&mut self, action: &Action, write: WriteId, now: Applied) -> Verdict {
        match action {
            Action::Erase { name, version, bypass_governance } => {
                self.erase(name, *version, *bypass_governance, now.version)
            }
            Action::MarkDeleted { name } => self.mark_deleted(name, now.version),
            Action::SetLock { name, version, lock, bypass_governance } => {
                self.set_lock(name, *version, *lock, *bypass_governance, now.version)
            }
            Action::SetLegalHold { name, version, is_on } => {
                self.set_legal_hold(name, *version, *is_on, now.version)
            }
            Action::SetVersioning { bucket, change, seen } => {
                self.set_versioning(bucket, *change, *seen, now)
            }
            Action::AppendOnly(change) => self.change_registry(change, Some(write), true, now),
            Action::Appoint(appointment) => self.appoint(appointment, now.version),
            Action::Rotate(rotation) => self.rotate(rotation, now.version),
            Action::ReplaceKey { name, access_key } => self.replace_key(name, access_key, now),
            Action::ChangeSetting { bucket, change } => {
                self.change_setting(bucket, change, now.version)
            }
            // The level keeps such an entry from this release. To skip it would be to diverge.
            _ => Err(std::io::Error::other("the log has an action of a later release").into()),
        }
    }
}
