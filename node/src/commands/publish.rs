//! Publishing, and looking at subscriptions.

use std::sync::Arc;

use standfast_core::command::{Access, Args, Error, Flags, Result};
use standfast_core::quorum::Standing;
use standfast_core::server::Topic;

use crate::exec::{ALWAYS, Context, Declared, is_hello};
use crate::replication::Replication;

pub(crate) fn commands() -> Vec<Declared<Replication>> {
    let pubsub = ALWAYS | Flags::PUBSUB;
    let sending = pubsub | Flags::FAST | Flags::MAY_REPLICATE;
    vec![
        Declared::<Replication>::new("publish", 3, |it, cx, args| {
            publish(it, cx, args, Topic::Channel)
        })
        .flags(sending)
        .doc("channel message", "Sends a message to a channel's subscribers."),
        Declared::<Replication>::new("spublish", 3, |it, cx, args| {
            publish(it, cx, args, Topic::Shard)
        })
        .flags(sending)
        .key(1, Access::Channel)
        .doc("shardchannel message", "Sends a message to a shard channel's subscribers."),
        Declared::<Replication>::new("pubsub|channels", -2, |_, cx, args| {
            channels(cx, args, Topic::Channel)
        })
        .flags(pubsub)
        .doc("[pattern]", "Lists the channels that have subscribers."),
        Declared::<Replication>::new("pubsub|shardchannels", -2, |_, cx, args| {
            channels(cx, args, Topic::Shard)
        })
        .flags(pubsub)
        .doc("[pattern]", "Lists the shard channels that have subscribers."),
        Declared::<Replication>::new("pubsub|numsub", -2, |_, cx, args| {
            numsub(cx, args, Topic::Channel)
        })
        .flags(pubsub)
        .doc("[channel [channel ...]]", "Counts the subscribers of channels."),
        Declared::<Replication>::new("pubsub|shardnumsub", -2, |_, cx, args| {
            numsub(cx, args, Topic::Shard)
        })
        .flags(pubsub)
        .doc("[shardchannel [shardchannel ...]]", "Counts the subscribers of shard channels."),
        Declared::<Replication>::new("pubsub|numpat", 2, numpat)
            .flags(pubsub)
            .doc("", "Counts the patterns that have subscribers."),
    ]
}

fn publish(replication: &Replication, cx: &mut Context, args: Args, topic: Topic) -> Result {
    let (channel, message) = (args[1], args[2]);
    let is_hello = cx.executor.cluster.is_none() && is_hello("publish", args);
    let receivers = cx.publish(topic, channel, message);
    let is_logged = match cx.mode.standing {
        _ if cx.executor.cluster.is_some() || cx.mode.awaits_role => false,
        // Hellos are let through while the offset must not move, so they stay out of the log.
        None => !is_hello || cx.mode.pause().is_none(),
        // A node that strays into this group must not carry its hellos to other sentinels.
        Some(standing) => !is_hello && matches!(standing, Standing::Serving { .. }),
    };
    if is_hello {
        replication.note_hello(message);
    }
    if is_logged {
        cx.db.emit(args);
    }
    cx.reply().count(receivers);
    Ok(())
}

fn channels(cx: &mut Context, args: Args, topic: Topic) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let names = cx.engine.server.pubsub.names(topic, args.get(2).copied());
    cx.reply().bulks(names);
    Ok(())
}

fn numsub(cx: &mut Context, args: Args, topic: Topic) -> Result {
    let (pubsub, reply) = (&cx.engine.server.pubsub, &mut cx.session.reply);
    reply.array(2 * (args.len() - 2));
    for channel in &args[2..] {
        reply.bulk(channel);
        reply.count(pubsub.subscribers(topic, channel));
    }
    Ok(())
}

fn numpat(_: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    cx.session.reply.count(cx.engine.server.pubsub.count(Topic::Pattern));
    Ok(())
}
