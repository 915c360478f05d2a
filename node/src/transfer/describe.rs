use std::collections::BTreeSet;

use strew_placement::{Fleet, Peer, meets_policy, object_reliability};
use strew_protocol::calls::leader::Found;
use strew_protocol::report::{GroupHealth, GroupInfo, ObjectInfo, PartInfo};
use strew_protocol::{
    Group, GroupState, Manifest, ObjectName, Part, PeerState, Registry, Spread, Standing,
};

/// Puts a manifest in a user's terms.
pub fn describe(name: &ObjectName, found: &Found, registry: &Registry) -> ObjectInfo {
    let Manifest { header, parts } = &found.manifest;
    let rules = registry.rules(&name.bucket);
    // Groups that a bucket's new spread will bring home count until then.
    let fleet = holders_of(found, registry).spreading(if rules.spread == Spread::Survive {
        rules.spread
    } else {
        Spread::Anywhere
    });
    let describe_group = |group: &Group| GroupInfo {
        peer: registry.name_of(group.holder),
        fragments: group.fragments.count(),
        state: match group.state {
            GroupState::Damaged => GroupHealth::Damaged,
            GroupState::Owed => GroupHealth::Owed,
            _ if fleet.get(group.holder).is_none() => GroupHealth::Down,
            GroupState::Extra => GroupHealth::Extra,
            GroupState::Whole => GroupHealth::Whole,
        },
    };
    let describe_part = |part: &Part| PartInfo {
        size: part.shape.size(),
        need: part.shape.need(),
        groups: part.written().map(describe_group).collect(),
        owed: part
            .groups
            .iter()
            .filter(|group| group.state == GroupState::Owed)
            .map(describe_group)
            .collect(),
    };
    let layouts = found.manifest.layouts();
    let ObjectName { bucket, key } = header.shown_name(name);
    let is_old = name.bucket.is_archive();
    ObjectInfo {
        bucket,
        key,
        size: header.plain_size(),
        encrypted: header.seal.is_some(),
        blake3: header.blake3.map(|hash| hash.to_string()),
        version: if is_old { header.id() } else { header.version },
        meta_version: header.meta_version,
        modified_ms: header.time_ms,
        meta: header.meta.clone(),
        etag: header.etag(),
        attributes: header.attributes.clone(),
        location: header.location,
        ttl_ms: header.ttl_ms.or(rules.ttl_ms.filter(|_| !is_old)),
        queued: false,
        policy: header.policy,
        strategy: header.strategy,
        target: header.policy.target(),
        reliability: object_reliability(&layouts, &fleet),
        under_target: !meets_policy(&layouts, header.policy, &fleet),
        stored_bytes: parts.iter().map(Part::stored_bytes).sum(),
        parts: parts.iter().map(describe_part).collect(),
        explanation: Vec::new(),
    }
}

/// An object's holders, without those that are down or removed.
pub fn holders_of(found: &Found, registry: &Registry) -> Fleet {
    let holders: BTreeSet<_> = found.manifest.groups().map(|group| group.holder).collect();
    let standing =
        holders.iter().filter(|&&holder| !found.absent.contains(&(holder, PeerState::Down)));
    let members = standing.filter_map(|holder| registry.members.get(holder));

    members.filter(|member| member.standing != Standing::Removed).map(Peer::of).collect()
}
