//! Counts of S3 requests, which the S3 gateway keeps and the metrics show.

use std::time::Duration;

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts};

/// What an S3 gateway has answered. Give one clone to it, and one to the dashboard.
#[derive(Debug, Clone)]
pub struct Traffic {
    pub(crate) requests: IntCounterVec,
    pub(crate) seconds: HistogramVec,
}

impl Default for Traffic {
    fn default() -> Self {
        let requests = Opts::new("strew_s3_requests_total", "S3 requests that were answered.");
        let seconds = HistogramOpts::new(
            "strew_s3_request_duration_seconds",
            "The time until an S3 answer began.",
        );
        Self {
            requests: IntCounterVec::new(requests, &["operation", "code"])
                .expect("the names are valid"),
            seconds: HistogramVec::new(seconds, &["operation"]).expect("the names are valid"),
        }
    }
}

impl Traffic {
    pub(crate) fn count(&self, operation: &str, code: hyper::StatusCode, took: Duration) {
        self.requests.with_label_values(&[operation, code.as_str()]).inc();
        self.seconds.with_label_values(&[operation]).observe(took.as_secs_f64());
    }
}
