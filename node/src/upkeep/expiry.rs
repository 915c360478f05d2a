//! The leader has the catalog delete what is past its TTL.

use std::time::Duration;

use strew_protocol::command::Command;

use crate::catalog::Manager;
use crate::catalog::state::{self, DUE, TOTALS, UPLOADS};
use crate::membership::{Liveness, Roster};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// With no clocks that agree, the time since the last entry is lost at a restart. This bounds it.
const NOTE_TIME_EVERY_MS: u64 = 60_000;

/// Runs on the leader. The catalog itself decides what is due, so this only says when to look.
pub async fn expire_objects(manager: &Manager, roster: &Roster, liveness: &Liveness) {
    let mut rests = true;
    loop {
        if rests {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        let registry = roster.registry();
        let own =
            registry.buckets.iter().filter(|(_, record)| record.authority() == Some(roster.zone()));
        let ttls: Vec<_> =
            own.filter_map(|(name, record)| Some((name.clone(), record.rules.ttl_ms?))).collect();
        let (tick, time_ms) = manager.tick(liveness);
        let looking = manager.read(move |rows| {
            let clock = rows.get(&TOTALS, &())?.unwrap_or_default().clock;
            let age_ms = clock.at(tick, time_ms).age_ms;
            let is_due = !state::expired(rows, &ttls, age_ms)?.is_empty()
                || state::expired_upload(rows, age_ms)?.is_some();
            let counts = !ttls.is_empty()
                || rows.keys(DUE.all(), None)?.next().is_some()
                || rows.keys(UPLOADS.all(), None)?.next().is_some();
            let is_at_risk = !(tick.agreed && clock.last.agreed)
                && tick.ms >= clock.last.ms + NOTE_TIME_EVERY_MS;
            let is_behind = counts && (tick.watch != clock.last.watch || is_at_risk);
            Ok((is_due || is_behind).then_some(Command::Expire { ttls }))
        });
        rests = match looking.await {
            Ok(Some(command)) => manager.decree(command).await.is_err(),
            _ => true,
        };
    }
}
