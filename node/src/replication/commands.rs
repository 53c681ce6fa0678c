//! The commands of replication.

use std::sync::Arc;

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};
use standfast_core::id::{Id, ReplicationOffset};

use super::{SyncRequest, UNBLOCKED};
use crate::Context;
use crate::engine::mode::Role;
use crate::exec::{ADMIN, ALWAYS, Plain, timeout};
use crate::exec::{Interruption, Origin};
use crate::sync::CAPABILITY;

pub(crate) fn commands() -> Vec<Plain> {
    let change_role = ADMIN | Flags::STALE | Flags::EXCLUSIVE;
    vec![
        Plain::new("psync", -3, psync).flags(ADMIN | Flags::NO_MULTI | Flags::EXCLUSIVE).doc(
            "replicationid offset [FAILOVER]",
            "Asks, as a replica, for the stream from an offset on.",
        ),
        Plain::new("replconf", -1, replconf)
            .flags(ADMIN | ALWAYS | Flags::ALLOW_BUSY)
            .doc("[option value [option value ...]]", "Tells a master about a replica."),
        Plain::new("replicaof", 3, replicaof)
            .flags(change_role)
            .doc("<host port | NO ONE>", "Follows a master, or becomes one."),
        Plain::new("role", 1, role)
            .flags(ALWAYS | Flags::NOSCRIPT | Flags::FAST | Flags::DANGEROUS)
            .categories(Categories::ADMIN)
            .doc("", "Returns the role, and the state of replication."),
        Plain::new("slaveof", 3, replicaof)
            .flags(change_role)
            .doc("<host port | NO ONE>", "Is the old name of REPLICAOF."),
        Plain::new("sync", 1, |cx, _| synchronise(cx, SyncRequest::Legacy))
            .flags(ADMIN | Flags::NO_MULTI)
            .doc("", "Asks, as a replica, for a snapshot and then the stream."),
        Plain::new("wait", 3, wait)
            .categories(Categories::CONNECTION)
            .doc("numreplicas timeout", "Waits until replicas have the connection's writes."),
    ]
}

fn replicaof(cx: &mut Context, args: Args) -> Result {
    if cx.node().cluster.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed in cluster mode."));
    }
    if cx.node().is_swapping() {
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
    let changed = cx.node().set_master(master);
    cx.node().settle_role();
    cx.node().upstream().iter().for_each(|upstream| upstream.trust());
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

fn replconf(cx: &mut Context, args: Args) -> Result {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::SYNTAX) };
    let handshake = &mut cx.client.handshake;
    for &[option, value] in pairs {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => {
                handshake.port = value.integer()?.try_into().map_err(|_| Error::NOT_INTEGER)?
            }
            b"ip-address" if is_host(value) => handshake.host = Some(value.text().into_owned()),
            b"ip-address" => {
                return Err(Error::fixed(
                    "ERR REPLCONF ip-address is not a host name or an address",
                ));
            }
            b"capa" => {
                handshake.takes_end_marker |= value.is("eof");
                handshake.takes_new_id |= value.is("psync2");
            }
            b"rdb-only" => handshake.snapshot_only = value.integer()? != 0,
            b"ack" | b"getack" => {
                handshake.wants_acknowledgement =
                    option.is("getack") && cx.client.origin == Origin::Stream;
                return Ok(());
            }
            _ => {
                return Err(Error::err(format_args!(
                    "Unrecognized REPLCONF option: {}",
                    option.text()
                )));
            }
        }
    }
    if cx.mode.standing.is_some() && pairs.iter().any(|[_, value]| value.is(CAPABILITY)) {
        cx.reply().simple(format!("OK {CAPABILITY}"));
    } else {
        cx.reply().ok();
    }
    Ok(())
}

fn psync(cx: &mut Context, args: Args) -> Result {
    // On the wire, the offset is that of the next byte wanted, counted from 1.
    let offset = u64::try_from(args[2].integer()?).ok().and_then(|next| next.checked_sub(1));
    let request = Id::parse(args[1])
        .zip(offset)
        .map(|(id, offset)| SyncRequest::Continue(id, ReplicationOffset(offset)));
    if args.get(3).is_some_and(|option| option.is("failover")) && cx.may_wait() {
        take_over(cx, args[1])?;
    }
    synchronise(cx, request.unwrap_or(SyncRequest::Full))
}

/// Obeys a master that has stepped down in this node's favour.
fn take_over(cx: &mut Context, id: &[u8]) -> Result {
    if cx.node().cluster.is_some() {
        return Err(Error::fixed("ERR FAILOVER not allowed in cluster mode."));
    } else if cx.mode.is_master() {
        return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
    } else if Id::parse(id) != Some(cx.node().log.history().id) || cx.node().is_swapping() {
        return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
    }
    cx.node().set_master(None);
    cx.reload_mode();
    Ok(())
}

fn synchronise(cx: &mut Context, request: SyncRequest) -> Result {
    if cx.mode.role == (Role::Replica { link_up: false }) || !cx.may_wait() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let offset = if let SyncRequest::Continue(_, at) = request { at } else { ReplicationOffset(0) };
    cx.node().admit_replica(cx.client.handshake.address(&cx.session.client), offset)?;
    // The replica may be about to replace it.
    if cx.node().cluster.as_ref().is_some_and(|cluster| cluster.is_rejoining()) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC until the cluster confirms my role"));
    }
    if cx.node().is_swapping() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    cx.client.interruption = Some(Interruption::Replicate(request));
    Ok(())
}

fn wait(cx: &mut Context, args: Args) -> Result {
    if !cx.mode.is_master() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 \
             if a replica is configured to be writable (which is not the default) writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let (wanted, limit) = (args[1].integer()?.max(0) as usize, timeout(args[2])?);
    let (node, offset) = (Arc::clone(cx.node()), cx.client.written);
    let reached = node.replication.replicas.count_at(offset);
    if reached >= wanted || !cx.may_wait() {
        cx.reply().count(reached);
        return Ok(());
    }
    if cx.mode.pause().is_none() {
        node.log.append_control(&["REPLCONF", "GETACK", "*"]);
    }
    cx.defer(|mut reply| async move {
        let replicas = &node.replication.replicas;
        tokio::select! {
            biased;
            () = node.modes.until(|mode| !mode.is_master()) => return Err(UNBLOCKED),
            () = replicas.until(|_| replicas.count_at(offset) >= wanted) => {}
            () = tokio::time::sleep(limit), if !limit.is_zero() => {}
        }
        reply.count(replicas.count_at(offset));
        Ok(reply)
    });
    Ok(())
}

fn role(cx: &mut Context, _: Args) -> Result {
    let (node, reply) = (cx.node(), &mut cx.session.reply);
    let offset = node.log.end().0 as i64;
    if let Some(upstream) = node.upstream() {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address.host);
        reply.integer(upstream.address.port.into());
        reply.bulk(upstream.progress().phase.name());
        reply.integer(if upstream.is_up() { offset } else { -1 });
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    let replicas = node.replication.replicas.all();
    let online: Vec<_> =
        replicas.iter().filter_map(|r| Some((&r.address, r.acknowledged()?))).collect();
    reply.array(online.len());
    for (address, offset) in online {
        reply.bulks([address.host.clone(), address.port.to_string(), offset.to_string()]);
    }
    Ok(())
}
