//! Reads a fleet file. Every complaint names the entry that it is about.

use std::collections::HashMap;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use serde_json::{Map as Fields, Value};
use strew_node::{Error, Location, Name, Policy, Result, printable};
use strew_placement::{Delays, Domain, Fleet, Map, Peer, Request, hash};
use strew_protocol::{PeerId, typed};

/// Delays between all pairs are kept in memory.
const MAX_PEERS: usize = 5000;
const MAX_FILE_BYTES: u64 = 512 << 20;

/// A peer's id is its position in `names`.
pub struct FleetFile {
    pub names: Vec<String>,
    pub fleet: Fleet,
    pub objects: Vec<Wanted>,
}

pub struct Wanted {
    pub key: String,
    pub popularity: Option<f64>,
    pub request: Request,
}

pub fn read(path: &Path) -> Result<FleetFile> {
    if std::fs::metadata(path).map_err(Error::invalid)?.len() > MAX_FILE_BYTES {
        return Err(Error::invalid("it is over 512 MiB"));
    }
    let text = typed::text(&std::fs::read(path).map_err(Error::invalid)?)?;
    let strict = "it must be strict JSON: straight double quotes, no comments, and no comma before a closing bracket";
    let document: Value =
        serde_json::from_str(&text).map_err(|error| Error::invalid(error).note(strict))?;
    let top = Entry::new(&document, &["peers", "latency_ms", "links", "objects"])?;

    let described = each(top.required("peers", list)?, "peers", "name", peer)?;
    if !(1..=MAX_PEERS).contains(&described.len()) {
        return Err(Error::invalid(format!("it has {} peers", described.len()))
            .note(format!("list 1 to {MAX_PEERS}")));
    }
    let names = Names::of(described.iter().map(|(name, ..)| name.clone()).collect())?;
    let locations = described.iter().map(|&(.., location)| location).collect();
    let delays = match (top.optional("latency_ms", list)?, top.optional("links", list)?) {
        (Some(_), Some(_)) => {
            return Err(Error::invalid("it has both latency_ms and links").note("give one of them"));
        }
        (Some(matrix), None) if !matrix.is_empty() => {
            Delays::from_measurements(locations, measurements(matrix, &names)?)
        }
        (None, Some(links)) if !links.is_empty() => network(links, locations, &names)?,
        _ => Delays::from_locations(locations),
    };
    let objects =
        each(top.optional("objects", list)?.unwrap_or_default(), "objects", "key", |value, _| {
            object(value, &names)
        })?;
    let fleet: Fleet = described.into_iter().map(|(_, peer, _)| peer).collect();
    let map = Map::new(fleet.peers().iter().map(|peer| peer.id).collect(), delays, None);
    Ok(FleetFile { names: names.in_order, fleet: fleet.with_map(Arc::new(map)), objects })
}

fn peer(value: &Value, position: usize) -> Result<(String, Peer, Option<Location>)> {
    let entry = Entry::new(
        value,
        &["name", "capacity", "reliability", "zone", "domain", "role", "location", "bandwidth"],
    )?;
    let (id, capacity) = (PeerId(position as u64), entry.required("capacity", bytes)?);
    entry.optional("zone", parsed::<Name>)?;
    let plain = Peer::new(id, capacity);
    let peer = Peer {
        domain: Domain::of(id, entry.optional("domain", parsed::<Name>)?.as_ref()),
        role: entry.optional("role", parsed)?.unwrap_or_default(),
        reliability: entry.optional("reliability", parsed)?.unwrap_or(plain.reliability),
        holds: capacity > 0,
        bandwidth: entry.optional("bandwidth", |value| typed::rate(&word(value)?))?,
        ..plain
    };
    let location =
        |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from).parse();
    Ok((entry.required("name", word)?, peer, entry.optional("location", location)?))
}

fn object(value: &Value, names: &Names) -> Result<Wanted> {
    let entry = Entry::new(
        value,
        &[
            "key",
            "size",
            "reliability",
            "replicas",
            "code",
            "group",
            "producer",
            "consumers",
            "popularity",
        ],
    )?;
    let policies = [
        entry.optional("reliability", |value| parsed(value).map(Policy::Reliability))?,
        entry.optional("replicas", |value| Policy::replicas(count(value)?))?,
        entry.optional("code", |value| parsed(value).map(Policy::Code))?,
    ];
    if policies.iter().flatten().count() > 1 {
        return Err(Error::invalid("it has more than one of reliability, replicas and code"));
    }
    let (key, policy) =
        (entry.required("key", word)?, policies.into_iter().flatten().next().unwrap_or_default());
    let request = Request {
        key: hash(&key),
        size: entry.required("size", bytes)?,
        policy,
        group: entry.optional("group", |value| policy.check_group(count(value)?))?.unwrap_or(1),
        producer: entry.optional("producer", |value| names.id(value))?,
        consumers: entry
            .optional("consumers", |value| {
                list(value)?.iter().map(|name| names.id(name)).collect()
            })?
            .unwrap_or_default(),
        ..Request::default()
    };
    Ok(Wanted { key, popularity: entry.optional("popularity", amount)?, request })
}

/// A null stands for a pair that was not measured.
fn measurements(matrix: &[Value], names: &Names) -> Result<Vec<(usize, usize, f32)>> {
    let (peers, mut measured) = (&names.in_order, Vec::new());
    let wrong_length = |what: String, found: usize| {
        Error::invalid(format!("{what} has {found} entries, and there are {} peers", peers.len()))
    };
    if matrix.len() != peers.len() {
        return Err(wrong_length("latency_ms".into(), matrix.len()));
    }
    for (from, row) in matrix.iter().enumerate() {
        let place = || format!("latency_ms[{from}], the row of \"{}\",", printable(&peers[from]));
        let row = list(row).map_err(|_| Error::invalid(format!("{} is not a list", place())))?;
        if row.len() != peers.len() {
            return Err(wrong_length(place(), row.len()));
        }
        for (to, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_null()) {
            let cell_place = || {
                format!(
                    "in latency_ms[{from}][{to}], from \"{}\" to \"{}\"",
                    printable(&peers[from]),
                    printable(&peers[to])
                )
            };
            measured.push((
                from,
                to,
                milliseconds(cell).map_err(|error| error.context(cell_place()))?,
            ));
        }
    }
    Ok(measured)
}

fn network(links: &[Value], locations: Vec<Option<Location>>, names: &Names) -> Result<Delays> {
    let link = |value: &Value, _| {
        let entry = Entry::new(value, &["a", "b", "ms"])?;
        let end = |key| entry.required(key, |value| names.id(value)).map(|id| id.0 as usize);
        Ok((end("a")?, end("b")?, entry.required("ms", milliseconds)?))
    };
    let delays = Delays::from_links(locations, each(links, "links", "a", link)?);
    match delays.cut_off() {
        Some(peer) => Err(Error::invalid(format!(
            "peers[{peer}], \"{}\", is unreachable: no links join it to the rest",
            printable(&names.in_order[peer])
        ))),
        None => Ok(delays),
    }
}

struct Names {
    in_order: Vec<String>,
    positions: HashMap<String, usize>,
}

impl Names {
    fn of(in_order: Vec<String>) -> Result<Self> {
        let mut positions = HashMap::new();
        for (position, name) in in_order.iter().enumerate() {
            if let Some(earlier) = positions.insert(name.clone(), position) {
                return Err(Error::invalid(format!(
                    "peers[{earlier}] and peers[{position}] are both named \"{}\"",
                    printable(name)
                )));
            }
        }
        Ok(Self { in_order, positions })
    }

    fn id(&self, value: &Value) -> Result<PeerId> {
        let name = word(value)?;
        let position = self.positions.get(&name).ok_or_else(|| {
            typed::unknown("peer", &name, self.in_order.iter().map(String::as_str))
        })?;
        Ok(PeerId(*position as u64))
    }
}

/// A JSON object whose keys are all known.
struct Entry<'a>(&'a Fields<String, Value>);

impl<'a> Entry<'a> {
    fn new(value: &'a Value, known: &[&str]) -> Result<Self> {
        let fields = value.as_object().ok_or_else(|| {
            Error::invalid(format!("it must be an object, with keys among {}", known.join(", ")))
        })?;
        let stray = fields.keys().find(|key| !known.contains(&key.as_str()));
        stray.map_or(Ok(Self(fields)), |key| Err(typed::unknown("key", key, known.iter().copied())))
    }

    fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0
            .get(key)
            .filter(|value| !value.is_null())
            .map(read)
            .transpose()
            .map_err(|error| error.context(format!("bad {key}")))
    }

    fn required<T>(&self, key: &str, read: impl FnOnce(&'a Value) -> Result<T>) -> Result<T> {
        self.optional(key, read)?.ok_or_else(|| Error::invalid(format!("\"{key}\" is missing")))
    }
}

/// Reads each entry of a list, and names the one that is wrong by its position and its `label`.
fn each<T>(
    entries: &[Value],
    list: &str,
    label: &str,
    read: impl Fn(&Value, usize) -> Result<T>,
) -> Result<Vec<T>> {
    let named = |(position, entry): (usize, &Value)| {
        let label = || {
            entry[label]
                .as_str()
                .map(|label| format!(", \"{}\"", printable(label)))
                .unwrap_or_default()
        };
        read(entry, position)
            .map_err(|error| error.context(format!("in {list}[{position}]{}", label())))
    };
    entries.iter().enumerate().map(named).collect()
}

fn list(value: &Value) -> Result<&[Value]> {
    value.as_array().map(Vec::as_slice).ok_or_else(|| Error::invalid("it must be a list"))
}

/// A string or a number, as text. Other programs write whole numbers as `1e9` or `2.0`.
fn word(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number
            .as_f64()
            .filter(|_| number.is_f64())
            .map_or_else(|| number.to_string(), |number| number.to_string())),
        _ => Err(Error::invalid("it must be a string or a number")),
    }
}

fn parsed<T: FromStr<Err = Error>>(value: &Value) -> Result<T> {
    word(value)?.parse()
}

fn bytes(value: &Value) -> Result<u64> {
    typed::size(&word(value)?)
}

fn count(value: &Value) -> Result<u8> {
    word(value)?
        .trim()
        .parse()
        .map_err(|_| Error::invalid(format!("{value} is not a whole number from 1 to 255")))
}

fn amount(value: &Value) -> Result<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number
        .filter(|number| (0.0..f64::INFINITY).contains(number))
        .ok_or_else(|| Error::invalid(format!("{value} is negative, or not a number")))
}

fn milliseconds(value: &Value) -> Result<f32> {
    const DAY_MS: f64 = 86_400_000.0;
    let ms = amount(value)?;
    if ms <= DAY_MS { Ok(ms as f32) } else { Err(Error::invalid(format!("{ms} ms is over a day"))) }
}
