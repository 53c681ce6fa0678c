//! The commands of replication.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::quorum::Member;
use standfast_core::rt;

use super::sync::{self, CAPABILITIES};
use super::{Replication, handover};
use crate::engine::mode::Role;
use crate::exec::{ADMIN, ALWAYS, Context, Interruption, Origin, SyncRequest, UNBLOCKED, timeout};
use crate::replication::machine::{Briefing, Lead, MAX_SENTINELS, Watchers};

pub(super) type Declared = crate::exec::Declared<Replication>;

const NO_DATA_YET: Error =
    Error::fixed("NOMASTERLINK Can't SYNC until it is known that I have the latest data");
const INVALID_HOST: Error =
    Error::fixed("ERR REPLCONF ip-address is not a host name or an address");
const MAX_DOWN_AFTER: Duration = Duration::from_secs(365 * 86_400);

pub(crate) fn commands() -> Vec<Declared> {
    let change_role = ADMIN | Flags::STALE | Flags::EXCLUSIVE;
    let mut commands = vec![
        Declared::new("psync", -3, psync).flags(ADMIN | Flags::NO_MULTI | Flags::EXCLUSIVE).doc(
            "replicationid offset [FAILOVER]",
            "Asks, as a replica, for the stream from an offset on.",
        ),
        Declared::new("replconf", -1, replconf)
            .flags(ADMIN | ALWAYS | Flags::ALLOW_BUSY)
            .doc("[option value [option value ...]]", "Tells a master about a replica."),
        Declared::new("replicaof", 3, replicaof)
            .flags(change_role)
            .doc("<host port | NO ONE>", "Follows a master, or becomes one."),
        Declared::new("role", 1, role)
            .flags(ALWAYS | Flags::NOSCRIPT | Flags::FAST | Flags::DANGEROUS)
            .categories(Categories::ADMIN)
            .doc("", "Returns the role, and the state of replication."),
        Declared::new("slaveof", 3, replicaof)
            .flags(change_role)
            .doc("<host port | NO ONE>", "Is the old name of REPLICAOF."),
        Declared::new("sync", 1, |it, cx, _| synchronise(it, cx, SyncRequest::Legacy))
            .flags(ADMIN | Flags::NO_MULTI | Flags::EXCLUSIVE)
            .doc("", "Asks, as a replica, for a snapshot and then the stream."),
        Declared::new("wait", 3, wait)
            .categories(Categories::CONNECTION)
            .doc("numreplicas timeout", "Waits until replicas have the connection's writes."),
        Declared::new("failover", -1, handover::failover).flags(change_role).doc(
            "[TO host port [FORCE]] [TIMEOUT milliseconds] | ABORT",
            "Swaps roles with a replica, once that has every write.",
        ),
        Declared::new("standfast|outrun", 3, outrun).flags(ADMIN | Flags::EXCLUSIVE).doc(
            "CURRENT | RESTARTED",
            "Says, as a replica, that this master has restarted with less data than it has.",
        ),
        Declared::new("standfast|watch", -9, watch).flags(ADMIN | ALWAYS).doc(
            "group epoch quorum down-after can-elect has-successor sentinel [sentinel ...]",
            "Says, as a sentinel, who watches this node, and asks to be told of its changes.",
        ),
    ];
    commands.extend(sync::commands::commands());
    commands
}

fn replicaof(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    if replication.in_cluster() {
        return Err(Error::fixed("ERR REPLICAOF not allowed in cluster mode."));
    }
    if replication.is_handing_over() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    let master = if args[1].is("no") && args[2].is("one") {
        None
    } else {
        let port = args[2].integer().ok().and_then(|port| port.try_into().ok());
        let host = Some(args[1])
            .filter(|host| is_host(host))
            .ok_or(Error::fixed("ERR Invalid master host"))?;
        Some(Address::new(host.text(), port.ok_or(Error::fixed("ERR Invalid master port"))?))
    };
    // What a transaction has written so far belongs to the stream of the old role.
    cx.commit();
    let follows = master.is_some();
    let changed =
        replication.change_role(cx.exclusive(), |it, facts| it.obey_replicaof(facts, master));
    if let Some(membership) = replication.membership().filter(|_| !follows) {
        membership.operate(Member::confirm_promotion);
    }
    // The rest of a transaction runs in the new role.
    cx.reload_mode();
    cx.reply().simple(if changed || !follows {
        "OK"
    } else {
        "OK Already connected to specified master"
    });
    Ok(())
}

/// A host appears in `INFO` among other fields, so it may hold none of their separators.
fn is_host(text: &[u8]) -> bool {
    (1..256).contains(&text.len())
        && text.iter().all(|b| b.is_ascii_graphic() && !b",=".contains(b))
}

fn replconf(_: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::SYNTAX) };
    let handshake = &mut cx.client.handshake;
    for &[option, value] in pairs {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => {
                handshake.port = value.integer()?.try_into().map_err(|_| Error::NOT_INTEGER)?
            }
            b"ip-address" if is_host(value) => handshake.host = Some(value.text().into_owned()),
            b"ip-address" => return Err(INVALID_HOST),
            b"capa" => {
                handshake.takes_end_marker |= value.is("eof");
                handshake.takes_new_id |= value.is("psync2");
                handshake.reads_second_format |= value.is(CAPABILITIES[0]);
            }
            b"rdb-only" => handshake.snapshot_only = value.integer()? != 0,
            b"ack" | b"getack" => {
                handshake.wants_acknowledgement =
                    option.is("getack") && cx.client.origin == Origin::Stream;
                return Ok(());
            }
            _ => {
                return Err(Error::err(format!("Unrecognized REPLCONF option: {}", option.text())));
            }
        }
    }
    let is_shared =
        |name: &&str| cx.mode.standing.is_some() && pairs.iter().any(|[_, it]| it.is(name));
    let answer: Vec<_> =
        ["OK"].into_iter().chain(CAPABILITIES.into_iter().filter(is_shared)).collect();
    cx.reply().simple(answer.join(" "));
    Ok(())
}

fn psync(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    // On the wire, the offset is that of the next byte wanted, counted from 1.
    let offset = u64::try_from(args[2].integer()?).ok().and_then(|next| next.checked_sub(1));
    let request = Id::parse(args[1])
        .zip(offset)
        .map(|(id, offset)| SyncRequest::Continue(id, ReplicationOffset(offset)));
    if args.get(3).is_some_and(|option| option.is("failover")) && cx.may_wait() {
        take_over(replication, cx, args[1])?;
    }
    synchronise(replication, cx, request.unwrap_or(SyncRequest::Full))
}

/// Obeys a master that has stepped down in this node's favour.
fn take_over(replication: &Arc<Replication>, cx: &mut Context, id: &[u8]) -> Result {
    if replication.in_cluster() {
        return Err(Error::fixed("ERR FAILOVER not allowed in cluster mode."));
    } else if cx.mode.is_master() {
        return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
    } else if Id::parse(id) != Some(cx.engine.log.history().id) || replication.is_handing_over() {
        return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
    }
    replication.set_master(cx.exclusive(), None);
    cx.reload_mode();
    Ok(())
}

fn synchronise(replication: &Arc<Replication>, cx: &mut Context, request: SyncRequest) -> Result {
    if cx.mode.role == (Role::Replica { link_up: false }) || !cx.may_wait() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if cx.engine.modes.get().awaits_role {
        let theirs =
            if let SyncRequest::Continue(_, at) = request { at } else { Default::default() };
        let (offsets, has_keys) = ((theirs, cx.engine.log.end()), replication.has_keys());
        let replica = cx.client.handshake.address(&cx.session.client);
        let still_waits = replication.change_role(cx.exclusive(), |machine, facts| {
            machine.note_sync_request(facts, replica, offsets, has_keys);
            machine.role().awaits_role()
        });
        if still_waits {
            return Err(NO_DATA_YET);
        }
    }
    // A snapshot would replace the data of a replica that may be about to replace this master.
    if cx.executor.cluster.as_ref().is_some_and(|cluster| cluster.may_have_been_replaced()) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC until the cluster confirms my role"));
    }
    if replication.is_handing_over() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    cx.client.interruption = Some(Interruption::Replicate(request));
    Ok(())
}

fn wait(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    if !cx.mode.is_master() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 \
             if a replica is configured to be writable (which is not the default) writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let (wanted, limit) = (args[1].integer()?.max(0) as usize, timeout(args[2])?);
    let (replication, offset) = (Arc::clone(replication), cx.client.written);
    let reached = replication.replicas.count_at(offset);
    if reached >= wanted || !cx.may_wait() {
        cx.reply().count(reached);
        return Ok(());
    }
    if cx.mode.pause().is_none() {
        cx.engine.log.append_control(&["REPLCONF", "GETACK", "*"]);
    }
    cx.defer(|mut reply| async move {
        let replicas = &replication.replicas;
        tokio::select! {
            biased;
            () = replication.engine.modes.until(|mode| !mode.is_master()) => return Err(UNBLOCKED),
            () = replicas.until(|_| replicas.count_at(offset) >= wanted) => {}
            () = tokio::time::sleep(limit), if !limit.is_zero() => {}
        }
        reply.count(replicas.count_at(offset));
        Ok(reply)
    });
    Ok(())
}

fn role(replication: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    let (offset, reply) = (cx.engine.log.end().0 as i64, cx.reply());
    if let Some(upstream) = replication.upstream() {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address.host);
        reply.integer(upstream.address.port.into());
        reply.bulk(upstream.phase.name());
        reply.integer(if upstream.is_up() { offset } else { -1 });
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    let replicas = replication.replicas.all();
    let online: Vec<_> =
        replicas.iter().filter_map(|r| Some((&r.address, r.acknowledged()?))).collect();
    reply.array(online.len());
    for (address, offset) in online {
        reply.bulks([address.host.clone(), address.port.to_string(), offset.to_string()]);
    }
    Ok(())
}

/// `STANDFAST OUTRUN`. The reply says whether this master gives way.
fn outrun(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let lead = match args[2] {
        word if word.is("current") => Lead::Current,
        word if word.is("restarted") => Lead::Restarted,
        _ => return Err(Error::SYNTAX),
    };
    let replica = cx.client.handshake.address(&cx.session.client);
    let gives_way =
        replication.change_role(cx.exclusive(), |it, facts| it.note_outrun(facts, replica, lead));
    cx.reply().count(gives_way);
    Ok(())
}

fn watch(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let address = |arg: &&[u8]| arg.text().parse::<Address>().map_err(Error::err);
    let epoch = Epoch(args[3].count()? as u64);
    let watchers = Watchers {
        group: args[2].text().into_owned(),
        quorum: args[4].count()?,
        down_after: Duration::from_millis(args[5].count()? as u64).min(MAX_DOWN_AFTER),
        sentinels: args[8..].iter().take(MAX_SENTINELS).map(address).collect::<Result<_>>()?,
    };
    let (client, can_elect, has_successor) =
        (cx.session.client.id, args[6] == b"1", args[7] == b"1");
    let briefing = Briefing { client, heard: rt::now(), watchers, can_elect, has_successor };
    replication.update(|machine| machine.sentinels.note_briefing(briefing, epoch));
    cx.reply().ok();
    Ok(())
}
