//! The `strew` command: parses, calls the library, prints.

mod args;
mod commands;

mod output;
mod secrets;

use std::process::ExitCode;
use std::time::Duration;

use strew_node::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};

use crate::args::{Cli, Command};

/// Enough for a disk's queue. Each thread costs memory that a small device misses.
const DISK_THREADS: usize = 16;
/// Jobs go to the idle threads in turn, so with Tokio's ten seconds an idle peer would keep most of them.
const DISK_THREAD_IDLE: Duration = Duration::from_secs(2);

fn main() -> ExitCode {
    strew_node::internals::use_one_heap();
    match args::parse().and_then(execute) {
        Ok(code) => code,
        Err(error) => {
            output::report(&error);
            error.kind().exit_code().into()
        }
    }
}

fn execute(cli: Cli) -> Result<ExitCode> {
    if let Command::Plan(plan) = cli.command {
        // It computes without a pause, so only the default handling of Ctrl-C can stop it.
        return commands::plan(&cli.global, plan).map(|()| ExitCode::SUCCESS);
    }
    let mut runtime = match cli.command {
        Command::Run(_) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    runtime.max_blocking_threads(DISK_THREADS).thread_keep_alive(DISK_THREAD_IDLE);
    let runtime = runtime.enable_all().build()?;
    let result = runtime.block_on(async {
        let interrupted = interruption()?;
        if let Command::Run(options) = cli.command {
            return commands::run(&cli.global, *options, interrupted).await.map(|()| ExitCode::SUCCESS);
        }
        // Dropping the command removes its partial files, and stops whatever it started.
        tokio::select! {
            result = commands::dispatch(&cli.global, cli.command) => result.map(|()| ExitCode::SUCCESS),
            code = interrupted => Ok(code),
        }
    });
    // A thread may be waiting on standard input, which nothing can interrupt.
    runtime.shutdown_background();
    result
}

/// Resolves on SIGINT or SIGTERM, to the exit code that a shell would give.
fn interruption() -> Result<impl Future<Output = ExitCode>> {
    let listen = |kind| signal(kind).map_err(Error::other);
    let (mut interrupt, mut terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => ExitCode::from(130),
            _ = terminate.recv() => ExitCode::from(143),
        }
    })
}
