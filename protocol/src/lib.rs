//! What Strew peers say to each other and keep on disk: ids, manifests, calls, limits and framing.
//!
//! Nothing here does IO. Values are checked as they are decoded, so a type's rules hold wherever
//! it came from.

pub mod admission;
pub mod calls;
pub mod command;
pub mod encoding;
pub mod frame;
pub mod group_file;
pub mod health;
pub mod limits;
pub mod log;
pub mod parity;
pub mod report;
pub mod segment;
pub mod typed;

mod access;
mod action;
mod choices;
mod error;
mod extended;
mod feed;
mod heartbeat;
mod history;
mod ids;
mod invite;
mod lifecycle;
mod location;
mod manifest;
mod names;
mod notice;
mod paths;
mod policy;
mod public_access;
mod raft;
mod registry;
mod release;
mod safeguards;
mod seal;
mod sealed_pieces;
mod settings;
mod shape;
mod text;
mod upload;
mod usage;
mod versions;
mod vitals;

pub use access::{Grant, KeyRecord, Need, Rights};
pub use action::{Act, Action};
pub use choices::{Ack, ReadPolicy, Role, Spread, Strategy, WhenFull};
pub use error::{Error, ErrorKind, Result};
pub use extended::Extended;
pub use feed::{Change, ChangeKind, Cursor};
pub use heartbeat::{Heartbeat, Load, PeerState};
pub use history::{Era, History, Position};
pub use ids::{
    Digest, Epoch, GroupId, PeerId, PublicKey, Run, SeatId, Signature, Version, WriteId,
};
pub use invite::Invite;
pub use lifecycle::{Expirable, ExpiryDate, LifecycleRule};
pub use location::Location;
pub use manifest::{
    Attributes, Group, GroupState, Header, Label, Layout, Manifest, Metadata, Part, Share,
};
pub use names::{Address, BucketName, Key, Name, ObjectName, UploadId};
pub use paths::{Greeting, Paths, Reach};
pub use policy::{Code, Policy, Reliability};
pub use public_access::{AccessPolicy, PublicAccessBlock, Statement};
pub use registry::{
    BucketRecord, BucketRules, Downtime, Limits, Member, Profile, Registry, RulesChange, Seats,
    Signed, Standing, ZoneRecord,
};
pub use release::{Level, Release};
pub use safeguards::{
    Appointment, Generation, GuardedRegistry, KeyHistory, KeyTerms, Rotation, Safeguards,
};
pub use seal::Seal;
pub use sealed_pieces::{PieceSegment, SealedPieces};
pub use settings::{BucketSettings, CorsRule, SettingChange};
pub use shape::{Fragments, Shape};
pub use text::printable;
pub use upload::{OpenUpload, UploadName};
pub use usage::{Quota, SetQuota, Usage};
pub use versions::{
    KeepVersions, Lock, LockMode, LockRule, Replaced, VersionFacts, VersionId, VersionInfo,
    Versioning, VersioningChange,
};
pub use vitals::{Beat, DiskFault, DiskTrouble, Vitals};
