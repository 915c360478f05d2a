//! The options of `strew run`.

use std::path::Path;
use std::time::Duration;

use clap::Args;
use strew_node::{
    Builder, Error, Location, Name, Node, ReadPolicy, Reliability, Result, Role, WhenFull,
};
use strew_protocol::typed;

use super::NamedJob;
use crate::commands::GatewayOptions;

#[derive(Debug, Args)]
pub struct RunOptions {
    /// Found a new cluster, unless the folder already has a peer
    #[arg(long, value_parser = typed::flag)]
    init: bool,
    /// Join a cluster, unless the folder already has a peer
    #[arg(long, value_name = "INVITE", num_args = 1..)]
    join: Vec<String>,
    /// As --join, with the invite in a file, where other users cannot see it
    #[arg(long, value_name = "FILE")]
    join_file: Option<std::path::PathBuf>,
    /// If the remembered options are damaged or missing, start with only those that are given now
    #[arg(long, value_parser = typed::flag)]
    reset_settings: bool,
    /// This peer's name [default: the host name, made unique]
    #[arg(long)]
    name: Option<Name>,
    /// Where to listen, such as /ip4/0.0.0.0/tcp/7400; may be repeated [default: all interfaces, IPv4 and IPv6, on a port that is kept]
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    listen: Vec<String>,
    /// Where other peers reach this one, as through a forwarded port: HOST or HOST:PORT; may be repeated; `none` forgets them
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    advertise: Vec<String>,
    /// Do not carry traffic between members that cannot reach each other
    #[arg(long, value_parser = typed::flag)]
    no_relay: bool,
    /// Keep no share of the index, by which members find holders when there is no manager
    #[arg(long, value_parser = typed::flag)]
    no_index: bool,
    /// The most to send to other zones in a second; 0 lifts the cap [default: no cap]
    #[arg(long, value_name = "SIZE", value_parser = typed::rate)]
    uplink_rate: Option<u64>,
    /// Do not look for members on the local network
    #[arg(long, value_parser = typed::flag)]
    no_mdns: bool,
    /// terminal, edge or cloud. Terminals manage only where edges are few; cloud is the last resort for data [default: edge]
    #[arg(long)]
    role: Option<Role>,
    /// The site that a new peer belongs to, for good; the first to name a zone founds it [default: the inviter's]
    #[arg(long, value_name = "NAME")]
    zone: Option<Name>,
    /// A name shared by peers that fail together, such as a power strip's [default: this peer alone]
    #[arg(long, value_name = "NAME")]
    domain: Option<Name>,
    /// The chance that this peer can serve its data when asked [default: 0.95]
    #[arg(long, value_name = "P")]
    reliability: Option<Reliability>,
    /// The most to hold, such as 200GB; 0 holds nothing [default: four fifths of the disk that others leave]
    #[arg(long, value_name = "SIZE", value_parser = typed::size)]
    capacity: Option<u64>,
    /// The most that `put --ack local` may queue [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = typed::size)]
    outbox_capacity: Option<u64>,
    /// With a full outbox, `refuse` a put, or `drop-oldest` and count what was dropped [default: refuse]
    #[arg(long, value_name = "WHAT")]
    outbox_when_full: Option<WhenFull>,
    /// How many subscribers it serves before a replica is made elsewhere [default: 28 for a terminal, 52 for an edge]
    #[arg(long, value_name = "N")]
    max_readers: Option<u32>,
    /// How many producers of watched objects it takes while other holders will do [default: half that]
    #[arg(long, value_name = "N")]
    max_writers: Option<u32>,
    /// Where this peer is, in degrees
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    location: Option<Location>,
    /// Over how long reads are counted to tell what is hot [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = typed::duration)]
    heat_window: Option<Duration>,
    /// jsq reads from the shortest queues; random is the baseline, and does not hedge [default: jsq]
    #[arg(long, value_name = "POLICY")]
    read_policy: Option<ReadPolicy>,
    /// Send every outgoing connection through this proxy
    #[arg(long, value_name = "socks5://HOST:PORT")]
    proxy: Option<String>,
    /// How long a peer may be away before its data is rebuilt elsewhere [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = typed::duration)]
    repair_after: Option<Duration>,
    /// The most to repair or move in a second; 0 lifts the cap [default: 20MB]
    #[arg(long, value_name = "SIZE", value_parser = typed::rate)]
    repair_rate: Option<u64>,
    /// How often to read every group back, slowly, to find decay [default: 14d]
    #[arg(long, value_name = "DURATION", value_parser = typed::duration)]
    scrub_every: Option<Duration>,
    #[command(flatten)]
    pub gateways: GatewayOptions,
    /// Stop when standard input closes, so that a peer cannot outlive the program that started it
    #[arg(long, hide = true, value_parser = typed::flag)]
    pub stop_with_stdin: bool,
    /// Only `strew.toml` can have these.
    #[arg(skip)]
    pub jobs: Vec<NamedJob>,
}

impl RunOptions {
    pub fn builder(mut self, folder: &Path) -> Result<Builder> {
        fn maybe<T>(
            builder: Builder,
            value: Option<T>,
            set: impl FnOnce(Builder, T) -> Builder,
        ) -> Builder {
            match value {
                Some(value) => set(builder, value),
                None => builder,
            }
        }
        // The file may be deleted once the peer has joined.
        if let Some(path) = self.join_file.filter(|path| {
            self.join.is_empty() && (path.exists() || !folder.join("identity").exists())
        }) {
            self.join.push(crate::secrets::read(&path)?);
        }
        let mut builder =
            Node::builder(folder).mdns(!self.no_mdns).relay(!self.no_relay).index(!self.no_index);
        builder = match (self.init, self.join.is_empty()) {
            (true, false) => {
                return Err(Error::invalid("a peer cannot both found a cluster and join one")
                    .note("give --init or --join, not both"));
            }
            (true, true) => builder.init(),
            // An invite pasted with spaces and no quotes arrives in pieces.
            (false, false) => builder.join(self.join.concat()),
            (false, true) => builder,
        };
        if self.reset_settings {
            builder = builder.reset_settings();
        }
        builder = self.listen.into_iter().fold(builder, Builder::listen);
        builder = self.advertise.into_iter().fold(builder, Builder::advertise);
        builder = maybe(builder, self.uplink_rate, Builder::uplink_rate);
        builder = maybe(builder, self.name, |builder, name| builder.name(name.as_str()));
        builder = maybe(builder, self.role, Builder::role);
        builder = maybe(builder, self.zone, |builder, zone| builder.zone(zone.as_str()));
        builder = maybe(builder, self.outbox_capacity, Builder::outbox_capacity);
        builder = maybe(builder, self.outbox_when_full, Builder::outbox_when_full);
        builder = maybe(builder, self.max_readers, Builder::max_readers);
        builder = maybe(builder, self.max_writers, Builder::max_writers);
        builder = maybe(builder, self.domain, |builder, domain| builder.domain(domain.as_str()));
        builder = maybe(builder, self.reliability.map(Reliability::get), Builder::reliability);
        builder = maybe(builder, self.capacity, Builder::capacity);
        builder = maybe(builder, self.repair_after, Builder::repair_after);
        builder = maybe(builder, self.repair_rate, Builder::repair_rate);
        builder = maybe(builder, self.scrub_every, Builder::scrub_every);
        builder =
            maybe(builder, self.location.map(Into::into), |builder, (latitude, longitude)| {
                builder.location(latitude, longitude)
            });
        builder = maybe(builder, self.heat_window, Builder::heat_window);
        builder = maybe(builder, self.read_policy, Builder::read_policy);
        Ok(maybe(builder, self.proxy, Builder::proxy))
    }
}
