//! Publishing, and looking at subscriptions.

use standfast_core::command::{Access, Args, Error, Flags, Result};
use standfast_core::server::Topic;

use super::{ALWAYS, Declared};
use crate::Context;
use crate::failover::is_hello;

pub(super) fn commands() -> Vec<Declared> {
    let pubsub = ALWAYS | Flags::PUBSUB;
    let sending = pubsub | Flags::FAST | Flags::MAY_REPLICATE;
    vec![
        Declared::new("publish", 3, |cx, args| publish(cx, args, Topic::Channel))
            .flags(sending)
            .doc("channel message", "Sends a message to a channel's subscribers."),
        Declared::new("spublish", 3, |cx, args| publish(cx, args, Topic::Shard))
            .flags(sending)
            .key(1, Access::Channel)
            .doc("shardchannel message", "Sends a message to a shard channel's subscribers."),
        Declared::new("pubsub|channels", -2, |cx, args| channels(cx, args, Topic::Channel))
            .flags(pubsub)
            .doc("[pattern]", "Lists the channels that have subscribers."),
        Declared::new("pubsub|shardchannels", -2, |cx, args| channels(cx, args, Topic::Shard))
            .flags(pubsub)
            .doc("[pattern]", "Lists the shard channels that have subscribers."),
        Declared::new("pubsub|numsub", -2, |cx, args| numsub(cx, args, Topic::Channel))
            .flags(pubsub)
            .doc("[channel [channel ...]]", "Counts the subscribers of channels."),
        Declared::new("pubsub|shardnumsub", -2, |cx, args| numsub(cx, args, Topic::Shard))
            .flags(pubsub)
            .doc("[shardchannel [shardchannel ...]]", "Counts the subscribers of shard channels."),
        Declared::new("pubsub|numpat", 2, numpat)
            .flags(pubsub)
            .doc("", "Counts the patterns that have subscribers."),
    ]
}

fn publish(cx: &mut Context, args: Args, topic: Topic) -> Result {
    let (channel, message, pubsub) = (args[1], args[2], &cx.node.server.pubsub);
    let receivers = match topic {
        Topic::Shard => pubsub.publish_to_shard(channel, message),
        _ => pubsub.publish(channel, message),
    };
    match &cx.node.cluster {
        Some(cluster) => cluster.publish(topic, channel, message),
        None if is_hello("publish", args) => {
            cx.node.note_hello(message);
            // Hellos pass a pause or a hold, during which the offset must not move.
            if cx.mode.pause().is_none() && !cx.mode.held {
                cx.db.emit(args);
            }
        }
        None if cx.mode.held => {}
        None => cx.db.emit(args),
    }
    cx.reply().count(receivers);
    Ok(())
}

fn channels(cx: &mut Context, args: Args, topic: Topic) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let names = cx.node.server.pubsub.names(topic, args.get(2).copied());
    cx.reply().bulks(names);
    Ok(())
}

fn numsub(cx: &mut Context, args: Args, topic: Topic) -> Result {
    let (pubsub, reply) = (&cx.node.server.pubsub, &mut cx.session.reply);
    reply.array(2 * (args.len() - 2));
    for channel in &args[2..] {
        reply.bulk(channel);
        reply.count(pubsub.subscribers(topic, channel));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args) -> Result {
    cx.session.reply.count(cx.node.server.pubsub.count(Topic::Pattern));
    Ok(())
}
