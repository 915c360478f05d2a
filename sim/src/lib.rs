//! Runs a whole fleet of Strew peers in one thread, on simulated time, links, disks and clocks.
//!
//! The peers are the shipped code. A seed decides everything else: [`World::draw`] gives the fleet,
//! its `workload` and its kinds of `faults`, and `entropy` has every later random choice follow from
//! the same seed. Each peer runs on a `machine`, and reaches the others over a `network`. When the
//! faults have ended, `checks` judges the fleet, and `trace` has the story.
//!
//! [`run`] does all that for one seed. [`script`] gives a test the [`Fleet`] to do as it likes,
//! and [`study`] plays the published experiments on placement.
//! Tokio counts the runtimes of a process, so only a process's first simulation can be replayed.

mod checks;
mod entropy;
mod faults;
pub mod fleet;
pub mod machine;
mod network;
pub mod operator;
mod rule;
pub mod study;
mod trace;
mod workload;
pub mod world;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

pub use fleet::{Fleet, Verdict};
use rand::SeedableRng;
use rand::rngs::StdRng;
pub use rule::{Rule, Violation};
use serde::{Deserialize, Serialize};
use tokio::task::{LocalSet, spawn_local};
use workload::Workload;
pub use world::World;

/// The system's allocator would take a sixth of a run's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The bucket that a peer with rights to only one may use.
const FIRST_BUCKET: &str = "data1";
/// Longer than all of a run's outages. Time jumps here at once if every task waits for ever.
const END_OF_TIME: Duration = Duration::from_secs(600 * 86_400);

/// What became of one seed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub seed: u64,
    /// A hash of every packet, disk write, log line and answer, each with its time.
    pub trace: String,
    pub violations: Vec<String>,
    /// How many operations were answered.
    pub operations: u64,
    pub simulated_s: f64,
    #[serde(skip)]
    pub timeline: Vec<String>,
}

/// Puts a world under its load and its faults, and checks every promise.
pub fn run(seed: u64, world: World, is_verbose: bool) -> Outcome {
    simulate(seed, world, is_verbose, async |fleet, operations| {
        let rng = &mut StdRng::seed_from_u64(!seed);
        let workload = Workload::set_up(&fleet, rng).await?;
        spawn_local(operator::follow_drains(fleet.clone()));
        let clients = workload.start(rng);
        let mut verdict = faults::direct(&fleet, &workload, rng).await;
        workload.end();
        clients.join_all().await;
        if verdict.is_ok() {
            trace::note("check", "the faults have ended");
            verdict = checks::converge(&fleet, &workload).await;
        }
        operations.set(workload.answered());
        workload.check_history();
        verdict
    })
}

/// Puts a world under its load alone, and stops when that ends. An idle fleet runs much faster
/// than a busy one, so this is what the benchmark times.
pub fn load(seed: u64, world: World) -> Outcome {
    simulate(seed, world, false, async |fleet, operations| {
        let rng = &mut StdRng::seed_from_u64(!seed);
        let workload = Workload::set_up(&fleet, rng).await?;
        let clients = workload.start(rng);
        tokio::time::sleep(fleet.world.duration).await;
        workload.end();
        clients.join_all().await;
        operations.set(workload.answered());
        workload.check_history();
        Ok(())
    })
}

/// Starts a world's fleet, and runs `steps` on it with no load and no faults but their own.
pub fn script(world: World, steps: impl AsyncFnOnce(Rc<Fleet>) -> Verdict + Send) -> Outcome {
    simulate(1, world, true, async |fleet, _| steps(fleet).await)
}

fn simulate(
    seed: u64,
    world: World,
    is_verbose: bool,
    steps: impl AsyncFnOnce(Rc<Fleet>, &Cell<u64>) -> Verdict + Send,
) -> Outcome {
    assert!(entropy::is_in_effect(), "this program was linked so that seeds cannot be replayed");
    record_panics();
    let simulating = move || {
        let _logs = tracing::subscriber::set_default(trace::Logs { is_verbose });
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .on_thread_start(|| {
                eprintln!("work has escaped from the simulation to a real thread");
                std::process::abort();
            })
            .build()
            .expect("a runtime with no IO needs nothing from the system");
        let tasks = LocalSet::new();
        let operations = Cell::new(0);
        let outcome = tasks.block_on(&runtime, async {
            trace::begin(is_verbose);
            let running = async { steps(Fleet::start(world).await?, &operations).await };
            let running = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(running));
            match tokio::time::timeout(END_OF_TIME, running).await {
                Ok(Ok(Err(violation))) => trace::violate(violation),
                Err(_) => trace::violate(Rule::Liveness.broken("the run waits for ever")),
                // A panic is on the record already.
                Ok(_) => {}
            }
            let simulated_s = trace::elapsed().as_secs_f64();
            let trace = trace::take();
            Outcome {
                seed,
                trace: format!("{:016x}", trace.hash.digest()),
                violations: trace.violations.iter().map(ToString::to_string).collect(),
                operations: operations.get(),
                simulated_s,
                timeline: trace.timeline,
            }
        });
        // The peers that were killed must not run their destructors now.
        std::mem::forget((tasks, runtime));
        outcome
    };
    entropy::seeded(seed, simulating).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A peer's panic ends only its own task, so each is put on the record as it happens.
fn record_panics() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !trace::record_panic(panic) {
                usual(panic);
            }
        }));
    });
}
