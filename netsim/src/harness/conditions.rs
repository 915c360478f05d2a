//! Faults overlap, so the state of each link, disk and clock is worked out from all that are active.

use std::time::Duration;

use super::Condition;
use super::scenario::FaultKind;
use super::schedule::Fault;
use crate::Disk;

/// A cut outweighs a stall.
pub fn link(active: &[&Fault], from: &str, to: &str) -> Condition {
    let effect = |fault: &&Fault| match (fault.kind, fault.strikes(from), fault.strikes(to)) {
        (FaultKind::Partition | FaultKind::CutOut, true, false) => Some(Condition::Cut),
        (FaultKind::Partition | FaultKind::CutIn, false, true) => Some(Condition::Cut),
        (FaultKind::Stall, true, false) | (FaultKind::Stall, false, true) => {
            Some(Condition::Stalled)
        }
        _ => None,
    };
    let effects = active.iter().filter_map(effect);
    effects.max_by_key(|&condition| condition == Condition::Cut).unwrap_or_default()
}

/// The longest delay counts, and delays do not add up.
pub fn added_delay(active: &[&Fault], from: &str, to: &str) -> Duration {
    let slows = |fault: &&&Fault| {
        fault.kind == FaultKind::SlowLink && (fault.strikes(from) || fault.strikes(to))
    };
    active.iter().filter(slows).map(|fault| fault.delay()).max().unwrap_or_default()
}

/// The fault that began last counts.
pub fn disk(active: &[&Fault], peer: &str) -> Disk {
    let effect = |fault: &&Fault| match fault.kind {
        FaultKind::SlowDisk => Some(Disk::Slow(fault.delay())),
        FaultKind::HungDisk => Some(Disk::Hung),
        FaultKind::FailingDisk => Some(Disk::Failing),
        FaultKind::ReadOnlyDisk => Some(Disk::ReadOnly),
        _ => None,
    };
    let striking = active.iter().filter(|fault| fault.strikes(peer));
    striking.rev().find_map(effect).unwrap_or(Disk::Healthy)
}

/// The step that came last counts.
pub fn clock_offset_s(active: &[&Fault], peer: &str) -> i64 {
    let striking = active.iter().filter(|fault| fault.strikes(peer));
    striking.rev().find_map(|fault| fault.step_s).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(kind: FaultKind, peer: &str) -> Fault {
        let peers = vec![peer.into()];
        Fault { kind, peers, from_s: 0.0, until_s: 1.0, delay_ms: None, step_s: None }
    }

    #[test]
    fn a_disk_has_its_own_latest_fault() {
        let hung = fault(FaultKind::HungDisk, "a");
        let failing = fault(FaultKind::FailingDisk, "a");
        let pause = fault(FaultKind::Pause, "a");
        assert_eq!(disk(&[&hung, &failing, &pause], "a"), Disk::Failing);
        assert_eq!(disk(&[&hung], "b"), Disk::Healthy);
    }

    #[test]
    fn a_clock_has_its_own_latest_step() {
        let step = |seconds| Fault { step_s: Some(seconds), ..fault(FaultKind::ClockStep, "a") };
        assert_eq!(clock_offset_s(&[&step(5), &step(-7)], "a"), -7);
        assert_eq!(clock_offset_s(&[&step(5)], "b"), 0);
    }

    #[test]
    fn a_slow_link_delays_both_directions_of_its_peers_only() {
        let slow = Fault { delay_ms: Some(400), ..fault(FaultKind::SlowLink, "a") };
        let delays = [("a", "b"), ("b", "a"), ("b", "c")]
            .map(|(from, to)| added_delay(&[&slow], from, to).as_millis());
        assert_eq!(delays, [400, 400, 0]);
    }
}
