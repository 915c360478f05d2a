//! Requests about the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Domain, at_least};
use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{ReportStatus, Within};
use strew_protocol::calls::extensions::{ShowVitals, ZoneCondition};
use strew_protocol::calls::leader::{Survey, ZoneReport};
use strew_protocol::calls::peer::Ping;
use strew_protocol::health::HealthDetails;
use strew_protocol::report::{PeerStatus, Status, ZoneStatus};
use strew_protocol::{
    Extended, Member, Name, ObjectName, PeerId, PeerState, Registry, Reliability, Vitals,
};

use super::{Operations, health};
use crate::net::CallError;
use crate::tasks::Deadline;

/// Long enough to ride out an election. `status` is wanted most when no manager will answer.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(3);
const PING_TIMEOUT: Duration = Duration::from_secs(1);
/// Short, since `status` waits for it as long as any peer is out of reach.
const REDIAL_TIMEOUT: Duration = Duration::from_millis(300);
const MOST_PINGS: usize = 256;

/// What each zone's leader last said, for when it cannot be asked.
#[derive(Default)]
pub struct LastReports(Mutex<BTreeMap<Name, ZoneReport>>);

/// What the program around this peer serves, for `status` to show.
#[derive(Debug, Clone, Default)]
pub struct Endpoints {
    pub dashboard: Option<String>,
    pub s3: Option<String>,
}

impl Operations {
    pub(super) async fn status(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Extended<ReportStatus>>,
    ) -> Result<Extended<Status, HealthDetails>, Fault> {
        let (status, mut details) = self.survey(call.timeout).await;
        details.advice.extend(health::out_of_reach(&self.out_of_reach(&status).await));
        let safeguards = self.cluster.safeguards();
        for peer in safeguards.append_only.iter().filter(|&&peer| !self.cluster.is_removed(peer)) {
            details.peers.entry(peer.to_string()).or_default().append_only = true;
        }
        let grant = &self.cluster.identity().pass.rights.grant;
        let visible = safeguards.settings.iter().filter(|(bucket, _)| grant.may_read(bucket));
        details.public = visible.map(|(bucket, it)| (bucket.clone(), it.openings())).collect();
        details.public.retain(|_, openings| !openings.is_empty());
        details.advice.extend(health::exposed_keys(&self.exposed_keys()));
        details.workers = self.workers.states();
        details.jobs = self.jobs.running();
        Ok(Extended::new(status, details))
    }

    /// Puts together what each zone's leader says.
    pub(super) async fn survey(&self, timeout: Duration) -> (Status, HealthDetails) {
        let known = self.cluster.registry().zone_names();
        let allowed = known.iter().map(|zone| self.reader.net.allow(zone, SURVEY_TIMEOUT)).max();
        let deadline = Deadline::after(timeout.min(allowed.unwrap_or(SURVEY_TIMEOUT)));
        let catalogs = &self.catalogs;
        let survey = |zones: BTreeSet<Name>| {
            futures::future::join_all(zones.into_iter().map(move |zone| async move {
                let report =
                    catalogs.ask(&zone, &Extended::<Survey>::from(Survey {}), deadline).await;
                (zone, report)
            }))
        };
        let (mut asked, _) =
            futures::join!(survey(known.clone()), self.catalogs.fresh_registry(deadline));
        asked.extend(survey(&self.cluster.registry().zone_names() - &known).await);
        let (zones, surveys): (Vec<_>, Vec<_>) = asked.into_iter().unzip();
        let reachable: BTreeSet<&Name> = zones
            .iter()
            .zip(&surveys)
            .filter_map(|(zone, survey)| survey.is_ok().then_some(zone))
            .collect();
        let conditions: BTreeMap<Name, ZoneCondition> = surveys
            .iter()
            .flatten()
            .filter_map(|report| Some((report.seats.zone.clone(), report.extension.clone()?)))
            .collect();
        let vitals = self.gather_vitals(&conditions).await;
        let mut reports = self.last_reports.0.lock();
        reports.extend(
            surveys.iter().flatten().map(|report| (report.seats.zone.clone(), report.base.clone())),
        );
        // A lost zone's objects are counted where they were rehomed.
        let homes = self.cluster.registry().homes();
        reports.retain(|zone, _| reachable.contains(zone) || homes.contains(zone));
        let backlog = self.outbox.backlog();
        reports.values().for_each(|report| self.cluster.learn_seats(report.seats.clone()));

        let registry = self.cluster.registry();
        let describe = |(id, member): (PeerId, &Member)| {
            self.peer_status(
                id,
                member,
                reports.get(&member.zone),
                reachable.contains(&member.zone),
            )
        };
        let mut peers: Vec<_> = registry.current().map(describe).collect();
        peers.sort_by(|a, b| (&a.zone, &a.name).cmp(&(&b.zone, &b.name)));
        let zone_status = |zone: &Name| ZoneStatus {
            name: zone.clone(),
            reachable: reachable.contains(zone),
            catalog_availability: catalog_availability(&self.cluster.managers(zone), &registry),
        };
        let is_behind = conditions.values().any(|condition| condition.behind.is_some());
        let status = Status {
            cluster: self.cluster.identity().cluster.id().to_string(),
            name: registry.name_of(self.cluster.me()),
            stale: reachable.len() < zones.len().max(1) || is_behind,
            objects: reports.values().map(|report| report.objects).sum(),
            object_bytes: reports.values().map(|report| report.bytes).sum(),
            under_target: reports.values().map(|report| report.under_target).sum(),
            unreadable: reports.values().map(|report| report.unreadable).sum(),
            unreadable_objects: reports
                .values()
                .flat_map(|report| &report.named)
                .map(exactly)
                .collect(),
            repairing_objects: reports
                .values()
                .flat_map(|report| &report.repairing)
                .map(exactly)
                .collect(),
            dashboard: self.endpoints.dashboard.clone(),
            s3: self.endpoints.s3.clone(),
            moved_bytes: reports.values().map(|report| report.moved_bytes).sum(),
            outbox: backlog.entries,
            outbox_bytes: backlog.bytes,
            outbox_waiting: backlog.waiting,
            outbox_refused: backlog.refused,
            zones: zones.iter().map(zone_status).collect(),
            peers,
        };
        let mut details = health::describe(&status, &registry, &conditions, &vitals);
        details.outbox_dropped = backlog.dropped;
        details.outbox_dropped_bytes = backlog.dropped_bytes;
        (status, details)
    }

    /// The peers that their leaders hear, but that this one has failed to reach, and still does.
    async fn out_of_reach(&self, status: &Status) -> Vec<String> {
        let net = &self.reader.net;
        let registry = self.cluster.registry();
        let is_heard = |name: &String| {
            status.peers.iter().any(|peer| peer.name == *name && health::is_up(peer))
        };
        let missed = registry.current().filter(|&(id, _)| net.is_missed(id));
        let missed = missed.map(|(id, _)| (id, registry.name_of(id)));
        let try_again = |(id, name)| async move {
            let answer = net.call(id, &Ping {}, net.allow_peer(id, REDIAL_TIMEOUT)).await;
            matches!(answer, Err(CallError::NotSent(_))).then_some(name)
        };
        let tries: Vec<_> =
            missed.filter(|(_, name)| is_heard(name)).take(MOST_PINGS).map(try_again).collect();
        futures::future::join_all(tries).await.into_iter().flatten().collect()
    }

    /// What the leaders have heard, and what the peers that none speaks for say themselves. Asking
    /// those also connects to them, and idle peers keep few connections.
    async fn gather_vitals(
        &self,
        conditions: &BTreeMap<Name, ZoneCondition>,
    ) -> BTreeMap<PeerId, Vitals> {
        let net = &self.reader.net;
        let registry = self.cluster.registry();
        let others = registry
            .current()
            .filter(|&(id, member)| id != net.me() && !conditions.contains_key(&member.zone));
        let ask = |id| async move {
            match net.call(id, &ShowVitals::default(), net.allow_peer(id, PING_TIMEOUT)).await {
                Err(CallError::Fault(Fault::Unsupported)) => Some((id, Vitals::default())),
                answer => Some((id, answer.ok()?)),
            }
        };
        let unknown = others.take(MOST_PINGS).map(|(id, _)| id).chain([net.me()]);
        let answers = futures::future::join_all(unknown.map(ask).collect::<Vec<_>>()).await;
        let reported = conditions.values().flat_map(|condition| condition.peers.iter().copied());
        reported.chain(answers.into_iter().flatten()).collect()
    }

    fn peer_status(
        &self,
        id: PeerId,
        member: &Member,
        report: Option<&ZoneReport>,
        is_fresh: bool,
    ) -> PeerStatus {
        let reported = report.and_then(|report| report.peers.iter().find(|peer| peer.id == id));
        let own = (id == self.cluster.me())
            .then(|| self.groups.space())
            .map(|space| (space.used, space.room));
        let (used, room) = own.or(reported.map(|peer| (peer.used, peer.room))).unwrap_or_default();
        let state = match reported.map(|peer| peer.state) {
            Some(state) if is_fresh => state,
            // With no leader to ask, a connection is the only evidence.
            _ if self.reader.net.is_connected(id) => PeerState::Up,
            Some(PeerState::Down) => PeerState::Down,
            _ => PeerState::Suspect,
        };
        PeerStatus {
            name: member.profile.name.to_string(),
            id: id.to_string(),
            zone: member.zone.clone(),
            domain: member.profile.domain.clone(),
            role: member.profile.role,
            state,
            manager: self
                .cluster
                .seats(&member.zone)
                .is_some_and(|seats| seats.managers.contains(&id)),
            leader: is_fresh && report.is_some_and(|report| report.leader == id),
            rights: (&member.rights).into(),
            reliability: member.reliability(),
            location: member.profile.location,
            coordinate: reported.and_then(|peer| peer.coordinate),
            round_trip_ms: reported.and_then(|peer| peer.round_trip_ms),
            load: reported.map(|peer| peer.load).unwrap_or_default(),
            used_bytes: used,
            capacity_bytes: used.saturating_add(room),
            addresses: member.profile.addresses.iter().map(ToString::to_string).collect(),
        }
    }
}

fn exactly(name: &ObjectName) -> String {
    format!("{}/{}", name.bucket, name.key.as_str())
}

/// The chance that a majority of the managers is up, with each domain's managers failing together.
fn catalog_availability(managers: &[PeerId], registry: &Registry) -> Reliability {
    let mut domains = BTreeMap::new();
    for (id, member) in registry.current().filter(|(id, _)| managers.contains(id)) {
        let (chance, votes) =
            domains.entry(Domain::of(id, member.profile.domain.as_ref())).or_insert((1.0_f64, 0));
        (*chance, *votes) = (chance.min(member.reliability().get()), *votes + 1);
    }
    at_least(managers.len() / 2 + 1, domains.into_values())
}
