//! Says in plain words why an object is kept as it is.

use strew_protocol::{GroupState, Manifest, PeerId, Policy, Strategy};

use crate::codes::{MAX_WIDTH, MIN_CODED_BYTES};
use crate::methods::method;
use crate::{Fleet, layout_reliability};

/// One paragraph for the layout, one for the method, and one line for each holder of the first part.
///
/// `about` gives a holder's name, and its mean round trip to the zone if that is known.
pub fn explain(
    manifest: &Manifest,
    fleet: &Fleet,
    about: impl Fn(PeerId) -> (String, Option<f32>),
) -> Vec<String> {
    let (header, Some(part)) = (&manifest.header, manifest.parts.first()) else {
        return Vec::new();
    };
    let layout = part.layout();
    let (need, holders) = (layout.need, layout.shares.len());
    let shape = match need {
        1 => format!("It is kept as whole replicas, {holders} of them, and any one can serve it."),
        _ => format!(
            "Each stripe is coded into {} fragments on {holders} holders, and any {need} rebuild it.",
            layout.fragments()
        ),
    };
    let cause = match header.policy {
        Policy::Replicas(_) | Policy::Code(_) => format!("Its writer asked for {}.", header.policy),
        _ if holders > MAX_WIDTH && usize::from(need) >= MAX_WIDTH => format!(
            "It is large and was not being read, so it has a wide code, which reaches {} with fewer bytes.",
            header.policy
        ),
        _ if need > 1 => format!(
            "Of the codes on up to {MAX_WIDTH} holders, that reached {} with the fewest bytes.",
            header.policy
        ),
        _ if !method(header.strategy).codes() => {
            format!("Its strategy keeps replicas, and adds them until it has {}.", header.policy)
        }
        _ if header.size < MIN_CODED_BYTES => format!(
            "Under {} KiB one copy is quicker to fetch than fragments, so it has replicas enough for {}.",
            MIN_CODED_BYTES >> 10,
            header.policy
        ),
        _ => format!(
            "No code reached {} with fewer bytes, on the peers that there were.",
            header.policy
        ),
    };
    let mut without_one = layout.clone();
    without_one.shares.pop();
    let margin = format!(
        "These holders give {}; one fewer would give {}.",
        layout_reliability(&layout, fleet),
        layout_reliability(&without_one, fleet)
    );
    let mut lines = vec![
        format!("{shape} {cause} {margin}"),
        format!("Strategy {}: {}", header.strategy, choice(header.strategy)),
    ];

    lines.extend(part.groups.iter().map(|group| {
        let (name, remoteness) = about(group.holder);
        let role = match group.state {
            GroupState::Extra => "has an extra replica for the readers near it, which goes when they stop",
            GroupState::Owed => "is owed its group, which is written when it is idle, the object turns hot, or a deadline passes",
            GroupState::Damaged => "has a damaged group, which is being replaced",
            GroupState::Whole if group.id.write() != header.write => "took its group later, in a repair or a move",
            GroupState::Whole if group.holder == header.write.peer => "wrote the object, so its group cost no transfer",
            GroupState::Whole => "was chosen when the object was written",
        };
        let standing = fleet.counted(group.holder).map_or("it is down".into(), |peer| format!("its reliability is {}", peer.reliability));
        let nearness = remoteness.map(|ms| format!(", and it is {ms:.1} ms from the other peers on average")).unwrap_or_default();
        format!("{name} {role}; {standing}{nearness}.")
    }));
    lines
}

fn choice(strategy: Strategy) -> &'static str {
    match strategy {
        Strategy::Auto => {
            "the peers nearest to its subscribers, its readers or else the whole zone, in distinct domains, passing over any that is well beyond its share of the data."
        }
        Strategy::Drps => {
            "the writer, then roomy peers of low and high reliability in turn, each swapped for a less loaded one that is as good."
        }
        Strategy::Nsga2 => {
            "the best compromise that a genetic search found between headroom, even storage and nearness to the writer."
        }
        Strategy::VirtualSpace => {
            "the peers nearest to points on a map of delays, set by its key, and nearer the centre the more it is read."
        }
        Strategy::Multicopy => {
            "the peers that make writing it, and getting it to its consumers, cost least."
        }
        Strategy::Spatial => {
            "of the peers around its writer and its consumers, those with the least delay."
        }
        Strategy::Distance => "the peers nearest on the ground to its writer and its consumers.",
        Strategy::Latency => {
            "of all peers, those with the least delay from its writer to its consumers."
        }
        Strategy::Random => "any peers with room, drawn at random.",
    }
}
