//! The commands of atomic migration. The syntax, the replies and most errors are Valkey's.

use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Bus, Node, SlotRange, SlotSet};
use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::id::Id;
use standfast_core::rt;
use standfast_core::slot::Slot;
use standfast_node::Context;
use tokio::sync::oneshot;

use super::common::{reply_when, slot};
use crate::server::member::Member;
use crate::server::migration::{
    Move, NOT_STANDFAST, Operation, Request, Stage, VERSION, check_shard, parse_slots,
};

/// How long `MIGRATESLOTS` waits for a refusal. A later one shows only in `GETSLOTMIGRATIONS`.
const REFUSAL_WAIT: Duration = Duration::from_secs(1);
const MAX_EXPORTS: usize = 128;

pub(super) fn migrate_slots(member: &Member, cx: &mut Context, args: Args) -> Result {
    let jobs = &member.migrations().jobs;
    let (me, plan) = {
        let bus = &member.driver().state().bus;
        (bus.myself().id, parse_plan(bus, &args[2..])?)
    };
    let ongoing = jobs.ongoing(Operation::Export);
    let mut pairs = plan.iter().flat_map(|new| ongoing.iter().map(move |(_, old)| (new, old)));
    if let Some(slot) = pairs.find_map(|(new, old)| new.slots.shared_with(old).slots().next()) {
        return Err(Error::err(format_args!("I am already migrating slot {slot}.")));
    } else if ongoing.len() + plan.len() > MAX_EXPORTS {
        return Err(Error::err(format_args!(
            "At most {MAX_EXPORTS} migrations can go on at once."
        )));
    }
    plan.iter().for_each(|it| jobs.add(it.name, Operation::Export, &it.slots, me, it.peer));
    let (accepted, answer) = oneshot::channel();
    rt::spawn_supervised(
        "slot exports",
        Arc::clone(member.migrations()).export_all(plan, accepted),
    );
    reply_when(cx, "OK".into(), async move {
        let answer = tokio::time::timeout(REFUSAL_WAIT, answer).await;
        answer.ok().and_then(|answer| answer.ok()).unwrap_or(Ok(()))
    })
}

fn parse_plan(bus: &Bus, mut words: Args) -> Result<Vec<Move>> {
    check_shard(bus, bus.myself())?;
    if !bus.transfers().is_empty() {
        return Err(Error::err("Slots are being manually migrated"));
    }
    let (mut plan, mut named) = (Vec::new(), SlotSet::default());
    while let [keyword, rest @ ..] = words {
        if !keyword.is("slotsrange") {
            return Err(Error::SYNTAX);
        }
        let (slots, rest) = parse_ranges(bus, rest)?;
        if !named.shared_with(&slots).is_empty() {
            return Err(Error::err("Slot ranges in migrations overlap"));
        }
        let [_node, name, rest @ ..] = rest else { return Err(Error::SYNTAX) };
        let Node { id: peer, shard: peer_shard, .. } = *target(bus, name)?;
        slots.ranges().for_each(|range| named.insert(range));
        plan.push(Move { name: Id::random(), slots, peer, peer_shard, stage: Stage::Sealed });
        words = rest;
    }
    Ok(plan)
}

/// Reads ranges up to `NODE`, and returns the words from there on.
fn parse_ranges<'a>(bus: &Bus, mut words: Args<'a>) -> Result<(SlotSet, Args<'a>)> {
    let (mut ranges, mut slots) = (Vec::<SlotRange>::new(), SlotSet::default());
    while words.first().is_some_and(|word| !word.is("node")) {
        let [first, last, rest @ ..] = words else { return Err(Error::SYNTAX) };
        let (first, last) = (slot(first)?, slot(last)?);
        let range = SlotRange::new(first, last).ok_or_else(|| {
            Error::err(format_args!(
                "Start slot number {first} is greater than end slot number {last}."
            ))
        })?;
        if let Some(old) =
            ranges.iter().find(|it| it.first() <= range.last() && range.first() <= it.last())
        {
            let (old_first, old_last) = (old.first(), old.last());
            return Err(Error::err(format_args!(
                "Slot range {first}-{last} overlaps with previous range {old_first}-{old_last}."
            )));
        }
        ranges.push(range);
        slots.insert(range);
        words = rest;
    }
    check_owner(bus, &slots).map(|()| (slots, words))
}

fn check_owner(bus: &Bus, slots: &SlotSet) -> Result {
    let unserved = |slot| Error::err(format_args!("Slot {slot} has no node served."));
    let owner = |slot: Slot| bus.owners().get(slot).ok_or_else(|| unserved(slot));
    let mut owners = slots.slots().map(owner).collect::<Result<Vec<_>>>()?;
    owners.dedup();
    match owners[..] {
        [] => Err(Error::err("No slot ranges specified")),
        [owner] if owner == bus.myself().id => Ok(()),
        [_] => Err(Error::err("Slots are not served by this node.")),
        _ => Err(Error::err("Requested slots span multiple shards")),
    }
}

fn target<'a>(bus: &'a Bus, name: &[u8]) -> Result<&'a Node> {
    let refusal =
        |kind| Error::err(format_args!("{kind} node name: {}", name[..name.len().min(128)].text()));
    let known = Id::parse(name).and_then(|id| bus.node(id)).filter(|node| !node.in_handshake());
    match known {
        None if name.len() == Id::ZERO.as_bytes().len() => Err(refusal("Unknown")),
        None => Err(refusal("Invalid")),
        Some(node) if node.id == bus.myself().id => {
            Err(Error::err("Target node can not be this node."))
        }
        Some(node) if !node.is_master() => {
            Err(Error::err("Target node is a replica; name its primary."))
        }
        Some(node) if node.is_foreign() => Err(NOT_STANDFAST),
        Some(node) => check_shard(bus, node).map(|()| node),
    }
}

pub(super) fn list(member: &Member, cx: &mut Context, _: Args) -> Result {
    member.migrations().jobs.describe(cx.reply());
    Ok(())
}

pub(super) fn cancel(member: &Member, cx: &mut Context, _: Args) -> Result {
    if !member.migrations().jobs.cancel_exports() {
        return Err(Error::err("No migrations ongoing"));
    }
    cx.reply().ok();
    Ok(())
}

/// Refuses `CLUSTER SETSLOT` for a slot that is moving atomically.
pub(super) fn check_not_migrating(member: &Member, slot: Slot) -> Result {
    let is_in = |kind| member.migrations().jobs.ongoing(kind).iter().any(|it| it.1.contains(slot));
    if is_in(Operation::Import) {
        Err(Error::err("Slot import in progress."))
    } else if is_in(Operation::Export) || member.migrations().slots().contains(slot) {
        Err(Error::err("Slot export in progress."))
    } else {
        Ok(())
    }
}

pub(super) fn import_slots(member: &Member, cx: &mut Context, args: Args) -> Result {
    if args[2] != VERSION.as_bytes() {
        return Err(Error::err("The nodes' versions of atomic migration differ"));
    }
    let [step, name, sender, slots, number] = args[3..] else { return Err(Error::SYNTAX) };
    let (Some(name), Some(sender), Some(slots), true) =
        (Id::parse(name), Id::parse(sender), parse_slots(&slots.text()), cx.may_wait())
    else {
        return Err(Error::SYNTAX);
    };
    let request = Request { name, sender, slots, number: number.count()? as u64 };
    let (migrations, bus_driver) = (Arc::clone(member.migrations()), Arc::clone(member.driver()));
    let step = step.to_ascii_lowercase();
    if step == b"begin" {
        cx.divert(|stream| migrations.import(request, stream));
        return Ok(());
    }
    cx.defer(|mut reply| async move {
        let answer = match &step[..] {
            b"outcome" => migrations.outcome(&request).await?.map_or(0, |epoch| epoch.0),
            b"close" => migrations.close(&request).await?.map_or(0, |epoch| epoch.0),
            b"pending" => migrations.is_pending(name).await?.into(),
            _ => return Err(Error::SYNTAX),
        };
        reply.array(2);
        reply.bulk(bus_driver.state().bus.myself().id.as_str());
        reply.integer(answer as i64);
        Ok(reply)
    });
    Ok(())
}
