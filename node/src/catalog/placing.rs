//! The leader's answers to writers that ask where groups should go.

use std::sync::Arc;

use strew_placement::{Availability, Fleet, Peer, Refusal, Request, complete, hash, place};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{Complete, Place, Placement};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Error, ErrorKind, Layout, ObjectName, PeerId, PeerState, Policy};

use super::Service;

type Decision = Result<(Vec<Layout>, bool), Refusal>;

impl Service {
    pub(super) async fn place(
        self: Arc<Self>,
        writer: PeerId,
        call: Place,
    ) -> Result<Placement, Fault> {
        let Place { name, size, policy, strategy, group, prefer, avoid } = call;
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
            ..Request::default()
        };
        let decide = |fleet: &Fleet| {
            let plan = place(&request, fleet, &mut rand::rng())?;
            Ok((vec![nearest_first(plan.layout, writer, fleet)], plan.short))
        };
        self.decide(&name, policy, decide).await
    }

    pub(super) async fn complete(
        self: Arc<Self>,
        _: PeerId,
        call: Complete,
    ) -> Result<Placement, Fault> {
        if call.layouts.len() > MAX_BATCH_GROUPS {
            return Err(Error::refused(format!(
                "{} is spread over too many sets of holders",
                call.name
            ))
            .into());
        }
        let (layouts, sizes): (Vec<_>, Vec<_>) = call.layouts.into_iter().unzip();
        let decide = |fleet: &Fleet| {
            let mut layouts = layouts.clone();
            complete(&mut layouts, &sizes, call.policy, &call.avoid, fleet)
                .map(|short| (layouts, short))
        };
        self.decide(&call.name, call.policy, decide).await
    }

    /// Gives a full answer at once. A lesser one waits for peers that are about to be heard from.
    async fn decide(
        &self,
        name: &ObjectName,
        policy: Policy,
        decide: impl Fn(&Fleet) -> Decision,
    ) -> Result<Placement, Fault> {
        let manager = self.seat.leader()?;
        let mut decision = decide(&self.liveness.fleet());
        if !matches!(decision, Ok((_, false))) {
            // A leader that is cut off would blame the fleet for its own plight.
            manager.confirm_lead().await?;
            decision = decide(&self.liveness.fleet());
        }
        let epoch = manager.epoch();
        match decision {
            Ok((layouts, false)) => Ok(Placement { epoch, layouts, short: false }),
            Ok(_) if self.awaits_a_holder() => Err(Fault::NotYet(
                Error::unavailable("some peers have not been heard from yet").note("try again"),
            )),
            Ok((layouts, true)) => Ok(Placement { epoch, layouts, short: true }),
            Err(refusal) => {
                let mut error = refusal.explain(name, policy);
                if policy == Policy::Default
                    && matches!(refusal, Refusal::TooFewDomains { .. })
                    && self.misses_a_holder()
                {
                    error = error.with_kind(ErrorKind::Unavailable);
                }
                Err(if decide(&self.hoped_for_fleet()).is_ok() {
                    Fault::NotYet(error)
                } else {
                    Fault::Failed(error)
                })
            }
        }
    }

    fn awaits_a_holder(&self) -> bool {
        let registry = self.roster.registry();
        registry
            .in_zone(self.roster.zone())
            .any(|(id, member)| member.profile.holds && self.liveness.sign(id).is_awaited())
    }

    fn misses_a_holder(&self) -> bool {
        self.liveness
            .fleet()
            .peers()
            .iter()
            .any(|peer| peer.holds && peer.availability != Availability::Open)
    }

    /// The fleet as it will be if every suspect is only reconnecting.
    fn hoped_for_fleet(&self) -> Fleet {
        self.liveness.fleet_with(|sign, member| {
            let peer = sign.peer(member);
            if sign.state(member.standing) != PeerState::Suspect {
                return peer;
            }
            let room = if sign.heartbeat.is_some() { peer.room } else { u64::MAX };
            Peer { availability: Availability::Open, room, ..peer }
        })
    }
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
