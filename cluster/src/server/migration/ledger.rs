//! How far each of a shard's moves has come. It is replicated and saved with the data.

use std::fmt;

use standfast_bus::{SlotRange, SlotSet};
use standfast_core::id::{Epoch, Id};

const VERSION: &str = "v1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// On the target: the keys are arriving.
    Receiving,
    /// On the target: the slots are this shard's, though the source may not know yet.
    Committed,
    /// On the source: the target may have committed, so commands wait.
    Sealed,
    /// On the source: the target has claimed the slots, under this epoch.
    Released(Epoch),
    /// On either: the keys here are of no more use.
    Discarding,
}

impl Stage {
    /// On the source: whether it has yet to hear the target's answer to `CLOSE`.
    pub(super) fn awaits_target(self) -> bool {
        matches!(self, Self::Sealed | Self::Released(_))
    }

    /// A move only goes forward, on its own side.
    pub(super) fn may_become(self, next: Self) -> bool {
        matches!(
            (self, next),
            (Self::Receiving | Self::Committed, Self::Committed)
                | (Self::Sealed | Self::Released(_), Self::Released(_))
                | (_, Self::Discarding)
        )
    }

    /// Whether clients must not see the slots' keys.
    pub(super) fn hides(self) -> bool {
        !matches!(self, Self::Committed | Self::Sealed)
    }
}

/// One side's record of a move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub(crate) name: Id,
    pub(crate) slots: SlotSet,
    /// The other side's master, which may have been replaced since.
    pub(crate) peer: Id,
    pub(crate) peer_shard: Id,
    pub(crate) stage: Stage,
}

impl Move {
    pub(super) fn at(&self, stage: Stage) -> Self {
        Self { stage, ..self.clone() }
    }

    /// What is left to do if the keys of `slots` must go.
    pub(super) fn discarding(&self, slots: SlotSet) -> Option<Self> {
        (!slots.is_empty()).then_some(Self { slots, stage: Stage::Discarding, ..*self })
    }

    fn parse(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split(' ').collect();
        let [name, slots, peer, peer_shard, ref stage @ ..] = words[..] else { return None };
        let stage = match stage {
            ["receiving"] => Stage::Receiving,
            ["committed"] => Stage::Committed,
            ["sealed"] => Stage::Sealed,
            ["released", epoch] => Stage::Released(Epoch(epoch.parse().ok()?)),
            ["discarding"] => Stage::Discarding,
            _ => return None,
        };
        let [name, peer, peer_shard] = [name, peer, peer_shard].map(|id| Id::parse(id.as_bytes()));
        let slots = parse_slots(slots)?;
        Some(Self { name: name?, slots, peer: peer?, peer_shard: peer_shard?, stage })
    }
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, slots, peer, peer_shard, stage } = self;
        write!(f, "{name} {} {peer} {peer_shard} ", format_slots(slots, ","))?;
        match stage {
            Stage::Receiving => f.write_str("receiving"),
            Stage::Committed => f.write_str("committed"),
            Stage::Sealed => f.write_str("sealed"),
            Stage::Released(epoch) => write!(f, "released {epoch}"),
            Stage::Discarding => f.write_str("discarding"),
        }
    }
}

/// Moves of distinct slots. As text it is empty, or a version and then a line for each.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ledger(Vec<Move>);

impl Ledger {
    pub(super) fn parse(note: &[u8]) -> Option<Self> {
        let mut lines = str::from_utf8(note).ok()?.lines();
        lines.next().is_none_or(|version| version == VERSION).then_some(())?;
        lines.map(Move::parse).collect::<Option<_>>().map(Self)
    }

    pub(super) fn moves(&self) -> &[Move] {
        &self.0
    }

    pub(super) fn find(&self, name: Id) -> Option<&Move> {
        self.0.iter().find(|it| it.name == name)
    }

    /// Whether a move is still as it was `seen`.
    pub(super) fn contains(&self, seen: &Move) -> bool {
        self.find(seen.name) == Some(seen)
    }

    pub(super) fn set(&mut self, name: Id, next: Option<Move>) {
        self.0.retain(|it| it.name != name);
        self.0.extend(next);
    }

    pub(super) fn slots(&self, in_stage: impl Fn(Stage) -> bool) -> SlotSet {
        self.0.iter().filter(|it| in_stage(it.stage)).flat_map(|it| it.slots.ranges()).collect()
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.is_empty() {
            f.write_str(VERSION)?;
        }
        self.0.iter().try_for_each(|it| write!(f, "\n{it}"))
    }
}

/// Each range as `first-last`, even if it has one slot.
pub(super) fn format_slots(slots: &SlotSet, separator: &str) -> String {
    let ranges = slots.ranges().map(|range| format!("{}-{}", range.first(), range.last()));
    ranges.collect::<Vec<_>>().join(separator)
}

/// Reads ranges with commas between them.
pub(crate) fn parse_slots(text: &str) -> Option<SlotSet> {
    text.split(',').map(SlotRange::parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ledger_is_read_as_it_was_written_or_not_at_all() {
        use Stage::*;
        let (peer, slots) = (Id::random(), parse_slots("0-5,7-7,16383-16383").unwrap());
        let moved = |stage| Move {
            name: Id::random(),
            slots: slots.clone(),
            peer,
            peer_shard: peer,
            stage,
        };
        let all = [Receiving, Committed, Sealed, Released(Epoch(7)), Discarding].map(moved);
        for ledger in [Ledger::default(), Ledger(all.into())] {
            let text = ledger.to_string();
            assert_eq!(Ledger::parse(text.as_bytes()), Some(ledger));
            assert_eq!(Ledger::parse(format!("v2{text}").as_bytes()), None);
            assert_eq!(Ledger::parse(format!("{text} x").as_bytes()), None);
        }
    }
}
