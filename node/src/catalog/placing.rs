//! The leader's answers to writers that ask where groups should go.

use std::sync::Arc;

use strew_placement::{
    Availability, Fleet, Matched, Peer, READ_AHEAD_BYTES, Refusal, Request, complete, hash,
    match_subscribers, meets_policy, share_bytes,
};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{Complete, Place, Placement};
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_FRAGMENTS, MAX_PART_BYTES, MIB};
use strew_protocol::{
    Error, ErrorKind, Layout, ObjectName, PeerId, PeerState, Policy, Share, Spread, Usage, Vitals,
};

use super::{Service, making_way};
use crate::cluster::view;

/// A ring buffer keeps its holders nearly full, and their heartbeats lag. It leaves this much of
/// their room alone, or a sixteenth of what they hold, so that it makes way before one turns a group down.
const RING_MARGIN_BYTES: u64 = MIB as u64;

/// Where groups should go, and how that serves the subscribers, if there are any.
struct Decision {
    layouts: Vec<Layout>,
    short: bool,
    matched: Option<Matched>,
}

/// What a decision is for.
struct Case<'a> {
    name: &'a ObjectName,
    policy: Policy,
    queued: bool,
    consumers: &'a [PeerId],
    /// Whether the object may have a wide code.
    may_be_wide: bool,
    /// No holder is given more than this.
    size: u64,
    object_bytes: u64,
    /// The usage of the object's bucket, if that is a ring buffer.
    ring: Option<Usage>,
}

impl Service {
    pub(super) async fn place(
        self: Arc<Self>,
        writer: PeerId,
        call: Place,
    ) -> Result<Placement, Fault> {
        self.cluster.allow_adding(writer, &call.name.bucket)?;
        let Place { name, size, policy, strategy, group, prefer, keep, avoid, queued } = call;
        let usage = self.check_quota(&name, if size == MAX_PART_BYTES { 0 } else { size }).await?;
        self.check_may_fill(writer, &name.bucket, &usage)?;
        let (key, producer) = (hash(&name.to_string()), Some(writer));
        let request = Request {
            key,
            size,
            policy,
            strategy,
            group,
            producer,
            prefer,
            avoid,
            may_spread: true,
            consumers: self.subscribers.of(Some(&name)),
            ..Request::default()
        };
        let decide = |fleet: &Fleet| {
            if let Some(kept) = keep.as_ref().filter(|kept| will_do(kept, &request, fleet)) {
                return Ok(Decision { layouts: vec![kept.clone()], short: false, matched: None });
            }
            let matched = match_subscribers(&request, fleet, &mut rand::rng())?;
            let layouts = vec![nearest_first(matched.plan.layout.clone(), writer, fleet)];
            Ok(Decision { layouts, short: matched.plan.short, matched: Some(matched) })
        };
        // A stream of unknown length asks for one whole part, and an upload's piece is only one of many.
        let is_size_known = size != MAX_PART_BYTES && !name.bucket.is_annex();
        // A limited writer's manifest may name only so many shares.
        let may_be_wide = is_size_known && self.cluster.is_trusted(writer);
        let consumers = &request.consumers;
        let ring = Some(usage).filter(Usage::drops_oldest);
        let case = Case {
            name: &name,
            policy,
            queued,
            consumers,
            may_be_wide,
            size,
            object_bytes: size,
            ring,
        };
        let (mut placement, matched) = self.decide(case, decide).await?;
        if let Some(matched) = matched.filter(|_| !request.consumers.is_empty()) {
            self.subscribers.note(&request, &matched);
            placement.extras = matched.extras;
        }
        // A writer asks again for each part, and a stream may end soon after what it has read ahead.
        let coming =
            if size == MAX_PART_BYTES { READ_AHEAD_BYTES as u64 } else { size.min(MAX_PART_BYTES) };
        for layout in &placement.layouts {
            let shares = [&layout.shares[..], &placement.extras].concat();
            self.liveness.book(&Layout { need: layout.need, shares }, coming);
        }
        Ok(Placement { watched: self.subscribers.is_watched(&name.bucket), ..placement })
    }

    pub(super) async fn complete(
        self: Arc<Self>,
        writer: PeerId,
        call: Complete,
    ) -> Result<Placement, Fault> {
        self.cluster.allow_adding(writer, &call.name.bucket)?;
        if call.layouts.len() > MAX_BATCH_GROUPS {
            return Err(Error::refused(format!(
                "{} is spread over too many sets of holders",
                call.name
            ))
            .into());
        }
        let (layouts, sizes): (Vec<_>, Vec<_>) = call.layouts.into_iter().unzip();
        let shares = || layouts.iter().map(|layout: &Layout| layout.shares.len()).sum();
        self.check_holders(writer, &call.name, std::iter::empty(), shares)?;
        let decide =
            |fleet: &Fleet| {
                let mut layouts = layouts.clone();
                complete(&mut layouts, &sizes, call.policy, &call.avoid, fleet)
                    .map(|short| Decision { layouts, short, matched: None })
            };
        let usage = self.check_quota(&call.name, 0).await.ok();
        usage.iter().try_for_each(|usage| self.check_may_fill(writer, &call.name.bucket, usage))?;
        let case = Case {
            name: &call.name,
            policy: call.policy,
            queued: call.queued,
            consumers: &[],
            may_be_wide: false,
            size: u64::MAX,
            object_bytes: sizes.iter().fold(0, |sum, &size| size.saturating_add(sum)),
            ring: usage.filter(Usage::drops_oldest),
        };
        Ok(self.decide(case, decide).await?.0)
    }

    /// Gives a full answer at once. A lesser one waits for peers that are about to be heard from.
    async fn decide(
        &self,
        case: Case<'_>,
        decide: impl Fn(&Fleet) -> Result<Decision, Refusal>,
    ) -> Result<(Placement, Option<Matched>), Fault> {
        let Case { name, policy, queued, consumers, may_be_wide, size, object_bytes, ring } = case;
        let margin = if ring.is_some() { RING_MARGIN_BYTES } else { 0 };
        let manager = self.supervisor.leader()?;
        let spread = self.rules_of(&name.bucket).await?.spread;
        let leaving = manager.leaving().await;
        let fleet_if = |hoped_for: &[PeerState], room_on_its_way: &dyn Fn(PeerId) -> u64| {
            let whole =
                self.fleet((consumers, size), margin, hoped_for, room_on_its_way).barring(&leaving);
            let whole = whole.believing(object_bytes).read_by(self.audiences.of(&name.bucket));
            let whole = if may_be_wide { whole } else { whole.narrow() };
            view(whole, &self.cluster.registry(), &name.bucket)
        };
        let fleet = |hoped_for: &[PeerState]| fleet_if(hoped_for, &|_| 0);
        let mut decision = decide(&fleet(&[]));
        if !matches!(decision, Ok(Decision { short: false, .. })) {
            // A leader that is cut off would blame the fleet for its own plight.
            manager.confirm_lead().await?;
            decision = decide(&fleet(&[]));
        }
        let is_awaited = |peer: &Peer| peer.holds && self.liveness.last_seen(peer.id).is_awaited();
        let is_short = matches!(decision, Ok(Decision { short: true, .. }));
        if is_short && fleet(&[]).peers().iter().any(is_awaited) {
            let error = Error::unavailable("some peers have not been heard from yet");
            return Err(Fault::NotYet(error.note("try again")));
        }
        let releasing = |peer| {
            let reported = self.liveness.last_seen(peer).vitals.releasing;
            reported.saturating_add(manager.apply_watch.just_released(peer))
        };
        let is_better = |fleet: &Fleet| decide(fleet).is_ok_and(|other| !(is_short && other.short));
        let fits = |more: &dyn Fn(PeerId) -> u64| {
            is_better(&fleet_if(&[], &|peer| releasing(peer).saturating_add(more(peer))))
        };
        // Nothing is dropped for want of a peer that may be heard from in a moment. What is queued, or
        // can do with less, also waits for one that is down.
        let awaited: &[_] = if queued || is_short {
            &[PeerState::Suspect, PeerState::Down]
        } else {
            &[PeerState::Suspect]
        };
        if let Some(ring) = ring.filter(|_| is_short || decision.is_err())
            && !is_better(&fleet(awaited))
            && self.make_way(&manager, (name, size), &ring, &fits).await?
        {
            return Err(Fault::NotYet(making_way(name)));
        }
        let refusal = match decision {
            Ok(Decision { layouts, short, matched }) => {
                let epoch = manager.epoch();
                return Ok((
                    Placement { epoch, layouts, short, extras: Vec::new(), watched: false },
                    matched,
                ));
            }
            Err(refusal) => refusal,
        };
        let may_wait = queued
            || spread == Spread::Survive
            || (policy == Policy::Default && matches!(refusal, Refusal::TooFewDomains { .. }));
        if fits(&|_| 0) {
            let error = Error::unavailable(format!("there is no room for {name} yet"))
                .note("what was deleted is kept for a few seconds, or while it is being read")
                .note("try again; nothing more need be deleted");
            return Err(Fault::NotYet(error));
        }
        let mut error = self.note_disk_faults(refusal.explain(name, policy));
        if may_wait && decide(&fleet(&[PeerState::Suspect, PeerState::Down])).is_ok() {
            error = error.with_kind(ErrorKind::Unavailable);
        }
        if ring.is_some() && fits(&|_| u64::MAX) {
            error = error.note("nothing was dropped: its bucket's oldest objects would not make room on the peers that are up");
        }
        let may_pass = is_better(&fleet(&[PeerState::Suspect]));
        Err(if may_pass { Fault::NotYet(error) } else { Fault::Failed(error) })
    }

    /// A peer that is up and has free bytes may still take nothing.
    fn note_disk_faults(&self, error: Error) -> Error {
        const NAMED: usize = 5;
        let registry = self.cluster.registry();
        let notes = registry.current().filter_map(|(id, member)| {
            let fault = self.liveness.last_seen(id).disk()?.fault;
            Some(format!("the disk of {} is {fault}: {}", member.profile.name, fault.remedy()))
        });
        notes.take(NAMED).fold(error, Error::note)
    }

    /// The fleet as it would be if the peers in the states `hoped_for` came back, and each had more room.
    fn fleet(
        &self,
        (consumers, size): (&[PeerId], u64),
        margin: u64,
        hoped_for: &[PeerState],
        more_room: &dyn Fn(PeerId) -> u64,
    ) -> Fleet {
        self.liveness.fleet_with(|last_seen, member| {
            let mut peer = last_seen.peer(member);
            peer.room += more_room(peer.id).min(peer.used);
            peer.room = peer.room.saturating_sub(margin.min(peer.used / 16));
            // Rounding may make a share of several fragments a little larger than its object.
            peer = self.liveness.bookings.apply(peer, size.saturating_add(MAX_FRAGMENTS.into()));
            // A disk in trouble may come back, as a peer that is down may. A store that is being
            // opened again is back sooner.
            let state = match last_seen.state(member.standing) {
                _ if last_seen.disk().is_some() => PeerState::Down,
                PeerState::Up if last_seen.vitals.room_unknown => PeerState::Suspect,
                state => state,
            };
            if hoped_for.contains(&state) {
                let Vitals { disk, room_unknown, .. } = last_seen.vitals;
                let is_room_known =
                    last_seen.heartbeat.is_some() && disk.is_none() && !room_unknown;
                peer.availability = Availability::Open;
                peer.room = if is_room_known { peer.room } else { u64::MAX };
            }
            if consumers.is_empty() { peer } else { self.subscribers.load(peer, consumers) }
        })
    }
}

fn will_do(layout: &Layout, request: &Request, fleet: &Fleet) -> bool {
    let takes = |share: &Share| {
        let bytes = share_bytes(layout, share, request.size);
        !request.avoid.contains(&share.holder)
            && fleet.get(share.holder).is_some_and(|peer| peer.takes(bytes))
    };
    layout.shares.iter().all(takes)
        && meets_policy(std::slice::from_ref(layout), request.policy, fleet)
}

/// Gives the first fragments to the holders nearest the writer, which a quorum write begins with.
fn nearest_first(mut layout: Layout, writer: PeerId, fleet: &Fleet) -> Layout {
    let delay = |holder: PeerId| {
        fleet
            .get(writer)
            .zip(fleet.get(holder))
            .map_or(0.0, |(writer, holder)| fleet.delay(writer, holder))
    };
    let mut holders: Vec<PeerId> = layout.holders().collect();
    holders.sort_by(|&a, &b| delay(a).total_cmp(&delay(b)));
    layout.shares.iter_mut().zip(holders).for_each(|(share, holder)| share.holder = holder);
    layout
}
