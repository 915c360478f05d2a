use std::collections::BTreeSet;

use strew_placement::{Fleet, Peer, meets_policy, object_reliability};
use strew_protocol::calls::leader::Found;
use strew_protocol::report::{GroupHealth, GroupInfo, ObjectInfo, PartInfo};
use strew_protocol::{
    Group, GroupState, Manifest, ObjectName, Part, PeerState, Registry, Standing,
};

/// Puts a manifest in a user's terms.
pub fn describe(name: &ObjectName, found: &Found, registry: &Registry) -> ObjectInfo {
    let Manifest { header, parts } = &found.manifest;
    let holders: BTreeSet<_> =
        parts.iter().flat_map(|part| &part.groups).map(|group| group.holder).collect();
    let standing =
        holders.iter().filter(|&&holder| !found.absent.contains(&(holder, PeerState::Down)));
    let members = standing.filter_map(|holder| registry.members.get(holder));
    let fleet: Fleet =
        members.filter(|member| member.standing != Standing::Removed).map(Peer::of).collect();

    let describe_group = |group: &Group| GroupInfo {
        peer: registry.name_of(group.holder),
        fragments: group.fragments.count(),
        state: match group.state {
            GroupState::Damaged => GroupHealth::Damaged,
            GroupState::Whole if fleet.get(group.holder).is_none() => GroupHealth::Down,
            GroupState::Whole => GroupHealth::Whole,
        },
    };
    let describe_part = |part: &Part| PartInfo {
        size: part.shape.size(),
        need: part.shape.need(),
        groups: part.groups.iter().map(describe_group).collect(),
    };
    let mut layouts: Vec<_> = parts.iter().map(Part::layout).collect();
    layouts.dedup();
    ObjectInfo {
        bucket: name.bucket.clone(),
        key: name.key.clone(),
        size: header.size,
        blake3: header.blake3.map(|hash| hash.to_string()),
        version: header.version,
        meta_version: header.meta_version,
        modified_ms: header.time_ms,
        meta: header.meta.clone(),
        policy: header.policy,
        target: header.policy.target(),
        reliability: object_reliability(&layouts, &fleet),
        under_target: !meets_policy(&layouts, header.policy, &fleet),
        stored_bytes: parts.iter().map(Part::stored_bytes).sum(),
        parts: parts.iter().map(describe_part).collect(),
    }
}
