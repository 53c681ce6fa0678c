//! The table of `CLUSTER` subcommands, and those that change something.

mod common;
mod migration;
mod topology;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use standfast_bus::{
    Bus, Endpoint, FailoverMode, PORT_OFFSET, SlotChange, SlotRange, SlotSet, Transfer,
};
use standfast_core::command::{Args, Argument, Command, Error, Flags, Group, Result};
use standfast_core::id::{Epoch, Id};
use standfast_core::number::parse_integer;
use standfast_core::rt;
use standfast_core::slot::Slot;
use standfast_node::Context;

use self::common::{reply_when, slot, unknown_node};
pub(super) use self::topology::report;
use super::member::Member;

const LAST_COPY: Error = Error::fixed(
    "ERR This replica is in sync and has lost its master, so it may have the only copy of \
     acknowledged writes. Wait until its shard has a master again.",
);

pub(super) type Handler = fn(&Member, &mut Context<'_>, Args<'_>) -> Result;

pub(super) fn table() -> Vec<Command<Handler>> {
    let reads =
        |name, arity, handler: Handler| Command::new(name, arity, handler).flags(Flags::STALE);
    let describes = |name, handler| reads(name, 2, handler).flags(Flags::LOADING);
    let admin = |name, arity, handler| reads(name, arity, handler).flags(Flags::ADMIN);
    let changes = |name, arity, handler| {
        admin(name, arity, handler).flags(Flags::EXCLUSIVE | Flags::NOSCRIPT)
    };
    let ranges = "first last [first last ...]";
    Group::Cluster.of([
        changes("cluster|addslots", -3, |it, cx, args| add_slots(it, cx, &slot_list(args)?))
            .doc("slot [slot ...]", "Claims slots that have no owner."),
        changes("cluster|addslotsrange", -4, |it, cx, args| {
            add_slots(it, cx, &slot_ranges("cluster|addslotsrange", args)?)
        })
        .doc(ranges, "Claims ranges of slots that have no owner."),
        changes("cluster|bumpepoch", 2, bump_epoch)
            .doc("", "Makes this node's config epoch the highest, without an election."),
        admin("cluster|cancelslotmigrations", 2, migration::cancel)
            .doc("", "Calls off the atomic migrations from this node."),
        admin("cluster|count-failure-reports", 3, topology::count_failure_reports)
            .doc("node-id", "Counts the masters that have lately reported a node as unreachable."),
        reads("cluster|countkeysinslot", 3, count_keys).doc("slot", "Counts a slot's keys here."),
        changes("cluster|delslots", -3, |it, cx, args| delete_slots(it, cx, &slot_list(args)?))
            .doc("slot [slot ...]", "Forgets who owns some slots."),
        changes("cluster|delslotsrange", -4, |it, cx, args| {
            delete_slots(it, cx, &slot_ranges("cluster|delslotsrange", args)?)
        })
        .doc(ranges, "Forgets who owns ranges of slots."),
        changes("cluster|failover", -2, failover)
            .doc("[FORCE | TAKEOVER]", "Makes this replica the master of its shard."),
        changes("cluster|flushslots", 2, flush_slots).doc("", "Gives up all of this node's slots."),
        changes("cluster|forget", 3, forget).doc("node-id", "Removes a node from the cluster."),
        reads("cluster|getkeysinslot", 4, list_keys)
            .doc("slot count", "Lists some of a slot's keys here."),
        admin("cluster|getslotmigrations", 2, migration::list)
            .doc("", "Lists this node's present and recent atomic migrations."),
        admin("cluster|importslots", -3, migration::import_slots)
            .flags(Flags::NOSCRIPT | Flags::NO_MULTI)
            .doc("version step name node-id slots number", "Is how nodes conduct a migration."),
        describes("cluster|info", topology::info).doc("", "Gives the state of the cluster."),
        reads("cluster|keyslot", 3, key_slot).doc("key", "Gives the slot of a key."),
        describes("cluster|links", topology::links).doc("", "Lists the links to other nodes."),
        admin("cluster|meet", -4, meet)
            .doc("ip port [bus-port]", "Joins this node and another into one cluster."),
        changes("cluster|migrateslots", -4, migration::migrate_slots).doc(
            "SLOTSRANGE first last [first last ...] NODE node-id [SLOTSRANGE ...]",
            "Starts to move slots atomically to other masters.",
        ),
        describes("cluster|myid", |it, cx, _| reply_id(cx, it.driver().state().bus.myself().id))
            .doc("", "Gives this node's ID."),
        describes("cluster|myshardid", |it, cx, _| {
            reply_id(cx, it.driver().state().bus.myself().shard)
        })
        .doc("", "Gives the ID of this node's shard."),
        describes("cluster|nodes", topology::nodes).doc("", "Lists the known nodes."),
        admin("cluster|replicas", 3, topology::replicas)
            .doc("node-id", "Lists a master's replicas."),
        changes("cluster|replicate", 3, replicate).doc("node-id", "Becomes a replica of a master."),
        changes("cluster|reset", -2, reset)
            .doc("[HARD | SOFT]", "Forgets the cluster; with HARD, this node's identity too."),
        admin("cluster|saveconfig", 2, |it, cx, _| reply_when_saved(it, cx, "OK".into()))
            .doc("", "Writes the cluster's configuration file."),
        changes("cluster|set-config-epoch", 3, set_config_epoch)
            .doc("epoch", "Gives a new node its config epoch."),
        changes("cluster|setslot", -4, set_slot).doc(
            "slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>",
            "Takes one step in moving a slot.",
        ),
        describes("cluster|shards", topology::shards).doc("", "Lists the shards and their nodes."),
        admin("cluster|slaves", 3, topology::replicas).doc("node-id", "Is the same as REPLICAS."),
        describes("cluster|slots", topology::slots)
            .doc("", "Lists who serves each range of slots."),
    ])
}

/// Makes a change, and puts it into effect before any other command runs.
fn apply<T>(
    member: &Member,
    cx: &mut Context,
    change: impl FnOnce(&mut Bus, Instant) -> Result<T>,
) -> Result<T> {
    member.driver().operate(change).inspect(|_| member.driver().reconcile(cx.db()))
}

/// Makes a change, and confirms it once a crash can no longer undo it.
fn commit(
    member: &Member,
    cx: &mut Context,
    change: impl FnOnce(&mut Bus, Instant) -> Result,
) -> Result {
    apply(member, cx, change)?;
    reply_when_saved(member, cx, "OK".into())
}

/// As [`commit`], and gives the shard's record a moment to show the change too.
fn commit_slots(
    member: &Member,
    cx: &mut Context,
    change: impl FnOnce(&mut Bus, Instant) -> Result,
) -> Result {
    apply(member, cx, change)?;
    reply_when(cx, "OK".into(), member.driver().save_slots())
}

fn reply_when_saved(member: &Member, cx: &mut Context, status: String) -> Result {
    reply_when(cx, status, member.driver().save_conf())
}

fn reply_id(cx: &mut Context, id: Id) -> Result {
    cx.reply().bulk(id.as_str());
    Ok(())
}

fn key_slot(_: &Member, cx: &mut Context, args: Args) -> Result {
    cx.reply().count(Slot::of(args[2]).index());
    Ok(())
}

fn count_keys(member: &Member, cx: &mut Context, args: Args) -> Result {
    let slot = Slot::new(args[2].integer()?).ok_or(Error::fixed("ERR Invalid slot"))?;
    cx.reply().count(member.driver().node.keyspace().count_in_slot(slot));
    Ok(())
}

fn list_keys(member: &Member, cx: &mut Context, args: Args) -> Result {
    let (Some(slot), Ok(limit)) = (Slot::new(args[2].integer()?), args[3].integer()?.try_into())
    else {
        return Err(Error::err("Invalid slot or number of keys"));
    };
    cx.reply().bulks(member.driver().node.keyspace().keys_in_slot(slot, limit));
    Ok(())
}

fn meet(member: &Member, cx: &mut Context, args: Args) -> Result {
    let number = |what: &str, word: &[u8]| {
        let refusal = || Error::err(format_args!("Invalid {what} port specified: {}", word.text()));
        parse_integer(word).ok_or_else(refusal)
    };
    let port = number("base", args[3])?;
    let bus_port = match args[4..] {
        [] => port.saturating_add(PORT_OFFSET.into()),
        [word] => number("bus", word)?,
        _ => return Err(Error::SYNTAX),
    };
    let ip = args[2].text().parse::<IpAddr>();
    let (Ok(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) = (ip, port.try_into(), bus_port.try_into())
    else {
        let (host, port) = (args[2].text(), args[3].text());
        return Err(Error::err(format_args!("Invalid node address specified: {host}:{port}")));
    };
    let endpoint = Endpoint { host: ip.into(), port, bus_port, other_port: 0 };
    member.driver().operate(|bus, now| bus.meet(now, endpoint));
    cx.reply().ok();
    Ok(())
}

fn forget(member: &Member, cx: &mut Context, args: Args) -> Result {
    let id = node_id(args[2])?;
    commit(member, cx, |bus, now| bus.forget(now, id))
}

fn replicate(member: &Member, cx: &mut Context, args: Args) -> Result {
    let (id, has_keys) = (node_id(args[2])?, has_keys(member));
    let is_needed = member.driver().node.may_have_last_copy();
    commit(member, cx, |bus, now| {
        let leaves = bus.node(id).is_some_and(|node| node.shard != bus.myself().shard);
        if leaves && is_needed { Err(LAST_COPY) } else { bus.replicate(now, id, has_keys) }
    })
}

fn failover(member: &Member, cx: &mut Context, args: Args) -> Result {
    let mode = match args[2..] {
        [] => FailoverMode::Coordinated,
        [word] if word.is("force") => FailoverMode::Force,
        [word] if word.is("takeover") => FailoverMode::Takeover,
        _ => return Err(Error::SYNTAX),
    };
    apply(member, cx, |bus, now| bus.failover(now, mode)).map(|()| cx.reply().ok())
}

fn reset(member: &Member, cx: &mut Context, args: Args) -> Result {
    let hard = match args[2..] {
        [] => false,
        [word] if word.is("hard") || word.is("soft") => word.is("hard"),
        _ => return Err(Error::SYNTAX),
    };
    if member.driver().node.may_have_last_copy() {
        return Err(LAST_COPY);
    }
    let has_keys = has_keys(member);
    apply(member, cx, |bus, now| {
        if bus.myself().is_master() && has_keys {
            return Err(Error::err(
                "CLUSTER RESET can't be called with master nodes containing keys",
            ));
        }
        bus.reset(now, hard);
        Ok(())
    })?;
    // A replica that is reset drops its keys, which were its master's.
    member.driver().node.leave_group().map_err(Error::err)?;
    let node = Arc::clone(&member.driver().node);
    let emptied = has_keys.then(|| rt::spawn(async move { node.discard_data().await }));
    let (saved, node) = (member.driver().save_conf(), Arc::clone(&member.driver().node));
    reply_when(cx, "OK".into(), async move {
        if let Some(emptied) = emptied {
            emptied.await.map_err(Error::err)?;
        }
        // Replace the snapshot: after a crash, this node would claim the slots of its old keys.
        let snapshot = node.save_now().await;
        saved.await?;
        snapshot.map_err(|_| {
            Error::err("The node was reset, but its snapshot could not be replaced; run SAVE")
        })
    })
}

fn bump_epoch(member: &Member, cx: &mut Context, _: Args) -> Result {
    let status = apply(member, cx, |bus, now| {
        let outcome = if bus.bump_epoch(now) { "BUMPED" } else { "STILL" };
        Ok(format!("{outcome} {}", bus.myself().config_epoch))
    })?;
    reply_when_saved(member, cx, status)
}

fn set_config_epoch(member: &Member, cx: &mut Context, args: Args) -> Result {
    let number = args[2].integer()?;
    let invalid = |_| Error::err(format_args!("Invalid config epoch specified: {number}"));
    let epoch = Epoch(number.try_into().map_err(invalid)?);
    commit(member, cx, |bus, now| bus.set_config_epoch(now, epoch))
}

fn add_slots(member: &Member, cx: &mut Context, slots: &SlotSet) -> Result {
    commit_slots(member, cx, |bus, now| bus.add_slots(now, slots))
}

fn delete_slots(member: &Member, cx: &mut Context, slots: &SlotSet) -> Result {
    commit_slots(member, cx, |bus, now| bus.delete_slots(now, slots))
}

fn flush_slots(member: &Member, cx: &mut Context, _: Args) -> Result {
    if has_keys(member) {
        return Err(Error::err("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    commit_slots(member, cx, |bus, now| bus.delete_slots(now, &bus.myself().slots.clone()))
}

fn set_slot(member: &Member, cx: &mut Context, args: Args) -> Result {
    let slot = slot(args[2])?;
    migration::check_not_migrating(member, slot)?;
    let change = match args[3..] {
        [step] if step.is("stable") => SlotChange::Stable,
        [step, id] if step.is("migrating") => SlotChange::Open(Transfer::MigratingTo(node_id(id)?)),
        [step, id] if step.is("importing") => {
            SlotChange::Open(Transfer::ImportingFrom(node_id(id)?))
        }
        [step, id] if step.is("node") => {
            let has_keys = member.driver().node.keyspace().count_in_slot(slot) > 0;
            SlotChange::Owner { id: node_id(id)?, has_keys }
        }
        _ => {
            let refusal = "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP";
            return Err(Error::err(refusal));
        }
    };
    if matches!(change, SlotChange::Open(_)) && member.config.load().sync_replication {
        return Err(Error::err(
            "with sync-replication, a slot cannot move key by key; use CLUSTER MIGRATESLOTS",
        ));
    }
    apply(member, cx, |bus, now| bus.set_slot(now, slot, change))?;
    // A source that forgot the step in a crash would deny the keys that it has sent since. A
    // reshard makes thousands of steps, so those of one pipeline share their saves.
    cx.hold_reply(member.driver().save_slots());
    cx.reply().ok();
    Ok(())
}

fn has_keys(member: &Member) -> bool {
    Slot::all().any(|slot| member.driver().node.keyspace().count_in_slot(slot) > 0)
}

fn node_id(word: &[u8]) -> Result<Id> {
    Id::parse(word).ok_or_else(|| unknown_node(word))
}

fn slot_list(args: Args) -> Result<SlotSet> {
    distinct(args[2..].iter().map(|word| slot(word).map(SlotRange::from)))
}

fn slot_ranges(command: &str, args: Args) -> Result<SlotSet> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    distinct(pairs.iter().map(|[first, last]| {
        let (first, last) = (slot(first)?, slot(last)?);
        SlotRange::new(first, last).ok_or_else(|| {
            Error::err(format_args!(
                "start slot number {first} is greater than end slot number {last}"
            ))
        })
    }))
}

fn distinct(ranges: impl Iterator<Item = Result<SlotRange>>) -> Result<SlotSet> {
    let mut set = SlotSet::default();
    for range in ranges {
        let range = range?;
        if let Some(slot) = range.slots().find(|&slot| set.contains(slot)) {
            return Err(Error::err(format_args!("Slot {slot} specified multiple times")));
        }
        set.insert(range);
    }
    Ok(set)
}
