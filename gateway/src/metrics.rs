//! Figures for Prometheus. They name peers, zones and jobs, and buckets only to those who have the token.

use prometheus::{Counter, GaugeVec, Opts, Registry, TextEncoder};
use strew_node::{DiskFault, Health, JobStatus, PeerState, PeerStatus, Usage};

use crate::Traffic;

type PeerFigure = (&'static str, &'static str, fn(&PeerStatus) -> f64);

const PEER_FIGURES: [PeerFigure; 7] = [
    ("peer_up", "Whether a peer's heartbeats arrive.", |peer| {
        matches!(peer.state, PeerState::Up | PeerState::Draining).into()
    }),
    ("peer_draining", "Whether a peer's data is moving away.", |peer| {
        (peer.state == PeerState::Draining).into()
    }),
    ("peer_manager", "Whether a peer votes on its zone's catalog.", |peer| peer.manager.into()),
    ("peer_leader", "Whether a peer leads its zone.", |peer| peer.leader.into()),
    ("peer_used_bytes", "What a peer holds.", |peer| peer.used_bytes as f64),
    ("peer_capacity_bytes", "What a peer may hold.", |peer| peer.capacity_bytes as f64),
    ("peer_reliability_ratio", "The chance that a peer can serve its data.", |peer| {
        peer.reliability.get()
    }),
];

type BucketFigure = (&'static str, &'static str, fn(&Usage) -> Option<u64>);

const BUCKET_FIGURES: [BucketFigure; 5] = [
    ("bucket_objects", "Objects in a bucket.", |usage| Some(usage.objects)),
    ("bucket_bytes", "The sizes of a bucket's objects, added up.", |usage| Some(usage.bytes)),
    ("bucket_quota_bytes", "A bucket's quota, if one is applied.", |usage| {
        Some(usage.quota_in_force()?.bytes)
    }),
    ("bucket_dropped_objects", "Objects that a ring buffer has dropped.", |usage| {
        Some(usage.dropped_objects)
    }),
    ("bucket_dropped_bytes", "The sizes of those, added up.", |usage| Some(usage.dropped_bytes)),
];

type JobFigure = (&'static str, &'static str, fn(&JobStatus) -> f64);

const JOB_FIGURES: [JobFigure; 5] = [
    ("job_lag_seconds", "For how long a job has had unfinished work.", |job| {
        job.lag_ms as f64 / 1000.0
    }),
    ("job_failing", "Whether the cause of a job's last error is still there.", |job| {
        job.failing.into()
    }),
    ("job_moved_objects", "What a job has copied since it started.", |job| job.moved as f64),
    ("job_moved_bytes", "The sizes of those, added up.", |job| job.moved_bytes as f64),
    (
        "job_missed_objects",
        "Objects that a ring buffer dropped before a mirror copied them.",
        |job| job.missed as f64,
    ),
];

/// Each with the word that `strew --json status` has for it.
const FAULTS: [(DiskFault, &str); 4] = [
    (DiskFault::Hung, "hung"),
    (DiskFault::Failing, "failing"),
    (DiskFault::ReadOnly, "read-only"),
    (DiskFault::OutOfInodes, "out-of-inodes"),
];

pub(crate) fn render(
    health: &Health,
    traffic: &Traffic,
    has_token: bool,
) -> prometheus::Result<String> {
    let status = &health.status;
    let registry = Registry::new();
    let gauges = |name: &str, help: &str, labels: &[&str]| {
        let gauges = GaugeVec::new(Opts::new(format!("strew_{name}"), help), labels)?;
        registry.register(Box::new(gauges.clone())).map(|()| gauges)
    };
    for (name, help, value) in [
        ("objects", "Objects in the cluster.", status.objects),
        ("object_bytes", "The objects' sizes, added up.", status.object_bytes),
        ("objects_under_target", "Objects that fall short of their policy.", status.under_target),
        (
            "objects_unreadable",
            "Objects that cannot be read until holders return.",
            status.unreadable,
        ),
        (
            "unlisted_groups",
            "Groups that a recovery missed, and no catalog lists.",
            health.unlisted_groups(),
        ),
        ("outbox_entries", "Puts that are queued on this peer.", status.outbox),
        ("outbox_bytes", "The bytes that are queued on this peer.", status.outbox_bytes),
        (
            "outbox_dropped_entries",
            "Queued puts that were dropped to make room.",
            health.details.outbox_dropped,
        ),
        (
            "outbox_dropped_bytes",
            "The sizes of those, added up.",
            health.details.outbox_dropped_bytes,
        ),
        (
            "status_stale",
            "Whether some zone's figures are only what this peer last knew.",
            status.stale.into(),
        ),
    ] {
        gauges(name, help, &[])?.with_label_values::<&str>(&[]).set(value as f64);
    }
    for (name, help, figure) in PEER_FIGURES {
        let gauges = gauges(name, help, &["peer", "zone"])?;
        for peer in &status.peers {
            gauges.with_label_values(&[&peer.name, peer.zone.as_str()]).set(figure(peer));
        }
    }
    let faults = gauges(
        "peer_disk_fault",
        "Whether a peer's disk has this fault.",
        &["peer", "zone", "fault"],
    )?;
    let releases =
        gauges("peer_release_info", "The release that a peer runs.", &["peer", "zone", "release"])?;
    for peer in &status.peers {
        let condition = health.peer(peer);
        for (fault, label) in FAULTS {
            let gauge = faults.with_label_values(&[&peer.name, peer.zone.as_str(), label]);
            gauge.set((condition.fault == Some(fault)).into());
        }
        if let Some(release) = &condition.release {
            releases.with_label_values(&[&peer.name, peer.zone.as_str(), release]).set(1.0);
        }
    }
    let levels = gauges("zone_level", "The level of a zone's catalog.", &["zone"])?;
    let behind =
        gauges("zone_behind", "Whether a zone's catalog is behind its holders.", &["zone"])?;
    let reachable = gauges("zone_reachable", "Whether a zone's leader answers.", &["zone"])?;
    let available = gauges(
        "zone_catalog_availability_ratio",
        "The chance that most of a zone's managers are up.",
        &["zone"],
    )?;
    for zone in &status.zones {
        let condition = health.zone(zone);
        if let Some(level) = condition.level {
            levels.with_label_values(&[zone.name.as_str()]).set(level.0.into());
        }
        behind.with_label_values(&[zone.name.as_str()]).set(condition.behind.into());
        reachable.with_label_values(&[zone.name.as_str()]).set(zone.reachable.into());
        available.with_label_values(&[zone.name.as_str()]).set(zone.catalog_availability.get());
    }
    for (name, help, figure) in BUCKET_FIGURES {
        let gauges = gauges(name, help, &["bucket"])?;
        for (bucket, usage) in health.details.buckets.iter().filter(|_| has_token) {
            if let Some(value) = figure(usage) {
                gauges.with_label_values(&[bucket.as_str()]).set(value as f64);
            }
        }
    }
    // Prometheus keeps the label `job` for itself.
    for (name, help, figure) in JOB_FIGURES {
        let gauges = gauges(name, help, &["name"])?;
        for job in &health.details.jobs {
            gauges.with_label_values(&[&job.name]).set(figure(job));
        }
    }
    let errors = gauges("job_last_error_info", "A job's last error.", &["name", "error"])?;
    for job in health.details.jobs.iter().filter(|_| has_token) {
        if let Some(error) = &job.last_error {
            errors.with_label_values(&[&job.name, error]).set(1.0);
        }
    }
    let workers =
        gauges("worker_running", "Whether a background worker runs on this peer.", &["worker"])?;
    for (name, &is_running) in &health.details.workers {
        workers.with_label_values(&[name]).set(is_running.into());
    }
    let moved = Counter::new(
        "strew_moved_bytes_total",
        "Object bytes that the present leaders have had repaired or moved.",
    )?;
    moved.inc_by(status.moved_bytes as f64);
    registry.register(Box::new(moved))?;
    registry.register(Box::new(traffic.requests.clone()))?;
    registry.register(Box::new(traffic.seconds.clone()))?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use strew_node::Node;

    use super::*;

    #[tokio::test]
    async fn a_leader_shows_the_workers_of_each_of_its_roles() {
        let folder = tempfile::tempdir().unwrap();
        let builder = Node::builder(folder.path()).init().listen("127.0.0.1:0").mdns(false);
        let node = builder.start().await.unwrap();
        let shows_all = |metrics: String| {
            let line = |name| format!("strew_worker_running{{worker=\"{name}\"}} 1\n");
            ["scrub", "apply", "repair"].iter().all(|name| metrics.contains(&line(name)))
        };
        let shown = async {
            while !shows_all(
                render(&node.health().await.unwrap(), &Traffic::default(), false).unwrap(),
            ) {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), shown).await.unwrap();
        node.shutdown().await.unwrap();
    }
}
