//! Calls that every member answers.

use serde::{Deserialize, Serialize};

use crate::{Heartbeat, Registry, Run, Seats, Signed, WriteId};

calls! {
    1 Urgent: Ping => Run;
    2 Catalog: Briefing => ();
    3 Urgent: Claims => Vec<WriteId>;
    4 Urgent: Heartbeat => ();
}

/// Asks for a sign of life. The reply is the run in which the peer started.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ping {}

/// Brings a peer's cache up to date.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Briefing {
    pub seats: Vec<Seats>,
    pub registry: Option<Signed<Registry>>,
}

/// Asks a writer which of these writes it still means to commit.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Claims {
    pub writes: Vec<WriteId>,
}
