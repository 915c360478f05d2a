//! Reads the jobs in `strew.toml`.
//!
//! A job's table has the options of its command as keys, and `from` and `to` for the two arguments. It is
//! turned into a command line, so that the two can never differ.

use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser};
use strew_bridge::FolderSync;
use strew_node::{Error, Name, Result};
use strew_protocol::typed;

use super::values::{plain_key, values_of};
use super::{JobCommand, Mqtt, NamedJob};

pub const KINDS: [&str; 3] = ["sync", "mqtt", "mirror"];
const MAX_JOBS: usize = 64;

#[derive(Parser)]
struct Alone {
    #[command(subcommand)]
    job: JobCommand,
}

/// Adds the jobs of one kind. Files that they name are found from `folder`.
pub fn read(
    kind: &str,
    tables: &toml::Value,
    folder: &Path,
    jobs: &mut Vec<NamedJob>,
) -> Result<()> {
    let tables = tables.as_array().map_or(std::slice::from_ref(tables), Vec::as_slice);
    for (table, number) in tables.iter().zip(1..) {
        let table = table.as_table().ok_or_else(|| {
            Error::invalid(format!("{kind} must be a table"))
                .note(format!("write [[{kind}]] on a line of its own, and its keys under that"))
        })?;
        let job = job(kind, table, format!("{kind}-{number}"), folder);
        let job = job.map_err(|error| error.context(format!("in [[{kind}]] number {number}")))?;
        if jobs.iter().any(|other| other.name == job.name) {
            return Err(Error::invalid(format!("two jobs are named {}", job.name)));
        } else if let Some(twin) =
            jobs.iter().find(|other| shares_state(&other.command, &job.command))
        {
            return Err(Error::invalid(format!(
                "{} and {} have the same from and to",
                twin.name, job.name
            ))
            .note("make them one table; include, exclude and topic take lists"));
        } else if jobs.len() == MAX_JOBS {
            return Err(Error::invalid(format!("a peer runs at most {MAX_JOBS} jobs")));
        }
        jobs.push(job);
    }
    Ok(())
}

/// Only one of two such jobs could run.
fn shares_state(one: &JobCommand, other: &JobCommand) -> bool {
    match (one, other) {
        (JobCommand::Sync(one), JobCommand::Sync(other)) => {
            (&one.from, &one.to, one.down) == (&other.from, &other.to, other.down)
        }
        (JobCommand::Mqtt(one), JobCommand::Mqtt(other)) => {
            let session =
                |mqtt: &Mqtt| (mqtt.from.to_string(), mqtt.to.to_string(), mqtt.client_id.clone());
            session(one) == session(other)
        }
        _ => false,
    }
}

fn job(kind: &str, table: &toml::Table, mut name: String, folder: &Path) -> Result<NamedJob> {
    let grammar = Alone::command();
    let options: Vec<_> =
        grammar.find_subcommand(kind).into_iter().flat_map(clap::Command::get_arguments).collect();
    let (mut line, mut seen) = (vec![String::new(), kind.into()], Vec::new());
    let (mut from, mut to) = (None, None);
    for (key, value) in table {
        let long = plain_key(key);
        let values = values_of(value)
            .ok_or_else(|| Error::invalid(format!("{long} must be a value or a list of values")))?;
        let one = || match &values[..] {
            [value] => Ok(value.clone()),
            _ => Err(Error::invalid(format!("{long} takes one value"))),
        };
        let bad_value = |error: Error| error.context(format!("bad value for {long}"));
        match (&*long, options.iter().find(|option| option.get_long() == Some(&long))) {
            _ if seen.contains(&long) => {
                return Err(Error::invalid(format!("{long} is given twice")));
            }
            ("name", _) => name = one()?.parse::<Name>().map_err(bad_value)?.to_string(),
            ("from", _) => from = Some(one()?),
            ("to", _) => to = Some(one()?),
            ("watch", _) if typed::flag(&one()?).map_err(bad_value)? => {}
            ("watch" | "dry-run", _) => {
                return Err(Error::invalid(format!("a job takes no {long}")).note(format!(
                    "it goes on for as long as its peer; to run it once, use `strew {kind}`"
                )));
            }
            ("at", _) => line.push(format!("--at={}", values.join(","))),
            (_, Some(option)) if option.get_action().takes_values() => {
                line.extend(values.iter().map(|value| format!("--{long}={value}")));
            }
            (_, Some(_)) => {
                line.extend(typed::flag(&one()?).map_err(bad_value)?.then(|| format!("--{long}")))
            }
            (_, None) => {
                let known = options
                    .iter()
                    .filter_map(|option| option.get_long())
                    .chain(["name", "from", "to"]);
                return Err(typed::unknown("key", key, known)
                    .note("an option of the peer itself goes above the first job"));
            }
        }
        seen.push(long);
    }
    let needed = |key: &str, value: Option<String>| {
        value.ok_or_else(|| Error::invalid(format!("it has no {key}")))
    };
    line.extend(["--".into(), needed("from", from)?, needed("to", to)?]);
    let mut command = Alone::try_parse_from(line).map_err(|error| mistake(&error))?.job;
    settle_in(&mut command, folder)?;
    Ok(NamedJob { name, command })
}

/// A service has no working folder that its user would know of.
fn settle_in(command: &mut JobCommand, folder: &Path) -> Result<()> {
    let files: Vec<&mut Option<PathBuf>> = match command {
        JobCommand::Sync(sync) => {
            sync.watch = true;
            sync.filter()?;
            if sync.moves {
                FolderSync::check_move(sync.answering.ack, sync.delete, sync.down)?;
            }
            if sync.ends()?.0.is_relative() {
                return Err(Error::invalid(
                    "the folder of a job must be a full path, which begins with /",
                ));
            }
            vec![&mut sync.key.key_file]
        }
        JobCommand::Mqtt(mqtt) => {
            vec![&mut mqtt.key.key_file, &mut mqtt.password_file, &mut mqtt.ca_file]
        }
        JobCommand::Mirror(mirror) => {
            mirror.watch = true;
            vec![&mut mirror.credentials_file, &mut mirror.ca_file]
        }
    };
    files.into_iter().flatten().for_each(|file| *file = folder.join(&*file));
    Ok(())
}

/// Says what clap says, about keys in place of options, and without the value that was turned down.
fn mistake(error: &clap::Error) -> Error {
    use clap::error::{ContextKind, ErrorKind};
    let key = |context| {
        let named = error.get(context).map(ToString::to_string).unwrap_or_default();
        named.split(' ').next().and_then(|option| option.strip_prefix("--")).map(String::from)
    };
    let named = key(ContextKind::InvalidArg);
    let cause = std::error::Error::source(error).map(|cause| {
        cause.downcast_ref::<Error>().cloned().unwrap_or_else(|| Error::invalid(cause))
    });
    match (error.kind(), named, cause) {
        (_, Some(named), Some(cause)) => cause.context(format!("bad value for {named}")),
        (_, None, Some(cause)) => cause,
        (ErrorKind::MissingRequiredArgument, Some(named), _) => {
            Error::invalid(format!("it has no {named}"))
        }
        (ErrorKind::ArgumentConflict, Some(named), _) => {
            match key(ContextKind::PriorArg).filter(|other| *other != named) {
                Some(other) => Error::invalid(format!("{named} and {other} do not go together")),
                None => Error::invalid(format!("{named} takes one value")),
            }
        }
        (kind, named, _) => {
            Error::invalid(format!("{}: {kind}", named.unwrap_or("from or to".into())))
        }
    }
}
