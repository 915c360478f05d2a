//! The options that are one word out of a few.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, typed};

/// Defines an enum whose words are the same on the command line, in JSON and on the wire.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident $kind:literal { $($(#[$about:meta])* $variant:ident $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub enum $name {
            $($(#[$about])* #[serde(rename = $word)] $variant,)*
        }

        impl $name {
            /// Every choice.
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse().map_err(|error| format!("{error:#}"))
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                match &*text.trim().to_lowercase().replace('_', "-") {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(typed::unknown($kind, text, [$($word),*]).note(format!("use one of {}", [$($word),*].join(", ")))),
                }
            }
        }
    };
}

choice! {
    /// What kind of machine a peer is.
    Role "role" {
        /// A small device. It manages only where a zone has too few other peers.
        Terminal "terminal",
        /// A gateway or a server on site.
        #[default]
        Edge "edge",
        /// A distant server: the last resort for data.
        Cloud "cloud",
    }
}

choice! {
    /// How an object's holders are chosen. Whichever it is, the target is met.
    Strategy "strategy" {
        /// The fewest bytes, on the peers that serve the readers soonest.
        #[default]
        Auto "auto",
        /// Replicas by rank of room and reliability.
        Drps "drps",
        /// Replicas by a genetic search over headroom, balance and distance.
        Nsga2 "nsga2",
        /// By key and popularity, on a plane of delays.
        VirtualSpace "virtual-space",
        /// As many replicas as lower the cost of reaching the consumers.
        Multicopy "multicopy",
        /// The least delay among the peers around the producer and the consumers.
        Spatial "spatial",
        /// The peers nearest on the ground.
        Distance "distance",
        /// The least delay among all peers.
        Latency "latency",
        /// The baseline.
        Random "random",
    }
}

choice! {
    /// When a put is acknowledged.
    #[non_exhaustive]
    Ack "acknowledgement" {
        /// Once the target is met on disk.
        #[default]
        Target "target",
        /// Once the nearest majority of the replicas, or a holder more than a read needs, is. The rest are owed.
        Quorum "quorum",
        /// Once it is in this peer's outbox, from which it is forwarded when it can be.
        Local "local",
    }
}

choice! {
    /// Which holders a reader asks.
    ReadPolicy "read policy" {
        /// Those with the shortest queues, and another if one is late.
        #[default]
        Jsq "jsq",
        /// Any, and no other unless one fails. The baseline.
        Random "random",
    }
}

choice! {
    /// Which zones may hold a bucket's data.
    #[non_exhaustive]
    Spread "spread" {
        /// Its home zone, and others only when the target cannot be met there.
        #[default]
        Home "home",
        /// Its home zone, and never another.
        Local "local",
        /// Any.
        Anywhere "anywhere",
        /// Enough of them to outlive any one. Writes wait for another zone.
        Survive "survive",
    }
}

choice! {
    /// What becomes of a put that a bucket or an outbox has no room for.
    #[non_exhaustive]
    WhenFull "choice for when it is full" {
        /// It is refused, and nothing is lost.
        #[default]
        Refuse "refuse",
        /// It succeeds, and the oldest objects go.
        DropOldest "drop-oldest",
    }
}
