//! The discrete-event core: servers that each do one piece of work at a time, in order of arrival.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

/// One server's share of a job, in seconds.
#[derive(Debug, Clone, Copy)]
pub struct Leg {
    /// `None` for work that waits in no queue.
    pub server: Option<usize>,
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

/// A leg that has ended.
pub struct Answer {
    pub leg: usize,
    pub at: f64,
    /// How many legs it found ahead of it.
    pub queue: u32,
}

/// Jobs must begin in order of time.
pub struct Queues {
    /// The legs on their way, by the bits of their arrival time, which sort as the times do.
    agenda: BinaryHeap<Reverse<(u64, usize)>>,
    /// Those that have been served, by when they end.
    answers: BinaryHeap<Reverse<(u64, usize, u32)>>,
    legs: Vec<(usize, Leg)>,
    /// Each with how many of its legs have not reached their servers.
    jobs: Vec<(Job, usize)>,
    /// For each server, when the work that it has will be done, piece by piece.
    servers: Vec<VecDeque<f64>>,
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
            answers: BinaryHeap::new(),
            legs: Vec::new(),
            jobs: Vec::new(),
            servers: vec![VecDeque::new(); servers],
        }
    }

    /// How many legs have begun, which is the next one's number.
    pub fn legs(&self) -> usize {
        self.legs.len()
    }

    /// Gives the job's number.
    pub fn begin(&mut self, now: f64, legs: impl IntoIterator<Item = Leg>) -> usize {
        self.run_until(now);
        let first = self.legs.len();
        for leg in legs {
            self.agenda.push(Reverse(((now + leg.there).to_bits(), self.legs.len())));
            self.legs.push((self.jobs.len(), leg));
        }
        self.jobs.push((Job { began: now, ended: now }, self.legs.len() - first));
        self.jobs.len() - 1
    }

    pub fn has_ended(&mut self, job: usize, now: f64) -> bool {
        self.run_until(now);
        let (job, on_their_way) = self.jobs[job];
        on_their_way == 0 && job.ended <= now
    }

    /// The first of the legs that have ended by now, and that it has not given yet.
    pub fn next_answer(&mut self, now: f64) -> Option<Answer> {
        self.run_until(now);
        self.answers.peek().filter(|next| next.0.0 <= now.to_bits())?;
        let Reverse((bits, leg, queue)) = self.answers.pop()?;
        Some(Answer { leg, at: f64::from_bits(bits), queue })
    }

    /// Every job, by number.
    pub fn finish(mut self) -> Vec<Job> {
        self.run_until(f64::INFINITY);
        self.jobs.into_iter().map(|(job, _)| job).collect()
    }

    fn run_until(&mut self, now: f64) {
        while let Some(&Reverse((bits, at))) =
            self.agenda.peek().filter(|next| next.0.0 <= now.to_bits())
        {
            self.agenda.pop();
            let (job, leg) = self.legs[at];
            let arrival = f64::from_bits(bits);
            let mut alone = VecDeque::new();
            let queue = leg.server.map_or(&mut alone, |server| &mut self.servers[server]);
            while queue.pop_front_if(|done| *done <= arrival).is_some() {}
            let done = queue.back().copied().unwrap_or(arrival) + leg.service;
            self.answers.push(Reverse(((done + leg.back).to_bits(), at, queue.len() as u32)));
            queue.push_back(done);
            let (job, on_their_way) = &mut self.jobs[job];
            job.ended = job.ended.max(done + leg.back);
            *on_their_way -= 1;
        }
    }
}
