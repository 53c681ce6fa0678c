//! The rules that must hold at every moment of every schedule.

use std::collections::BTreeMap;

use standfast_bus::{Body, Bus, Message, NodesConf};
use standfast_core::id::{Epoch, Id};

use crate::network::Host;

/// Outlives the processes, so it sees what a restart makes one of them forget.
#[derive(Default)]
pub(super) struct Referee {
    winners: BTreeMap<Epoch, Id>,
    votes: BTreeMap<(Id, Epoch), Host>,
}

impl Referee {
    pub(super) fn elections(&self) -> usize {
        self.winners.len()
    }

    pub(super) fn note_winner(&mut self, epoch: Epoch, winner: Id) {
        let other = self.winners.insert(epoch, winner);
        assert_eq!(other, None, "{winner} is the second winner of epoch {epoch}");
    }

    /// Checks what a node remembers as it starts.
    pub(super) fn note_start(&self, bus: &Bus) {
        let (id, remembered) = (bus.myself().id, bus.nodes_conf().last_vote_epoch);
        let mut later = self.votes.range((id, remembered.next())..=(id, Epoch(u64::MAX)));
        assert_eq!(later.next(), None, "{id} has forgotten a vote");
    }

    /// Checks a message that is leaving a node whose disk holds `disk`.
    pub(super) fn note_message(&mut self, message: &Message, to: Host, disk: &NodesConf) {
        let (sender, epoch) = (message.header.sender, message.header.current_epoch);
        match message.body {
            Body::Vote => {
                assert!(disk.last_vote_epoch >= epoch, "{sender} sent a vote that is not on disk");
                let earlier = self.votes.insert((sender, epoch), to);
                assert_eq!(earlier, None, "{sender} voted twice in epoch {epoch}");
            }
            Body::VoteRequest { .. } => {
                assert!(disk.current_epoch >= epoch, "{sender} stood in an epoch not on disk");
            }
            _ if message.header.master.is_none() => {
                let claimed = message.header.config_epoch;
                assert!(disk.current_epoch >= claimed, "{sender} claimed an epoch not on disk");
            }
            _ => {}
        }
    }
}
