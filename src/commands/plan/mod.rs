//! `plan`: what a fleet would hold, and where. It needs no running peer.

mod file;
mod summary;

use file::{FleetFile, Wanted};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;
use strew_node::Result;
use strew_placement::{
    Plan, Refusal, Request, layout_reliability, place, popularities, stored_bytes,
};
use summary::Summary;

use crate::args::{Global, PlanFleet};
use crate::output::{self, show};

/// One object's fate.
struct Placed {
    wanted: Wanted,
    plan: Result<Plan, Refusal>,
}

pub fn plan(global: &Global, PlanFleet { file, strategy, seed }: PlanFleet) -> Result<()> {
    let FleetFile { names, fleet, objects } =
        file::read(&file).map_err(|error| error.context(format!("cannot use {}", show(&file))))?;
    let mut fleet = fleet.expecting(objects.iter().map(|wanted| &wanted.request));
    let popularities = popularities(
        &objects.iter().map(|wanted| (wanted.popularity, wanted.request.size)).collect::<Vec<_>>(),
    );
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut placed = Vec::new();
    for (wanted, popularity) in objects.into_iter().zip(popularities) {
        let request = Request { strategy, popularity, ..wanted.request.clone() };
        let plan = place(&request, &fleet, rng);
        plan.iter().for_each(|plan| fleet.charge(&request, &plan.layout));
        placed.push(Placed { wanted, plan });
    }

    let summary = Summary::of(&placed, &fleet, &names);
    if !global.json {
        return output::line(summary.describe(strategy, &placed, &fleet, &names));
    }
    let entry = |Placed { wanted, plan }: &Placed| match plan {
        Ok(Plan { layout, short }) => {
            let groups = layout.shares.iter().map(|share| json!({ "peer": names[share.holder.0 as usize], "fragments": share.fragments.count() }));
            json!({
                "key": wanted.key, "need": layout.need, "groups": groups.collect::<Vec<_>>(), "under_target": short,
                "reliability": layout_reliability(layout, &fleet), "stored_bytes": stored_bytes(layout, wanted.request.size),
            })
        }
        Err(refusal) => json!({ "key": wanted.key, "refused": refusal.cause() }),
    };
    output::json(
        &json!({ "strategy": strategy, "summary": summary, "objects": placed.iter().map(entry).collect::<Vec<_>>() }),
    )
}
