//! Shell completions and manual pages, from the same grammar as `--help`.

use std::path::Path;

use clap::CommandFactory;
use strew_node::{Error, Result};

use crate::args::Cli;
use crate::output;

pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    // Into memory, since it would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "strew", &mut script);
    output::line(String::from_utf8_lossy(&script))
}

pub fn pages(folder: &Path) -> Result<()> {
    let written = std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder));
    written.map_err(|error| {
        Error::other(error).context(format!("cannot write to {}", output::show(folder)))
    })
}
