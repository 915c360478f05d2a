//! The discrete-event core: servers that each do one piece of work at a time, in order of arrival.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use rand::rngs::StdRng;
use strew_placement::{Source, choose_at_random, join_shortest_queues};
use strew_protocol::{Layout, ReadPolicy, Share};

/// One server's share of a job, in seconds.
#[derive(Debug, Clone, Copy)]
pub struct Leg {
    pub server: usize,
    /// Until it reaches the server's queue, in the server, and from there to its end.
    pub there: f64,
    pub service: f64,
    pub back: f64,
}

/// A job ends with its last leg.
#[derive(Debug, Clone, Copy)]
pub struct Job {
    pub began: f64,
    pub ended: f64,
}

/// Jobs must begin in order of time.
pub struct Queues {
    /// The legs on their way, by the bits of their arrival time, which sort as the times do.
    agenda: BinaryHeap<Reverse<(u64, usize)>>,
    legs: Vec<(usize, Leg)>,
    jobs: Vec<Job>,
    free_at: Vec<f64>,
}

impl Job {
    pub fn seconds(self) -> f64 {
        self.ended - self.began
    }
}

impl Queues {
    pub fn new(servers: usize) -> Self {
        Self {
            agenda: BinaryHeap::new(),
            legs: Vec::new(),
            jobs: Vec::new(),
            free_at: vec![0.0; servers],
        }
    }

    /// Gives the job's number.
    pub fn begin(&mut self, now: f64, legs: impl IntoIterator<Item = Leg>) -> usize {
        self.run_until(now);
        for leg in legs {
            self.agenda.push(Reverse(((now + leg.there).to_bits(), self.legs.len())));
            self.legs.push((self.jobs.len(), leg));
        }
        self.jobs.push(Job { began: now, ended: now });
        self.jobs.len() - 1
    }

    /// Begins a read of the shares that `policy` chooses. `None` if they do not rebuild the object.
    pub fn read(
        &mut self,
        now: f64,
        layout: &Layout,
        policy: ReadPolicy,
        leg: impl Fn(&Share) -> Leg,
        rng: &mut StdRng,
    ) -> Option<(usize, Vec<Share>)> {
        self.run_until(now);
        let source = |share: &Share| {
            let leg = leg(share);
            // A small group is quick, but only because it brings less.
            let service = leg.service / f64::from(share.fragments.count());
            let wait = leg.there + self.backlog(leg.server, now) + service + leg.back;
            Source { fragments: share.fragments, wait: Duration::from_secs_f64(wait) }
        };
        let sources: Vec<Source> = layout.shares.iter().map(source).collect();
        let chosen = match policy {
            ReadPolicy::Jsq => join_shortest_queues(&sources, layout.need, 0),
            ReadPolicy::Random => choose_at_random(&sources, layout.need, 0, rng),
        };
        let chosen: Vec<Share> = chosen?.into_iter().map(|at| layout.shares[at]).collect();
        Some((self.begin(now, chosen.iter().map(leg)), chosen))
    }

    /// The seconds of work that have reached a server, and are not done.
    pub fn backlog(&self, server: usize, now: f64) -> f64 {
        (self.free_at[server] - now).max(0.0)
    }

    /// A job as far as it is known: its legs that are still on their way may end later.
    pub fn job(&mut self, number: usize, now: f64) -> Job {
        self.run_until(now);
        self.jobs[number]
    }

    /// Every job, by number.
    pub fn finish(mut self) -> Vec<Job> {
        self.run_until(f64::INFINITY);
        self.jobs
    }

    fn run_until(&mut self, now: f64) {
        while let Some(&Reverse((bits, at))) =
            self.agenda.peek().filter(|next| next.0.0 <= now.to_bits())
        {
            self.agenda.pop();
            let (job, leg) = self.legs[at];
            let done = self.free_at[leg.server].max(f64::from_bits(bits)) + leg.service;
            self.free_at[leg.server] = done;
            self.jobs[job].ended = self.jobs[job].ended.max(done + leg.back);
        }
    }
}
