//! What one node believes about the cluster: its reply to `CLUSTER NODES`.
//!
//! The reply may come from any product, so flags and fields that mean nothing here are skipped.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use standfast_bus::SlotRange;
use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};
use standfast_core::slot::Slot;

use super::Slots;

/// One line of `CLUSTER NODES`.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) id: Id,
    /// The host is empty when it is not known.
    pub(super) address: Address,
    pub(super) bus_port: u16,
    pub(super) master: Option<Id>,
    pub(super) failed: bool,
    pub(super) epoch: Epoch,
    pub(super) slots: Slots,
    /// Only a node's own line has open slots.
    pub(super) migrating: BTreeMap<Slot, Id>,
    pub(super) importing: BTreeMap<Slot, Id>,
}

#[derive(Debug)]
pub(super) struct View {
    pub(super) myself: Entry,
    pub(super) others: Vec<Entry>,
    /// Those that it is being introduced to, whose IDs it does not know yet.
    pub(super) handshakes: Vec<Address>,
}

impl View {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (mut myself, mut others, mut handshakes) = (None, Vec::new(), Vec::new());
        for line in text.lines().filter(|line| !line.is_empty()) {
            let (entry, flags) = parse_line(line)?;
            if flags.contains(&"myself") {
                myself = Some(entry);
            } else if flags.contains(&"handshake") {
                handshakes.push(entry.address);
            } else {
                others.push(entry);
            }
        }
        Some(Self { myself: myself?, others, handshakes })
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        std::iter::once(&self.myself).chain(&self.others)
    }

    pub(super) fn get(&self, id: Id) -> Option<&Entry> {
        self.entries().find(|entry| entry.id == id)
    }

    /// Equal between nodes that agree on the owner of every slot.
    pub(super) fn ownership(&self) -> u64 {
        let owners = self.entries().filter(|entry| !entry.slots.is_empty());
        let owners: BTreeMap<_, _> =
            owners.map(|entry| (entry.id, entry.slots.to_string())).collect();
        let mut hasher = DefaultHasher::new();
        owners.hash(&mut hasher);
        hasher.finish()
    }
}

fn parse_line(line: &str) -> Option<(Entry, Vec<&str>)> {
    let fields: Vec<_> = line.split_ascii_whitespace().collect();
    let [id, endpoint, flags, master, _ping, _pong, epoch, _link, slots @ ..] = &fields[..] else {
        return None;
    };
    let flags: Vec<_> = flags.split(',').collect();
    let (address, bus_port) = endpoint.split(',').next()?.split_once('@')?;
    let (host, port) = address.rsplit_once(':')?;
    let (mut ranges, mut migrating, mut importing) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
    for field in slots {
        let Some(open) = field.strip_prefix('[').and_then(|open| open.strip_suffix(']')) else {
            ranges.push(SlotRange::parse(field)?);
            continue;
        };
        let (side, (number, peer)) = match open.split_once("->-") {
            Some(parts) => (&mut migrating, parts),
            None => (&mut importing, open.split_once("-<-")?),
        };
        side.insert(Slot::parse(number)?, Id::parse(peer.as_bytes())?);
    }
    let entry = Entry {
        id: Id::parse(id.as_bytes())?,
        address: Address::new(host, port.parse().ok()?),
        bus_port: bus_port.parse().ok()?,
        master: Id::parse(master.as_bytes()),
        failed: flags.contains(&"fail"),
        epoch: epoch.parse().ok()?,
        slots: Slots(ranges.into_iter().collect()),
        migrating,
        importing,
    };
    Some((entry, flags))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_line_is_read() {
        let [a, b, c, d] = ["a", "b", "c", "d"].map(|digit| digit.repeat(40));
        let view = View::parse(&format!(
            "{b} ::1:7001@17001,db-1,shard-id={a} slave,fail {a} 5 6 2 disconnected\n\
             {a} :7000@17000 myself,master - 0 0 2 connected 0-9 12 [3->-{c}] [20-<-{c}]\n\
             {c} :0@0 master,fail?,noaddr - 0 0 1 disconnected 20\n\
             {d} 10.0.0.4:7003@17003 handshake - 0 0 0 connected\n"
        ))
        .unwrap();
        assert_eq!(view.myself.slots.to_string(), "0-9,12");
        assert_eq!(view.myself.migrating[&Slot::new(3).unwrap()].as_str(), c);
        assert_eq!(view.myself.importing[&Slot::new(20).unwrap()].as_str(), c);
        let [replica, lost] = &view.others[..] else { panic!() };
        assert_eq!(replica.address, Address::new("::1", 7001));
        assert_eq!((replica.master, replica.failed), (Some(view.myself.id), true));
        assert!(!lost.failed && lost.address.host.is_empty());
        assert_eq!(view.handshakes, [Address::new("10.0.0.4", 7003)]);
    }

    #[test]
    fn a_damaged_reply_is_not_guessed_at() {
        let line = format!("{} :1@2 myself,master - 0 0 0 connected", "a".repeat(40));
        assert!(View::parse(&line).is_some());
        for text in ["", "nonsense", &format!("{line} 16384"), &format!("{line} [1->-x]")] {
            assert!(View::parse(text).is_none(), "{text}");
        }
    }
}
