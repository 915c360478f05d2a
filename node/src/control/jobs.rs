//! What the jobs that work through this peer say of themselves, kept for `status`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::control::Within;
use strew_protocol::health::JobStatus;
use strew_protocol::{Error, PeerId};
use tokio::time::Instant;

use super::Operations;

const MAX_JOBS: usize = 256;
const MAX_TEXT_BYTES: usize = 2048;
/// A job that has said nothing for this long has ended.
const KEPT_FOR: Duration = Duration::from_secs(15);

/// Each job's last report, by its name.
#[derive(Default)]
pub struct Jobs(Mutex<BTreeMap<String, (Instant, JobStatus)>>);

impl Jobs {
    pub fn running(&self) -> Vec<JobStatus> {
        let mut jobs = self.0.lock();
        jobs.retain(|_, (heard, _)| heard.elapsed() < KEPT_FOR);
        jobs.values().map(|(_, job)| job.clone()).collect()
    }
}

impl Operations {
    pub(super) async fn report_job(
        self: Arc<Self>,
        _: PeerId,
        call: Within<JobStatus>,
    ) -> Result<(), Fault> {
        let mut job = call.request;
        for text in [&mut job.name, &mut job.description].into_iter().chain(&mut job.last_error) {
            text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
        }
        let mut jobs = self.jobs.0.lock();
        jobs.retain(|name, (heard, _)| heard.elapsed() < KEPT_FOR && *name != job.name);
        if jobs.len() >= MAX_JOBS {
            return Err(Error::refused(format!("a peer shows at most {MAX_JOBS} jobs")).into());
        }
        jobs.insert(job.name.clone(), (Instant::now(), job));
        Ok(())
    }
}
