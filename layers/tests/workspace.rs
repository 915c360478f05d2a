//! Each crate's layers, from the lowest. A module may import only from those before it.

use std::path::Path;

use strew_layers::{faults, read_sources};

const PROTOCOL: &[&str] = &[
    "ids",
    "limits",
    "text",
    "release",
    "seal",
    "sealed_pieces",
    "encoding",
    "parity",
    "segment",
    "error",
    "frame",
    "heartbeat",
    "names",
    "typed",
    "choices",
    "location",
    "policy",
    "shape",
    "manifest",
    "upload",
    "usage",
    "versions",
    "access",
    "feed",
    "group_file",
    "history",
    "invite",
    "extended",
    "paths",
    "registry",
    "lifecycle",
    "public_access",
    "settings",
    "safeguards",
    "admission",
    "report",
    "vitals",
    "health",
    "notice",
    "command",
    "action",
    "raft",
    "log",
    "calls",
    "calls/peer",
    "calls/consensus",
    "calls/leader",
    "calls/holder",
    "calls/control",
    "calls/stale",
    "calls/extensions",
    "calls/batches",
    "calls/reads",
    "calls/usage",
    "calls/versions",
    "calls/rights",
    "calls/settings",
];

const PLACEMENT: &[&str] = &[
    "delays",
    "m_position",
    "heights",
    "map",
    "forecast",
    "quorum",
    "refusal",
    "retrieval",
    "holder_queue",
    "popularity",
    "demand",
    "request",
    "peer",
    "fleet",
    "cap",
    "claims",
    "reliability",
    "codes",
    "methods/job",
    "methods/matchmaking",
    "methods/latency",
    "methods/distance",
    "methods/spatial",
    "methods/multicopy",
    "methods/auto",
    "methods/drps",
    "methods/nsga2",
    "methods/random",
    "methods/virtual_space",
    "methods",
    "place",
    "complete",
    "zones",
    "repair",
    "recoding",
    "heat",
    "nearer",
    "subscribers",
    "balance",
    "election",
    "explain",
];

/// `docs/architecture.md` says what each is for.
const NODE: &[&str] = &[
    "host",
    "tasks",
    "throttle",
    "memory",
    "batching",
    "batched_reads",
    "identity",
    "storage",
    "cluster",
    "net",
    "disk",
    "folder",
    "catalog",
    "migration",
    "recovery",
    "transfer",
    "outbox",
    "holder",
    "leader",
    "enrol",
    "control",
    "assemble",
    "api",
    "scripted_holders",
    "power_loss",
];

const GATEWAY: &[&str] = &[
    "query",
    "tls",
    "listener",
    "traffic",
    "health",
    "metrics",
    "dashboard",
    "s3/answers",
    "s3/domain",
    "s3/transfers",
    "s3/gateway",
    "s3/errors",
    "s3/attributes",
    "s3/exchange",
    "s3/error_document",
    "s3/signing",
    "s3/links",
    "s3/actions",
    "s3/caller",
    "s3/encryption",
    "s3/target",
    "s3/checksum",
    "s3/chunks",
    "s3/payload",
    "s3/body",
    "s3/conditions",
    "s3/lenience",
    "s3/keep_alive",
    "s3/hosts",
    "s3/access",
    "s3/tags",
    "s3/policy",
    "s3/settings",
    "s3/absent",
    "s3/acls",
    "s3/cors",
    "s3/lifecycle",
    "s3/form_policy",
    "s3/forms",
    "s3/front",
    "s3/versioning",
    "s3/locks",
    "s3/buckets",
    "s3/read",
    "s3/write",
    "s3/delete",
    "s3/multipart",
    "s3/completion",
    "s3/list",
    "s3",
];

const BRIDGE: &[&str] = &["job", "files", "state", "tls", "sync", "mqtt", "mirror"];

fn check(folder: &str, layers: &[&str]) {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("src");
    let found = faults(layers, &read_sources(&src).expect("the crate's source can be read"));
    assert!(found.is_empty(), "in {folder}/src:\n{}", found.join("\n"));
}

#[test]
fn protocol_imports_one_way() {
    check("protocol", PROTOCOL);
}

#[test]
fn placement_imports_one_way() {
    check("placement", PLACEMENT);
}

#[test]
fn node_imports_one_way() {
    check("node", NODE);
}

#[test]
fn gateway_imports_one_way() {
    check("gateway", GATEWAY);
}

#[test]
fn bridge_imports_one_way() {
    check("bridge", BRIDGE);
}
