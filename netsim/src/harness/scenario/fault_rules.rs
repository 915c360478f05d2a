//! What a scenario's faults must keep to.

use std::time::Duration;

use strew_node::Result;

use super::{FaultKind, LEADER, MANAGERS, RandomFaults, Scenario, TimedFault, matches};
use crate::input::require;

impl Scenario {
    pub(super) fn check_faults(&self) -> Result<()> {
        self.faults.iter().try_for_each(|fault| self.check_timed(fault))?;
        self.random_faults.iter().try_for_each(|random| self.check_random(random))?;
        let drawn = self.random_faults.iter().flat_map(|random| random.kinds.iter().copied());
        let mut kinds = self.faults.iter().map(|fault| fault.kind).chain(drawn);
        let mut own_options = self.peers.iter().flat_map(|peers| &peers.options);
        require(
            !kinds.any(|kind| kind == FaultKind::RestoreManagers)
                || !own_options.any(|option| option.starts_with("--zone")),
            "restore-managers needs a fleet of one zone, so no [[peers]] may have a --zone",
        )
    }

    fn check_timed(&self, fault: &TimedFault) -> Result<()> {
        let TimedFault { at, kind, peers, .. } = fault;
        require(
            at.0 <= self.duration.0,
            format!("the fault at {:?} comes after the duration", at.0),
        )?;
        let this = format!("the {kind} at {:?}", at.0);
        let takes_delay = matches!(kind, FaultKind::SlowDisk | FaultKind::SlowLink);
        let takes_step = *kind == FaultKind::ClockStep;
        require(
            fault.delay.is_some() || !takes_delay,
            format!("{this} needs a delay, such as delay = \"500ms\""),
        )?;
        require(
            fault.delay.is_none() || takes_delay,
            format!("{this} has a delay, which only slow-disk and slow-link take"),
        )?;
        require(
            fault.by.is_some() || !takes_step,
            format!("{this} needs a step, such as by = \"3d\" or by = \"-10y\""),
        )?;
        require(
            fault.by.is_none() || takes_step,
            format!("{this} has a by, which only clock-step takes"),
        )?;
        let old = self.old_peers();
        let may_be_old = |pattern: &String| {
            let is_role = [LEADER, MANAGERS].contains(&pattern.as_str());
            old.iter().any(|name| is_role || matches(pattern, name))
        };
        require(
            *kind != FaultKind::Upgrade || peers.iter().all(may_be_old),
            format!("{this} must strike peers with release = \"old\""),
        )
    }

    fn check_random(&self, random: &RandomFaults) -> Result<()> {
        require(
            !random.kinds.is_empty() && random.every.0 >= Duration::from_millis(100),
            "random_faults needs some kinds, and every of 100ms or more",
        )?;
        require(
            random.among.is_empty()
                || random.kinds.iter().all(|kind| !kind.is_instant() && !kind.destroys()),
            "with among, the faults must be of kinds that end, and that destroy nothing",
        )?;
        require(
            random.among.is_empty() || !random.kinds.contains(&FaultKind::RestoreManagers),
            "restore-managers strikes the managers, so it cannot be drawn with among",
        )?;
        require(
            !random.kinds.contains(&FaultKind::Upgrade) || !self.old_peers().is_empty(),
            "random upgrades need peers with release = \"old\"",
        )
    }
}
