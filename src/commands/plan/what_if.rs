//! Loses and adds peers, and then does what the leaders would: repair, recode and even out.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use serde::Serialize;
use strew_node::{Error, Name, Result, printable};
use strew_placement::{
    Availability, Change, Domain, Fleet, Peer, Request, Zone, distinct_layouts, is_healthy, place,
    plan_drifts, plan_move, plan_recoding, plan_repair, share_bytes, stored_bytes,
};
use strew_protocol::limits::MAX_PART_BYTES;
use strew_protocol::{
    Digest, Group, GroupId, GroupState, Header, Layout, Manifest, Part, PeerId, Shape, WriteId,
};

use super::site::{Member, Members, Object, Site};
use super::summary::Summary;

/// Each part of an object is planned for, as on a live fleet.
const MAX_OBJECT_BYTES: u64 = 4 << 40;

/// The peers to lose, and those that new ones are to be like.
pub struct WhatIf {
    lost: BTreeSet<PeerId>,
    models: Vec<PeerId>,
}

/// What came of a [`WhatIf`].
#[derive(Serialize)]
pub struct Outcome {
    pub lost: Vec<String>,
    pub added: Vec<String>,
    /// The zones whose catalogs stop, for want of a majority of their managers.
    pub zones_stopped: BTreeSet<Name>,
    /// The objects that were repaired, recoded, moved or let in, and the bytes that this wrote.
    pub objects_changed: u64,
    pub written_bytes: u64,
    pub before: Summary,
}

/// The changes to objects so far.
struct Work<'a> {
    site: &'a mut Site,
    changed: BTreeSet<usize>,
    written_bytes: u64,
}

impl WhatIf {
    pub fn of(site: &Site, without: &[String], add: &[String]) -> Result<Self> {
        let ids = |names: &[String], option: &str| {
            let ids = names.iter().map(|name| site.members.id(name));
            ids.collect::<Result<Vec<_>>>().map_err(|error| error.context(format!("bad {option}")))
        };
        let lost = ids(without, "--without")?.into_iter().collect();
        Ok(Self { lost, models: ids(add, "--add")? })
    }

    pub fn apply(
        &self,
        site: &mut Site,
        objects: &mut [Object],
        rng: &mut StdRng,
    ) -> Result<Outcome> {
        if let Some(huge) = objects.iter().find(|one| one.wanted.request.size > MAX_OBJECT_BYTES) {
            let key = printable(&huge.wanted.key);
            return Err(Error::invalid(format!("\"{key}\" is over 4 TiB"))
                .note("list it as several objects, to use --without or --add"));
        }
        let before = Summary::of(objects, site);
        let known = site.members.all.len();
        if !self.models.is_empty() {
            *site = self.enlarged(site)?;
        }
        site.update(|peers| {
            self.lost.iter().for_each(|id| peers[id.0 as usize].availability = Availability::Lost);
        });

        let mut work = Work { site, changed: BTreeSet::new(), written_bytes: 0 };
        work.repair(objects, rng);
        if !self.models.is_empty() {
            work.recode(objects, rng);
        }
        work.even_out(objects);
        work.admit(objects, rng);
        let Work { site, changed, written_bytes } = work;
        Ok(Outcome {
            lost: self.lost.iter().map(|&id| site.name(id).to_owned()).collect(),
            added: site.members.all[known..].iter().map(|new| new.name.clone()).collect(),
            zones_stopped: zones_stopped(site),
            objects_changed: changed.len() as u64,
            written_bytes,
            before,
        })
    }

    /// Each new peer is empty, stands where its model does, and fails apart from it.
    fn enlarged(&self, site: &Site) -> Result<Site> {
        let (mut members, mut peers) = (site.members.all.clone(), site.fleet.peers().to_vec());
        let mut places: Vec<usize> = (0..peers.len()).collect();
        for model in self.models.iter().map(|id| id.0 as usize) {
            let (id, old) = (PeerId(peers.len() as u64), &peers[model]);
            peers.push(Peer {
                zone: old.zone,
                domain: Domain::Alone(id),
                role: old.role,
                reliability: old.reliability,
                holds: old.holds,
                bandwidth: old.bandwidth,
                ..Peer::new(id, old.used.saturating_add(old.room))
            });
            let names = (2..).map(|number| format!("{}-{number}", members[model].name));
            let name = names.into_iter().find(|name| members.iter().all(|one| one.name != *name));
            let name = name.unwrap_or_default();
            members.push(Member { name, is_manager: false, ..members[model].clone() });
            places.push(model);
        }
        Ok(Site::new(Members::of(members)?, peers, site.delays.among(&places)))
    }
}

impl Work<'_> {
    fn repair(&mut self, objects: &mut [Object], rng: &mut StdRng) {
        for (at, object) in objects.iter_mut().enumerate() {
            self.change(at, object, |manifest, avoid, fleet| {
                let can_read = manifest.layouts().iter().all(|layout| fleet.can_read(layout));
                (can_read && !is_healthy(manifest, fleet))
                    .then(|| plan_repair(manifest, avoid, fleet, rng).changes)
            });
        }
    }

    fn recode(&mut self, objects: &mut [Object], rng: &mut StdRng) {
        for (at, object) in objects.iter_mut().enumerate() {
            self.change(at, object, |manifest, avoid, fleet| {
                plan_recoding(manifest, avoid, fleet, rng)
            });
        }
    }

    /// Each zone's peers that are too full shed objects, to those under its mean.
    fn even_out(&mut self, objects: &mut [Object]) {
        let zones: BTreeSet<Zone> = self.site.fleet.peers().iter().map(|peer| peer.zone).collect();
        for zone in zones {
            let fleet = self.site.fleet.clone().seen_from(zone, None);
            let mut drifts = plan_drifts(&fleet.at_home());
            let mut takers = drifts.first().map(|drift| drift.to.clone()).unwrap_or_default();
            for (at, object) in objects.iter_mut().enumerate() {
                for drift in &mut drifts {
                    let bytes = held(&object.kept).get(&drift.from).copied().unwrap_or(0);
                    if object.wanted.home != zone || drift.bytes == 0 || bytes == 0 {
                        continue;
                    }
                    takers.sort_by_key(|&(_, room)| std::cmp::Reverse(room));
                    self.change(at, object, |manifest, avoid, fleet| {
                        let mut able = takers
                            .iter_mut()
                            .filter(|(to, room)| *room >= bytes && !avoid.contains(to));
                        able.find_map(|(to, room)| {
                            let changes = plan_move(manifest, drift.from, *to, fleet)?;
                            (*room, drift.bytes) =
                                (*room - bytes, drift.bytes.saturating_sub(bytes));
                            Some(changes)
                        })
                    });
                }
            }
        }
    }

    /// Tries again the objects that were refused.
    fn admit(&mut self, objects: &mut [Object], rng: &mut StdRng) {
        let refused = objects.iter_mut().enumerate().filter(|(_, object)| object.kept.is_err());
        for (at, object) in refused {
            let request = &object.wanted.request;
            let plan = place(request, &self.site.view(&object.wanted), rng);
            if let Ok(plan) = &plan {
                self.site.fleet.charge(request, &plan.layout);
                self.written_bytes += stored_bytes(&plan.layout, request.size);
                self.changed.insert(at);
            }
            object.kept = plan.map(|plan| vec![(plan.layout, request.size)]);
        }
    }

    /// Makes the changes that `plan` gives for one object, and books their bytes.
    fn change(
        &mut self,
        at: usize,
        object: &mut Object,
        plan: impl FnOnce(&Manifest, &[PeerId], &Fleet) -> Option<Vec<Change>>,
    ) {
        let Some(mut manifest) = manifest_of(object) else { return };
        let changes =
            plan(&manifest, &object.wanted.request.avoid, &self.site.view(&object.wanted));
        let Some(changes) = changes.filter(|changes| !changes.is_empty()) else { return };
        for Change { index, add, keep, .. } in changes {
            let part = &mut manifest.parts[index as usize];
            let added = part_of(&add, part.shape.size());
            self.written_bytes += stored_bytes(&add, part.shape.size());
            part.groups.retain(|group| keep.contains(&group.id));
            part.groups.extend(added.groups);
            part.shape = added.shape;
        }
        let freed = held(&object.kept);
        object.kept = Ok(distinct_layouts(&manifest.parts).into_iter().collect());
        let taken = held(&object.kept);
        self.site.update(|peers| {
            for (id, bytes) in freed {
                let peer = &mut peers[id.0 as usize];
                let bytes = bytes.min(peer.used);
                (peer.used, peer.room) = (peer.used - bytes, peer.room + bytes);
            }
            for (id, bytes) in taken {
                let peer = &mut peers[id.0 as usize];
                let bytes = bytes.min(peer.room);
                (peer.used, peer.room) = (peer.used + bytes, peer.room - bytes);
            }
        });
        self.changed.insert(at);
    }
}

/// The bytes of an object that each holder has.
fn held<E>(kept: &Result<Vec<(Layout, u64)>, E>) -> BTreeMap<PeerId, u64> {
    let mut held = BTreeMap::new();
    for (layout, size) in kept.iter().flatten() {
        for share in &layout.shares {
            *held.entry(share.holder).or_default() += share_bytes(layout, share, *size);
        }
    }
    held
}

/// The object as a catalog would have it, unless it was refused.
fn manifest_of(Object { wanted, kept }: &Object) -> Option<Manifest> {
    let mut parts = Vec::new();
    for (layout, size) in kept.as_ref().ok()? {
        let starts = (0..(*size).max(1)).step_by(MAX_PART_BYTES as usize);
        parts.extend(starts.map(|start| part_of(layout, size - start)));
    }
    let Request { size, policy, strategy, .. } = wanted.request;
    let header = Header { size, parts: parts.len() as u32, policy, strategy, ..Header::default() };
    Some(Manifest { header, parts })
}

fn part_of(layout: &Layout, size: u64) -> Part {
    let groups = layout.shares.iter().zip(0..).map(|(share, number)| Group {
        id: GroupId(WriteId::default(), number),
        holder: share.holder,
        fragments: share.fragments,
        digest: Digest([0; 32]),
        state: GroupState::Whole,
    });
    Part { shape: Shape::new(size, layout.need), groups: groups.collect() }
}

fn zones_stopped(site: &Site) -> BTreeSet<Name> {
    let mut margins = BTreeMap::<&Name, i32>::new();
    for (id, member) in site.members.iter().filter(|(_, member)| member.is_manager) {
        *margins.entry(&member.zone).or_default() +=
            if site.fleet.counted(id).is_some() { 1 } else { -1 };
    }
    margins.into_iter().filter(|&(_, margin)| margin <= 0).map(|(zone, _)| zone.clone()).collect()
}
