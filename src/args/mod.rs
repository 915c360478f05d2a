//! The command line's grammar and help.

mod values;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Parser, Subcommand};
use strew_node::{
    Ack, BucketName, Code, Cursor, Error, Location, Name, Policy, Reliability, Result, Spread,
    Strategy,
};
use strew_protocol::typed;

use self::values::{moment, pair, replicas, ttl};
use crate::options::RunOptions;

pub use self::values::{Range, Target};

const AFTER_HELP: &str = "\
Getting started:
  strew demo                        watch six peers keep a file through two failures
  strew run --init                  found a cluster on this machine
  strew invite                      print an invite, then on each other machine:
  strew run --join INVITE
  strew put cat.jpg photos/cat.jpg
  strew get photos/cat.jpg

Exit codes:
  0 done   1 other failure   2 bad usage   3 not found   4 condition failed
  5 unavailable, nothing changed   6 refused   7 outcome unknown";

/// A peer-to-peer object store for fleets of small, unequal, unreliable machines.
#[derive(Debug, Parser)]
#[command(name = "strew", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Options for every command")]
pub struct Global {
    /// The peer's data folder [default: the platform's, such as ~/.local/share/strew]
    #[arg(long, global = true, env = "STREW_DIR", hide_env_values = true)]
    pub dir: Option<PathBuf>,
    /// Print JSON for programs
    #[arg(long, global = true)]
    pub json: bool,
    /// How long to wait out an election or a reconnection
    #[arg(long, global = true, env = "STREW_TIMEOUT", hide_env_values = true)]
    #[arg(value_name = "DURATION", default_value = "10s", value_parser = typed::duration)]
    pub timeout: Duration,
}

impl Global {
    pub fn folder(&self) -> Result<PathBuf> {
        let platform =
            || Some(directories::ProjectDirs::from("", "", "strew")?.data_local_dir().to_owned());
        self.dir.clone().or_else(platform).ok_or_else(|| {
            Error::invalid("this user has no home folder").note("name a data folder with --dir")
        })
    }
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Watch six local peers store a file, lose two holders, read it back, and repair it
    Demo(Demo),
    /// Run a peer
    ///
    /// Every option is also a key in DIR/strew.toml and a STREW_* variable. A flag beats a variable,
    /// which beats the file. The name, role, domain, reliability, capacities, limits, location and addresses
    /// are remembered, so a later start need not repeat them.
    Run(Box<RunOptions>),
    /// Print an invite, with which other peers can join
    Invite(Invite),
    /// Show the peers, and whether the data is safe
    Status,
    /// Store a file, a folder or standard input
    ///
    /// With no policy an object aims for reliability 0.999, and settles for less, with a warning,
    /// while too few peers are reachable. A stated policy is met, or the put is refused.
    Put(Put),
    /// Read an object or a folder
    Get(Get),
    /// Describe an object, and where it is kept
    Stat(Stat),
    /// Show or change an object's metadata
    Meta(Meta),
    /// List the buckets, or the objects under a prefix
    Ls(Ls),
    /// Delete an object or a folder
    Rm(Rm),
    /// Search a bucket by metadata, place and time
    Find(Find),
    /// Follow the changes under a prefix, in order, until stopped
    Watch(Watch),
    /// Make, list, change or remove buckets
    #[command(subcommand)]
    Bucket(BucketCommand),
    /// Make, list or revoke the keys that S3 clients sign with
    #[command(subcommand)]
    Key(KeyCommand),
    /// Show what `put --ack local` has queued on this peer
    Outbox {
        #[command(subcommand)]
        command: Option<OutboxCommand>,
    },
    /// Check this peer's groups, and wait until the damaged ones are mended
    Scrub,
    /// Move a peer's data and its seat to other peers, and wait until that is done
    Drain(Drain),
    /// Remove a peer for good; its identity can never return
    Remove(Remove),
    /// Rebuild this zone's catalog, when most or all of its managers are gone for good
    ///
    /// If this zone is well and another is lost, this one takes over the buckets that were set to
    /// survive that. Start every peer that can still run first. It says what it will do, and asks.
    Recover(Recover),
    /// Say what a fleet would hold, and where, from a file. It needs no running peer
    Plan(PlanFleet),
}

#[derive(Debug, Args)]
pub struct Demo {
    /// The file to store [default: 32 MiB of random bytes]
    pub file: Option<PathBuf>,
    /// Leave the cluster up, with a dashboard and S3, until Ctrl-C
    #[arg(long)]
    pub keep: bool,
}

#[derive(Debug, Args)]
pub struct Invite {
    /// How long the invite works
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = typed::duration)]
    pub expires: Duration,
    /// How many peers it admits [default: any number]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub uses: Option<u32>,
}

#[derive(Debug, Args)]
pub struct Put {
    /// A file, or - for standard input
    #[arg(value_name = "SRC")]
    pub source: PathBuf,
    /// Where to store it. A missing bucket is made; with no key, the file's name is used
    #[arg(value_name = "BUCKET/KEY")]
    pub target: Target,
    /// Store every file under the folder SRC, with KEY/ before its path
    #[arg(short, long)]
    pub recursive: bool,
    #[command(flatten)]
    pub keeping: Keeping,
    /// How to choose the holders: auto, drps, nsga2, virtual-space, multicopy, spatial, distance, latency or random
    #[arg(long, value_name = "NAME", default_value_t)]
    pub strategy: Strategy,
    /// How many fragments of each stripe one holder takes
    #[arg(long, value_name = "G", default_value_t = 1)]
    pub group: u8,
    /// Answer once the `target` is met; at a `quorum` of the nearest holders, with the rest owed; or once it is `local`, in this peer's outbox
    #[arg(long, value_name = "WHEN", default_value_t)]
    pub ack: Ack,
    /// Where on the globe it is about, for `find --near`
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    pub at: Option<Location>,
    /// Delete it this long after it is written
    #[arg(long, value_name = "DURATION", value_parser = typed::duration)]
    pub ttl: Option<Duration>,
    /// Add metadata; may be repeated
    #[arg(long, value_name = "K=V", value_parser = pair)]
    pub meta: Vec<(String, String)>,
    /// Write only if the object is at this version
    #[arg(long, value_name = "N", conflicts_with_all = ["if_absent", "recursive"])]
    pub if_version: Option<u64>,
    /// Write only if there is no such object
    #[arg(long)]
    pub if_absent: bool,
}

#[derive(Debug, Args)]
pub struct Keeping {
    /// The chance of being readable to keep it at, such as 0.9999 or 99.99%
    #[arg(long, value_name = "P", group = "policy")]
    pub reliability: Option<Reliability>,
    /// Keep this many whole copies
    #[arg(long, value_name = "N", group = "policy", value_parser = replicas)]
    pub replicas: Option<Policy>,
    /// Keep K data and M parity fragments, such as 4+2
    #[arg(long, value_name = "K+M", group = "policy")]
    pub code: Option<Code>,
}

impl Keeping {
    pub fn policy(&self) -> Option<Policy> {
        self.reliability.map(Policy::Reliability).or(self.replicas).or(self.code.map(Policy::Code))
    }
}

#[derive(Debug, Args)]
pub struct Find {
    /// Search the keys that begin with PREFIX
    #[arg(value_name = "BUCKET[/PREFIX]")]
    pub target: Target,
    /// Its metadata has this name and value; may be repeated
    #[arg(long = "where", value_name = "K=V", value_parser = pair)]
    pub conditions: Vec<(String, String)>,
    /// It was put --at a place near this one
    #[arg(long, value_name = "LAT,LON", requires = "within", allow_hyphen_values = true)]
    pub near: Option<Location>,
    /// How near, such as 5km or 300m
    #[arg(long, value_name = "DISTANCE", requires = "near", value_parser = typed::distance)]
    pub within: Option<f64>,
    /// It was written then or later: 2026-03-01, 2026-03-01T14:30:00+01:00, or 2h for two hours ago
    #[arg(long, value_name = "TIME", value_parser = moment)]
    pub since: Option<SystemTime>,
    /// It was written before then
    #[arg(long, value_name = "TIME", value_parser = moment)]
    pub until: Option<SystemTime>,
}

#[derive(Debug, Args)]
pub struct Watch {
    /// Follow the keys that begin with PREFIX
    #[arg(value_name = "BUCKET[/PREFIX]")]
    pub target: Target,
    /// Resume after a cursor that an earlier watch printed [default: now]
    #[arg(long, value_name = "CURSOR")]
    pub from: Option<Cursor>,
}

#[derive(Debug, Subcommand)]
pub enum BucketCommand {
    /// Make a bucket
    Create(BucketRules),
    /// List the buckets, and how each is kept
    #[command(alias = "ls")]
    List,
    /// Change how a bucket is kept
    Set(BucketRules),
    /// Remove an empty bucket
    #[command(alias = "rm")]
    Remove { name: BucketName },
}

#[derive(Debug, Args)]
pub struct BucketRules {
    pub name: BucketName,
    /// The zone whose managers keep it, for good [default: this peer's]
    #[arg(long, alias = "home", value_name = "NAME")]
    pub zone: Option<Name>,
    /// Where its data may go: `home`, and elsewhere only if it must; `local`, never elsewhere; `anywhere`; or so as to `survive` the loss of any zone [default: home]
    #[arg(long)]
    pub spread: Option<Spread>,
    #[command(flatten)]
    pub keeping: Keeping,
    /// Delete its objects this long after they were written, unless they have a TTL of their own; `none` keeps them
    #[arg(long, value_name = "DURATION", value_parser = ttl)]
    pub ttl: Option<Duration>,
}

#[derive(Debug, Subcommand)]
pub enum KeyCommand {
    /// Make a key, and print its secret
    Create {
        name: Name,
        #[command(flatten)]
        grant: Grant,
        /// Let this limited peer serve it; may be repeated
        #[arg(long, value_name = "PEER")]
        gateway: Vec<String>,
    },
    /// List the keys, without their secrets
    #[command(alias = "ls")]
    List,
    /// End a key, on every gateway
    Revoke {
        /// Its name, or its access key
        name: String,
    },
}

#[derive(Debug, Args)]
pub struct Grant {
    /// It may read, and not write
    #[arg(long)]
    pub read_only: bool,
    /// It may use only this bucket; may be repeated
    #[arg(long, alias = "buckets", value_name = "NAME", value_delimiter = ',')]
    pub bucket: Vec<BucketName>,
}

#[derive(Debug, Subcommand)]
pub enum OutboxCommand {
    /// List the entries, oldest first
    #[command(alias = "ls")]
    List,
    /// Write an entry's bytes to standard output
    Get { entry: u64 },
    /// Take an entry out for good
    Drop { entry: u64 },
}

#[derive(Debug, Args)]
pub struct Get {
    /// The object to read
    #[arg(value_name = "BUCKET/KEY")]
    pub target: Target,
    /// A file, a folder, or - for standard output [default: the key's last part, here]
    #[arg(value_name = "DEST")]
    pub destination: Option<PathBuf>,
    /// Read every object under KEY/ into the folder DEST
    #[arg(short, long)]
    pub recursive: bool,
    /// Read only these bytes, both ends included: 0-1023, or 1024- to the end, or -1024 for the last
    #[arg(
        long,
        value_name = "FIRST-LAST",
        conflicts_with = "recursive",
        allow_hyphen_values = true
    )]
    pub range: Option<Range>,
    /// Ask the holders and no manager. It works with no leader, but may give an older version
    #[arg(long, conflicts_with = "recursive")]
    pub stale: bool,
}

#[derive(Debug, Args)]
pub struct Stat {
    /// The object to describe
    #[arg(value_name = "BUCKET/KEY")]
    pub target: Target,
    /// Say in plain words why this layout and these holders
    #[arg(long)]
    pub explain: bool,
}

#[derive(Debug, Args)]
pub struct Meta {
    /// The object whose metadata it is
    #[arg(value_name = "BUCKET/KEY")]
    pub target: Target,
    /// Give a name a value; may be repeated
    #[arg(long, value_name = "K=V", value_parser = pair)]
    pub set: Vec<(String, String)>,
    /// Remove a name; may be repeated
    #[arg(long, value_name = "K")]
    pub unset: Vec<String>,
    /// Change it only if it is at this metadata version
    #[arg(long, value_name = "N")]
    pub if_meta_version: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Ls {
    /// List the keys that begin with PREFIX [default: list the buckets]
    #[arg(value_name = "BUCKET[/PREFIX]")]
    pub target: Option<Target>,
}

#[derive(Debug, Args)]
pub struct Rm {
    /// The object to delete
    #[arg(value_name = "BUCKET/KEY")]
    pub target: Target,
    /// Delete KEY and every object under KEY/
    #[arg(short, long)]
    pub recursive: bool,
    /// Delete only if the object is at this version
    #[arg(long, value_name = "N", conflicts_with = "recursive")]
    pub if_version: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Drain {
    /// The peer's name or id
    pub peer: String,
    /// Start the drain, and return at once
    #[arg(long)]
    pub no_wait: bool,
    /// Let the peer take data again
    #[arg(long, conflicts_with = "no_wait")]
    pub cancel: bool,
}

#[derive(Debug, Args)]
pub struct Remove {
    /// The peer's name or id
    pub peer: String,
    /// Remove it even if some objects cannot be read without it
    #[arg(long)]
    pub force: bool,
}

#[derive(Debug, Args)]
pub struct Recover {
    /// Do not ask
    #[arg(short, long)]
    pub yes: bool,
    /// The lost zone [default: this one if it has no leader, else the one that does not answer]
    #[arg(long, value_name = "NAME")]
    pub zone: Option<Name>,
    /// Take over all of another zone's buckets, with whatever is left of them
    #[arg(long)]
    pub all: bool,
}

#[derive(Debug, Args)]
pub struct PlanFleet {
    /// The peers, their delays and the objects, as in examples/farm.json
    #[arg(value_name = "FLEET.json")]
    pub file: PathBuf,
    /// auto, drps, nsga2, virtual-space, multicopy, spatial, distance, latency or random
    #[arg(long, value_name = "NAME", default_value_t)]
    pub strategy: Strategy,
    /// The same seed gives the same plan
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
}
