//! The record of a run: a hash of all that happened, a timeline for people, and the broken promises.

use std::cell::RefCell;
use std::fmt::{self, Display, Write};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};
use xxhash_rust::xxh3::Xxh3;

use crate::rule::{Rule, Violation};

/// What has been recorded so far.
#[derive(Default)]
pub struct Trace {
    pub hash: Xxh3,
    pub timeline: Vec<String>,
    pub violations: Vec<Violation>,
    began: Option<Instant>,
    is_verbose: bool,
    /// The peer whose task was polled last, and so the one that a log line comes from.
    running: Arc<str>,
}

thread_local! {
    static TRACE: RefCell<Trace> = RefCell::default();
}

/// Starts the clock. A verbose timeline has every operation and debug line, and the same hash.
pub fn begin(is_verbose: bool) {
    TRACE.set(Trace { began: Some(Instant::now()), is_verbose, ..Trace::default() });
}

pub fn take() -> Trace {
    TRACE.take()
}

/// The simulated time since the run began.
pub fn elapsed() -> Duration {
    TRACE.with_borrow(|trace| trace.began.map(|began| began.elapsed()).unwrap_or_default())
}

pub fn set_running(peer: &Arc<str>) {
    TRACE.with_borrow_mut(|trace| trace.running = peer.clone());
}

pub fn running() -> Arc<str> {
    TRACE.with_borrow(|trace| trace.running.clone())
}

/// Adds to the hash only: who did something, when, and with what bytes.
pub fn absorb(who: &str, bytes: &[u8]) {
    let now = elapsed().as_micros().to_le_bytes();
    TRACE.with_borrow_mut(|trace| {
        [&now, who.as_bytes(), bytes].into_iter().for_each(|part| trace.hash.update(part));
    });
}

/// Adds a line to the timeline, and to the hash.
pub fn note(who: &str, what: impl Display) {
    let what = format!("{what:#}");
    absorb(who, what.as_bytes());
    write_line(who, &what);
}

/// Adds a line to the hash, and to the timeline if that is verbose.
pub fn detail(who: &str, what: impl Display) {
    let what = format!("{what:#}");
    absorb(who, what.as_bytes());
    if TRACE.with_borrow(|trace| trace.is_verbose) {
        write_line(who, &what);
    }
}

/// Records that a promise was broken.
pub fn violate(violation: Violation) {
    note("BROKEN", &violation);
    TRACE.with_borrow_mut(|trace| trace.violations.push(violation));
}

fn write_line(who: &str, what: &str) {
    let line = format!("{:9.3}  {who:<9} {}", elapsed().as_secs_f64(), what.replace('\n', "; "));
    TRACE.with_borrow_mut(|trace| trace.timeline.push(line));
}

/// Records a panic on the simulation's thread, and says whether it was one.
pub fn record_panic(panic: &std::panic::PanicHookInfo<'_>) -> bool {
    if TRACE.with_borrow(|trace| trace.began.is_none()) {
        return false;
    }
    // redb panics on some damaged pages, and the peer turns that into an error.
    if panic.location().is_some_and(|location| location.file().contains("/redb-")) {
        note(&running(), "redb panicked");
    } else {
        violate(Rule::Liveness.broken(format!("{} {panic}", running())));
    }
    true
}

/// Puts the peers' logs on the timeline. It keeps no `HashMap`, since making one draws a random number.
pub struct Logs {
    pub is_verbose: bool,
}

impl Subscriber for Logs {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let most = if self.is_verbose { Level::DEBUG } else { Level::INFO };
        metadata.is_event() && *metadata.level() <= most && metadata.target().starts_with("strew")
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = Message::default();
        event.record(&mut message);
        if *event.metadata().level() <= Level::INFO {
            note(&running(), message.0);
        } else {
            write_line(&running(), &message.0);
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

/// The text of a log line.
#[derive(Default)]
struct Message(String);

impl Visit for Message {
    fn record_debug(&mut self, _: &Field, value: &dyn fmt::Debug) {
        let _ = write!(self.0, "{value:?}");
    }
}
