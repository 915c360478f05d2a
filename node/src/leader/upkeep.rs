//! The leader has the catalog finish counting its buckets, and bring ring buffers down to their quotas.

use std::time::Duration;

use strew_protocol::log::Amendment;

use crate::catalog::Manager;
use crate::catalog::state::{UPKEEP, has_upkeep};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Between two steps, so that a census of a large bucket leaves the log to users most of the time.
const PAUSE: Duration = Duration::from_millis(10);

/// Runs on the leader. The catalog itself decides what each step does.
pub async fn keep_accounts(manager: &Manager) {
    loop {
        let due = manager.read_now(|rows, age_ms| {
            let mut due = Vec::new();
            for bucket in rows.keys(UPKEEP.all(), None)? {
                let bucket = bucket?;
                due.extend(has_upkeep(rows, &bucket, age_ms)?.then_some(bucket));
            }
            Ok(due)
        });
        let mut pause = LOOK_EVERY;
        for bucket in due.await.unwrap_or_default() {
            if manager.amend(Amendment::Upkeep(bucket)).await.is_ok() {
                pause = PAUSE;
            }
        }
        tokio::time::sleep(pause).await;
    }
}
