//! The options of `strew run`, from flags, variables and `strew.toml`.

use std::path::Path;
use std::time::Duration;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Args, CommandFactory, FromArgMatches, Parser};
use strew_node::{Builder, Error, Location, Name, Node, ReadPolicy, Reliability, Result, Role};
use strew_protocol::typed;

use crate::args::{Cli, Command};
use crate::commands::GatewayOptions;
use crate::output::show;

const FILE: &str = "strew.toml";
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Debug, Args)]
pub struct RunOptions {
    /// Found a new cluster, unless the folder already has a peer
    #[arg(long, value_parser = typed::flag)]
    init: bool,
    /// Join a cluster, unless the folder already has a peer
    #[arg(long, value_name = "INVITE", num_args = 1..)]
    join: Vec<String>,
    /// This peer's name [default: the host name, made unique]
    #[arg(long)]
    name: Option<Name>,
    /// Where to listen, such as /ip4/0.0.0.0/tcp/7400; may be repeated [default: all interfaces, on a port that is kept]
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    listen: Vec<String>,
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
    /// The most to hold, such as 200GB; 0 holds nothing [default: four fifths of the free disk]
    #[arg(long, value_name = "SIZE", value_parser = typed::size)]
    capacity: Option<u64>,
    /// The most that `put --ack local` may queue [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = typed::size)]
    outbox_capacity: Option<u64>,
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
}

impl RunOptions {
    pub fn builder(self, folder: &Path) -> Result<Builder> {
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
        let mut builder = Node::builder(folder).mdns(!self.no_mdns);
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
        builder = self.listen.into_iter().fold(builder, Builder::listen);
        builder = maybe(builder, self.name, |builder, name| builder.name(name.as_str()));
        builder = maybe(builder, self.role, Builder::role);
        builder = maybe(builder, self.zone, |builder, zone| builder.zone(zone.as_str()));
        builder = maybe(builder, self.outbox_capacity, Builder::outbox_capacity);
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

/// Parses the command line. For `run`, the folder's file supplies the defaults.
pub fn parse() -> Result<Cli> {
    let cli = parse_with(&[])?;
    let Command::Run(_) = cli.command else { return Ok(cli) };
    let path = cli.global.folder()?.join(FILE);
    let defaults =
        read_file(&path).map_err(|error| error.context(format!("cannot use {}", show(&path))))?;
    parse_with(&defaults)
}

fn parse_with(defaults: &[(clap::Id, Vec<String>)]) -> Result<Cli> {
    let command = Cli::command().mut_subcommand("run", |run| {
        run.mut_args(|option| {
            let variable = format!("STREW_{}", option.get_id().as_str().to_uppercase());
            match defaults.iter().find(|(id, _)| id == option.get_id()) {
                Some((_, values)) => option.default_values(values.clone()),
                None => option,
            }
            .env(variable)
            .hide_env(true)
        })
    });
    let parsed = command.try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches));
    parsed.map_err(|error| bad_value(&error).unwrap_or_else(|| error.exit()))
}

/// Our own words for a value that was turned down. clap's would repeat it whole, control characters and all.
fn bad_value(error: &clap::Error) -> Option<Error> {
    let cause = std::error::Error::source(error)?
        .downcast_ref::<Error>()
        .filter(|_| error.kind() == ErrorKind::ValueValidation)?;
    Some(match error.get(ContextKind::InvalidArg) {
        Some(ContextValue::String(option)) if option.starts_with('-') => {
            cause.clone().context(format!("bad value for {}", option.split(' ').next()?))
        }
        _ => cause.clone(),
    })
}

/// Each key of the file, as the option that it stands for and that option's values.
fn read_file(path: &Path) -> Result<Vec<(clap::Id, Vec<String>)>> {
    #[derive(Parser)]
    struct Alone {
        #[command(flatten)]
        _options: RunOptions,
    }
    match std::fs::metadata(path) {
        Ok(metadata) if metadata.len() > MAX_FILE_BYTES => {
            return Err(Error::invalid("it is over 1 MiB, so it is no list of options"));
        }
        Ok(_) => {}
        Err(_) => return Ok(Vec::new()),
    }
    let text = typed::text(&std::fs::read(path)?)?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        typed::mistake(&text, error.span(), error.message())
            .note("write each option as key = \"value\", with straight quotes")
    })?;
    let grammar = Alone::command();
    let mut options = Vec::new();
    for (key, value) in table {
        let long = key.trim().to_lowercase().replace('_', "-");
        let Some(option) = grammar.get_arguments().find(|option| option.get_long() == Some(&long))
        else {
            return Err(typed::unknown(
                "key",
                &key,
                grammar.get_arguments().filter_map(clap::Arg::get_long),
            ));
        };
        if options.iter().any(|(id, _)| id == option.get_id()) {
            return Err(Error::invalid(format!("{long} is given twice")));
        }
        let values = values_of(&value)
            .ok_or_else(|| Error::invalid(format!("{long} must be a value or a list of values")))?;
        // A location may be written as in a fleet file, `[lat, lon]`.
        let values = if long == "location" { vec![values.join(",")] } else { values };
        let checked = match option.get_action().takes_values() {
            true => grammar
                .clone()
                .try_get_matches_from(
                    std::iter::once(String::new())
                        .chain(values.iter().map(|value| format!("--{long}={value}"))),
                )
                .map(drop)
                .map_err(|error| {
                    std::error::Error::source(&error)
                        .map_or_else(|| Error::invalid("it takes one value"), Error::invalid)
                }),
            false => typed::flag(&values.concat()).map(drop),
        };
        checked.map_err(|error| error.context(format!("bad value for {long}")))?;
        options.push((option.get_id().clone(), values));
    }
    Ok(options)
}

fn values_of(value: &toml::Value) -> Option<Vec<String>> {
    match value {
        toml::Value::String(text) => Some(vec![text.clone()]),
        toml::Value::Array(items) => {
            Some(items.iter().map(values_of).collect::<Option<Vec<_>>>()?.concat())
        }
        toml::Value::Table(_) => None,
        other => Some(vec![other.to_string()]),
    }
}
