//! Applies a window of an outbox's entries, in order and each at most once.
//!
//! A writer that got no answer sends its window again under new write ids, perhaps after a restart
//! and with more entries at its end. A chain stops at its first rejection, so the entries that got
//! through are always the first ones. The ticket of the last of them therefore speaks for all.

use strew_protocol::command::{Command, Outcome, Proposal, Rejection};
use strew_protocol::{ObjectName, WriteId};

use super::{CHAINS, Machine};
use crate::storage::StoreResult;

/// The key and the ticket of an outbox's entry, if the command is one that a chain may hold.
pub fn chain_link(command: &Command) -> Option<(&ObjectName, u64)> {
    match command {
        Command::Put(put) => Some((&put.name, put.manifest.header.ticket?)),
        Command::Enquire { name, ticket } => Some((name, *ticket)),
        _ => None,
    }
}

impl Machine<'_> {
    pub(super) fn apply_chain(
        &mut self,
        chain: &[Proposal],
        time_ms: u64,
    ) -> StoreResult<Vec<Outcome>> {
        let forwarded = self.count_forwarded(chain)?;
        let mut outcomes = Vec::with_capacity(chain.len());
        let mut is_broken = false;
        for (index, proposal) in chain.iter().enumerate() {
            let outcome = self.apply_once(proposal, |machine, write| match is_broken {
                true => Ok(Err(Rejection::Aborted)),
                false => machine.run_link(&proposal.command, write, index < forwarded, time_ms),
            })?;
            is_broken |= !got_through(&outcome);
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }

    /// How many of the chain's first entries an earlier chain got through.
    fn count_forwarded(&self, chain: &[Proposal]) -> StoreResult<usize> {
        let sender = chain.first().and_then(|first| {
            let (name, _) = chain_link(&first.command)?;
            Some((first.stamp.as_ref()?.write.peer, name.bucket.clone()))
        });
        let Some(sender) = sender else { return Ok(0) };
        let Some(last) = self.rows.get(&CHAINS, &sender)? else { return Ok(0) };
        let is_last = |proposal: &Proposal| {
            chain_link(&proposal.command).is_some_and(|(_, ticket)| ticket == last)
        };
        Ok(chain.iter().position(is_last).map_or(0, |index| index + 1))
    }

    fn run_link(
        &mut self,
        command: &Command,
        write: Option<WriteId>,
        was_forwarded: bool,
        time_ms: u64,
    ) -> StoreResult<Outcome> {
        let Some((write, (name, ticket))) = write.zip(chain_link(command)) else {
            return Ok(Err(Rejection::Malformed));
        };
        let outcome = match self.check_ticket(name, Some(write), Some(ticket))? {
            Err(rejection) => Err(rejection),
            Ok(()) if was_forwarded => Err(Rejection::Forwarded),
            Ok(()) => self.run(command, Some(write), time_ms)?,
        };
        // An enquiry may be about any entry, so it says nothing of those before it.
        if matches!(command, Command::Put(_)) && !was_forwarded && got_through(&outcome) {
            self.rows.put(&CHAINS, &(write.peer, name.bucket.clone()), &ticket)?;
        }
        Ok(outcome)
    }
}

fn got_through(outcome: &Outcome) -> bool {
    matches!(outcome, Ok(_) | Err(Rejection::Forwarded))
}
