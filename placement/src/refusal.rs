use strew_protocol::{Error, ObjectName, Policy, Reliability};

/// Why no layout meets a policy.
#[derive(Debug, Clone, PartialEq)]
pub enum Refusal {
    /// Too few peers have room, though enough are reachable.
    NoRoom,
    /// The layout needs more domains than have a reachable peer with room.
    TooFewDomains { need: usize, have: usize },
    /// It could not be read without some zone, and its bucket must outlive any.
    OneZone,
    /// Even a replica on every usable peer falls short.
    OutOfReach { peers: usize, best: Reliability, target: Reliability },
}

impl Refusal {
    /// Says what happened, why, and what to do.
    pub fn explain(&self, name: &ObjectName, policy: Policy) -> Error {
        let joint = if policy.target().is_some() { "at" } else { "with" };
        Error::refused(self.cause())
            .context(format!("cannot keep {name} {joint} {policy}"))
            .note(self.remedy())
    }

    /// Why the policy cannot be met.
    pub fn cause(&self) -> String {
        match *self {
            Self::OneZone => "its bucket must survive the loss of any zone, and too few peers with room can be reached in the others".into(),
Self::NoRoom => "the cluster is full: too few peers have room for it".into(),
            Self::TooFewDomains { need, have } => {
                format!(
                    "it needs reachable peers with room in {}, and has {have}",
                    count(need, "domain")
                )
            }
            Self::OutOfReach { peers: 1, best, .. } => {
                format!("the 1 peer with room reaches {best} at best")
            }
            Self::OutOfReach { peers, best, .. } => {
                format!("the {peers} peers with room reach {best} at best")
            }
        }
    }

    fn remedy(&self) -> String {
        match *self {
            Self::OneZone => {
                "bring back or add peers in another zone; meanwhile --ack local queues writes"
                    .into()
            }
            Self::NoRoom => "delete objects, add peers, or raise --capacity".into(),
            Self::TooFewDomains { need, have } => {
                format!("bring back or add {}, or ask for less", count(need - have, "peer"))
            }
            Self::OutOfReach { best, target, .. } => {
                let gap = (1.0 - target.get()) / (1.0 - best.get());
                let peers = (gap.ln() / (1.0 - Reliability::DEFAULT_PEER.get()).ln()).ceil();
                if peers.is_finite() {
                    format!("add {}, or pass --reliability {best}", count(peers as usize, "peer"))
                } else {
                    format!("no number of peers is certain; pass --reliability {best}")
                }
            }
        }
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
