//! Readers that know only what live ones do: how far each holder is, and how their own requests fared.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use strew_placement::{
    Ending, HolderQueue, Joined, Source, choose_at_random, join_shortest_queues, least_wait,
    round_trips,
};
use strew_protocol::{Layout, PeerId, ReadPolicy, Share};

use super::queues::{Leg, Queues};

/// A connection closes after this many idle seconds.
const IDLE_AFTER: f64 = 60.0;
/// TCP, Noise, the greeting and a stream take a round trip each.
const TRIPS_TO_CONNECT: f64 = 4.0;

pub struct Readers {
    pub queues: Queues,
    /// By reader and holder.
    known: BTreeMap<(PeerId, PeerId), Known>,
    /// The requests that have no answer yet, by their legs' numbers.
    asked: BTreeMap<usize, ((PeerId, PeerId), Joined)>,
}

#[derive(Default)]
struct Known {
    queue: HolderQueue,
    last_asked: Option<f64>,
}

/// One read.
pub struct Ask<'a> {
    pub now: f64,
    pub reader: PeerId,
    pub layout: &'a Layout,
    pub size: u64,
    pub policy: ReadPolicy,
    /// The seconds that it takes to look the object up.
    pub look_up: f64,
}

impl Readers {
    pub fn new(servers: usize) -> Self {
        Self { queues: Queues::new(servers), known: BTreeMap::new(), asked: BTreeMap::new() }
    }

    /// Begins a read, and gives its job and the shares that it chose. `None` if they do not rebuild the object.
    ///
    /// `leg` says what it takes to get some bytes from a holder.
    pub fn read(
        &mut self,
        Ask { now, reader, layout, size, policy, look_up }: Ask<'_>,
        leg: impl Fn(PeerId, u64) -> Leg,
        rng: &mut StdRng,
    ) -> Option<(usize, Vec<Share>)> {
        self.hear_answers(now);
        let clock = Duration::from_secs_f64(now);
        let bytes =
            |share: &Share| size.div_ceil(layout.need.into()) * u64::from(share.fragments.count());
        let is_connected = |known: Option<&Known>| {
            known.and_then(|known| known.last_asked).is_some_and(|at| now - at < IDLE_AFTER)
        };
        let source = |share: &Share| {
            let known = self.known.get(&(reader, share.holder));
            let Leg { there, back, .. } = leg(share.holder, 0);
            let least = least_wait(
                Duration::from_secs_f64(there + back),
                bytes(share),
                is_connected(known),
            );
            let learnt =
                known.map_or(Duration::ZERO, |known| known.queue.expected(bytes(share), clock));
            let wait = if share.holder == reader { Duration::ZERO } else { learnt.max(least) };
            Source { fragments: share.fragments, wait }
        };
        let sources: Vec<Source> = layout.shares.iter().map(source).collect();
        let chosen = match policy {
            ReadPolicy::Jsq => join_shortest_queues(&sources, layout.need, 0),
            ReadPolicy::Random => choose_at_random(&sources, layout.need, 0, rng),
        };
        let chosen: Vec<Share> = chosen?.into_iter().map(|at| layout.shares[at]).collect();
        let mut legs = Vec::new();
        for share in &chosen {
            let pair = (reader, share.holder);
            let known = self.known.entry(pair).or_default();
            let mut leg = leg(share.holder, bytes(share));
            let round_trip = leg.there + leg.back;
            if !is_connected(Some(known)) {
                leg.there += TRIPS_TO_CONNECT * round_trip;
            }
            // While the sender's window opens, its link is not the limit.
            let opening = f64::from(round_trips(bytes(share)) - 1) * round_trip;
            leg.back += (opening - leg.service).max(0.0);
            known.last_asked = Some(now);
            let joined = known.queue.join(bytes(share), Duration::from_secs_f64(now + look_up));
            self.asked.insert(self.queues.legs() + legs.len(), (pair, joined));
            legs.push(Leg { there: look_up + leg.there, ..leg });
        }
        Some((self.queues.begin(now, legs), chosen))
    }

    fn hear_answers(&mut self, now: f64) {
        while let Some(answer) = self.queues.next_answer(now) {
            let Some((pair, joined)) = self.asked.remove(&answer.leg) else { continue };
            let (ending, at) = (Ending::Answered(answer.queue), Duration::from_secs_f64(answer.at));
            self.known.entry(pair).or_default().queue.leave(joined, ending, at);
        }
    }
}
