//! Keeps a peer's options from one start to the next.
//!
//! They decide where it listens and how much it holds, so it never starts on a guess at them. They are
//! kept twice, and with neither file readable the operator must give them anew.

use strew_protocol::encoding::encode;
use strew_protocol::{Error, Result, Run};

use super::{Folder, Settings, show};
use crate::storage::Volume;

const FILE: &str = "settings";
/// Release 0.1 neither writes nor reads this one.
const COPY: &str = "settings.copy";

/// The options of the last run, unless they are lost or there was none.
pub fn load(volume: &dyn Volume) -> Option<Settings> {
    [FILE, COPY].into_iter().find_map(|file| volume.load(file).ok()?)
}

/// The options to go on from. With `reset`, lost ones count as never given.
pub fn recall(folder: &Folder, reset: bool) -> Result<Option<Settings>> {
    let fault = match folder.volume.load(FILE) {
        Ok(Some(settings)) => return Ok(Some(settings)),
        Ok(None) => "is missing".to_owned(),
        Err(error) => format!("cannot be read ({error})"),
    };
    // Until there is a peer, there is nothing to remember.
    if folder.identity()?.is_none() {
        return Ok(None);
    }
    let path = show(&folder.path.join(FILE));
    if let Some(copy) = load(&*folder.volume) {
        tracing::warn!("{path} {fault}, so this peer's options come from `{COPY}`");
        Ok(Some(copy))
    } else if reset {
        tracing::warn!("{path} {fault}, so this peer has only the options that it is given now");
        Ok(None)
    } else {
        Err(Error::other(format!("this peer's options are lost: {path} {fault}"))
            .note("without them it could listen on every interface, and take most of its disk")
            .note("restore that file, or run once with --reset-settings and the options that it should have, such as --listen, --capacity, --role and --domain; its data is kept"))
    }
}

/// Saves the options of this run. `earlier` is what [`recall`] gave.
pub fn remember(folder: &Folder, settings: &Settings, earlier: Option<&Settings>) -> Result<()> {
    let volume = &folder.volume;
    let options =
        |settings: &Settings| encode(&Settings { run: Run::default(), ..settings.clone() });
    let has_other_options = |saved: &Settings| options(saved) != options(settings);
    let saving = volume.save(FILE, settings);
    if saving.is_ok() {
        // Where the copy cannot be written, having none is better than having older options.
        let is_outdated =
            volume.load(COPY).ok().flatten().is_some_and(|copy| has_other_options(&copy));
        if let Err(error) = volume.save(COPY, settings) {
            tracing::warn!("{:#}", folder.unwritable(error));
            if is_outdated {
                drop(volume.remove(COPY).and_then(|()| volume.sync_folder("")));
            }
        }
    }
    let Err(error) = saving.map_err(|error| folder.unwritable(error)) else { return Ok(()) };
    // A peer on a full disk must still serve reads. If the run repeats, the catalog will say so.
    match earlier {
        // A new peer would have nothing to come back to.
        None if folder.identity()?.is_none() => return Err(error),
        Some(earlier) if !has_other_options(earlier) => tracing::warn!("{error:#}"),
        _ => tracing::warn!("the options of this run must be given again at the next: {error:#}"),
    }
    Ok(())
}
