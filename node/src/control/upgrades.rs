//! Holds a feature back until every peer that must know of it does.

use strew_protocol::{Error, Level, Name, Release, Result};

use super::Operations;
use super::health::list;
use crate::tasks::Deadline;

const RETRY_PAUSE: std::time::Duration = std::time::Duration::from_millis(250);

impl Operations {
    /// Refuses while a member is known to run an older release, or one of `zones` is not at the level.
    /// A member that is away may run one, and is then kept out until it has been upgraded.
    pub(super) async fn check_upgraded(
        &self,
        what: &str,
        zones: &[&Name],
        deadline: Deadline,
    ) -> Result<()> {
        let needs = |whom: String| {
            Error::refused(format!("{what} needs {whom} to run release {}", Release::CURRENT))
        };
        loop {
            let (status, details) = self.survey(deadline.left() / 2).await;
            let is_old = |id: &String| {
                details.peers.get(id).is_some_and(|it| it.level < Some(Level::VERSIONS))
            };
            let old: Vec<_> =
                status.peers.iter().filter(|it| is_old(&it.id)).map(|it| &it.name).collect();
            if !old.is_empty() {
                return Err(needs("every peer".into())
                    .note(format!("upgrade or remove {}", list(old.into_iter()))));
            }
            // A zone that does not answer will say so itself, when it is asked to act.
            let health = zones.iter().filter_map(|&zone| Some((zone, details.zones.get(zone)?)));
            let mut behind =
                health.filter(|(_, it)| it.level.is_some_and(|level| level < Level::VERSIONS));
            let Some((zone, health)) = behind.next() else { return Ok(()) };
            // A catalog that is new, or has just been upgraded, raises its level within moments.
            if deadline.left() < 4 * RETRY_PAUSE {
                let names = list(health.held_back_by.iter());
                return Err(needs(format!("every manager of zone {zone}"))
                    .note(format!("upgrade or bring back {names}")));
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}
