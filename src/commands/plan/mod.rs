//! `plan`: what a fleet would hold, and where, and what the loss or the gain of a peer would do.
//!
//! The fleet comes from a `file`, or from the `live` one. Nothing here changes it.

mod entry;
mod file;
mod live;
mod site;
mod summary;
mod what_if;

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};
use site::{Object, Site, Wanted};
use strew_node::{Error, Result};
use strew_placement::{Request, place, popularities};
use summary::Summary;
use what_if::WhatIf;

use crate::args::{Global, PlanFleet};
use crate::output::{self, show};

pub fn plan(global: &Global, options: PlanFleet) -> Result<()> {
    let PlanFleet { strategy, seed, ref without, ref add, .. } = options;
    let is_what_if = !(without.is_empty() && add.is_empty());
    let (mut site, mut objects, wanted) = load(global, &options, is_what_if)?;
    let what_if = WhatIf::of(&site, without, add)?;

    let rng = &mut StdRng::seed_from_u64(seed);
    site.expect(wanted.iter().map(|wanted| &wanted.request));
    let popularities = popularities(
        &wanted.iter().map(|wanted| (wanted.popularity, wanted.request.size)).collect::<Vec<_>>(),
    );
    for (mut wanted, popularity) in wanted.into_iter().zip(popularities) {
        wanted.request = Request { strategy, popularity, ..wanted.request };
        let plan = place(&wanted.request, &site.view(&wanted), rng);
        plan.iter().for_each(|plan| site.fleet.charge(&wanted.request, &plan.layout));
        let kept = plan.map(|plan| vec![(plan.layout, wanted.request.size)]);
        objects.push(Object { wanted, kept });
    }
    let outcome = is_what_if.then(|| what_if.apply(&mut site, &mut objects, rng)).transpose()?;

    let summary = Summary::of(&objects, &site);
    if !global.json {
        return output::line(summary.describe(strategy, outcome.as_ref(), &objects, &site));
    }
    let objects: Vec<_> = objects.iter().map(|object| to_json(object, &site)).collect();
    let mut plan = json!({ "strategy": strategy, "summary": summary, "objects": objects });
    if let Some(outcome) = outcome {
        plan["what_if"] = json!(outcome);
    }
    output::json(&plan)
}

/// The peers, the objects that they hold, and those that are to be placed.
fn load(
    global: &Global,
    options: &PlanFleet,
    is_what_if: bool,
) -> Result<(Site, Vec<Object>, Vec<Wanted>)> {
    // Where new objects go depends only on how full the peers are, so a large catalog need not be read.
    let with_objects = is_what_if || options.file.is_none();
    let live = options.live.then(|| live::read(global, with_objects)).transpose()?;
    let (site, stored) = live.unzip();
    let stored = stored.unwrap_or_default();
    let Some(path) = &options.file else {
        let site = site.ok_or_else(|| Error::invalid("give a fleet file, or pass --live"))?;
        return Ok((site, stored, Vec::new()));
    };
    let (site, wanted) = file::read(path, site)
        .map_err(|error| error.context(format!("cannot use {}", show(path))))?;
    Ok((site, stored, wanted))
}

/// An object whose parts differ is shown by one of them.
fn to_json(object: &Object, site: &Site) -> Value {
    let key = &object.wanted.key;
    let first = match object.first_layout() {
        Ok(first) => site.left_of(first),
        Err(refusal) => return json!({ "key": key, "refused": refusal.cause() }),
    };
    let groups = first.shares.iter().map(
        |share| json!({ "peer": site.name(share.holder), "fragments": share.fragments.count() }),
    );
    json!({
        "key": key,
        "need": first.need,
        "groups": groups.collect::<Vec<_>>(),
        "under_target": object.is_under_target(site),
        "unreadable": object.is_unreadable(site),
        "reliability": object.reliability(site),
        "stored_bytes": object.stored_bytes(site),
    })
}
