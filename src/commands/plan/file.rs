//! Reads a fleet file.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;
use strew_node::{Error, Location, Name, Policy, Result, printable};
use strew_placement::{Delays, Domain, Peer, Request, Zone, hash};
use strew_protocol::{PeerId, typed};

use super::entry::{Entry, amount, bytes, count, each, list, milliseconds, parsed, word};
use super::site::{Member, Members, Site, Wanted};

const MAX_FILE_BYTES: u64 = 512 << 20;
/// The zone of a peer that names none, as on a live fleet.
const FIRST_ZONE: &str = "default";

/// With a `live` site the file has only objects.
pub fn read(path: &Path, live: Option<Site>) -> Result<(Site, Vec<Wanted>)> {
    if std::fs::metadata(path).map_err(Error::invalid)?.len() > MAX_FILE_BYTES {
        return Err(Error::invalid("it is over 512 MiB"));
    }
    let text = typed::text(&std::fs::read(path).map_err(Error::invalid)?)?;
    let strict = "it must be strict JSON: straight double quotes, no comments, and no comma before a closing bracket";
    let document: Value =
        serde_json::from_str(&text).map_err(|error| Error::invalid(error).note(strict))?;
    let top = Entry::new(&document, &["peers", "latency_ms", "links", "objects"])?;
    let site = match live {
        None => site(&top)?,
        Some(_) if ["peers", "latency_ms", "links"].iter().any(|&key| !document[key].is_null()) => {
            return Err(Error::invalid("it describes peers, and --live takes the running ones")
                .note("give it only objects, or leave out --live"));
        }
        Some(live) => live,
    };
    let objects = top.optional("objects", list)?.unwrap_or_default();
    let objects = each(objects, "objects", "key", |value, _| object(value, &site.members))?;
    Ok((site, objects))
}

fn site(top: &Entry<'_>) -> Result<Site> {
    let described = each(top.required("peers", list)?, "peers", "name", peer)?;
    let members = Members::of(described.iter().map(|(member, ..)| member.clone()).collect())?;
    let locations = described.iter().map(|&(.., location)| location).collect();
    let delays = match (top.optional("latency_ms", list)?, top.optional("links", list)?) {
        (Some(_), Some(_)) => {
            return Err(Error::invalid("it has both latency_ms and links").note("give one of them"));
        }
        (Some(matrix), None) if !matrix.is_empty() => {
            Delays::from_measurements(locations, measurements(matrix, &members)?)
        }
        (None, Some(links)) if !links.is_empty() => network(links, locations, &members)?,
        _ => Delays::from_locations(locations),
    };
    Ok(Site::new(members, described.into_iter().map(|(_, peer, _)| peer).collect(), delays))
}

fn peer(value: &Value, position: usize) -> Result<(Member, Peer, Option<Location>)> {
    let entry = Entry::new(
        value,
        &["name", "capacity", "reliability", "zone", "domain", "role", "location", "bandwidth"],
    )?;
    let (id, capacity) = (PeerId(position as u64), entry.required("capacity", bytes)?);
    let zone: Name = entry.optional("zone", parsed)?.map_or_else(|| FIRST_ZONE.parse(), Ok)?;
    let plain = Peer::new(id, capacity);
    let peer = Peer {
        zone: Zone::of(&zone),
        domain: Domain::of(id, entry.optional("domain", parsed::<Name>)?.as_ref()),
        role: entry.optional("role", parsed)?.unwrap_or_default(),
        reliability: entry.optional("reliability", parsed)?.unwrap_or(plain.reliability),
        holds: capacity > 0,
        bandwidth: entry.optional("bandwidth", |value| typed::rate(&word(value)?))?,
        ..plain
    };
    let location =
        |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from).parse();
    let name = entry.required("name", word)?;
    let member = Member { name, zone, is_manager: false, is_confined: false };
    Ok((member, peer, entry.optional("location", location)?))
}

fn object(value: &Value, members: &Members) -> Result<Wanted> {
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
            "zone",
            "spread",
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
    let id = |name: &Value| members.id(&word(name)?);
    let confined = members.iter().filter(|(_, member)| member.is_confined);
    let request = Request {
        key: hash(&key),
        size: entry.required("size", bytes)?,
        policy,
        group: entry.optional("group", |value| policy.check_group(count(value)?))?.unwrap_or(1),
        producer: entry.optional("producer", id)?,
        consumers: entry
            .optional("consumers", |value| list(value)?.iter().map(id).collect())?
            .unwrap_or_default(),
        avoid: confined.map(|(id, _)| id).collect(),
        ..Request::default()
    };
    // A bucket that a put makes is homed in the writer's zone.
    let writers = &members.all[request.producer.map_or(0, |id| id.0 as usize)].zone;
    let home = entry.optional("zone", |value| known_zone(value, members))?;
    Ok(Wanted {
        key,
        popularity: entry.optional("popularity", amount)?,
        home: Zone::of(home.as_ref().unwrap_or(writers)),
        spread: entry.optional("spread", parsed)?.unwrap_or_default(),
        request,
    })
}

fn known_zone(value: &Value, members: &Members) -> Result<Name> {
    let zone: Name = parsed(value)?;
    let zones: BTreeSet<_> = members.all.iter().map(|member| member.zone.as_str()).collect();
    match zones.contains(zone.as_str()) {
        true => Ok(zone),
        false => Err(typed::unknown("zone", zone.as_str(), zones)),
    }
}

/// A null stands for a pair that was not measured.
fn measurements(matrix: &[Value], members: &Members) -> Result<Vec<(usize, usize, f32)>> {
    let (peers, mut measured) = (&members.all, Vec::new());
    let wrong_length = |what: String, found: usize| {
        Error::invalid(format!("{what} has {found} entries, and there are {} peers", peers.len()))
    };
    if matrix.len() != peers.len() {
        return Err(wrong_length("latency_ms".into(), matrix.len()));
    }
    for (from, row) in matrix.iter().enumerate() {
        let place =
            || format!("latency_ms[{from}], the row of \"{}\",", printable(&peers[from].name));
        let row = list(row).map_err(|_| Error::invalid(format!("{} is not a list", place())))?;
        if row.len() != peers.len() {
            return Err(wrong_length(place(), row.len()));
        }
        for (to, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_null()) {
            let cell_place = || {
                format!(
                    "in latency_ms[{from}][{to}], from \"{}\" to \"{}\"",
                    printable(&peers[from].name),
                    printable(&peers[to].name)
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

fn network(links: &[Value], locations: Vec<Option<Location>>, members: &Members) -> Result<Delays> {
    let link = |value: &Value, _| {
        let entry = Entry::new(value, &["a", "b", "ms"])?;
        let end =
            |key| entry.required(key, |value| members.id(&word(value)?)).map(|id| id.0 as usize);
        Ok((end("a")?, end("b")?, entry.required("ms", milliseconds)?))
    };
    let delays = Delays::from_links(locations, each(links, "links", "a", link)?);
    match delays.cut_off() {
        Some(peer) => Err(Error::invalid(format!(
            "peers[{peer}], \"{}\", is unreachable: no links join it to the rest",
            printable(&members.all[peer].name)
        ))),
        None => Ok(delays),
    }
}
