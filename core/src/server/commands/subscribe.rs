//! Subscribing and unsubscribing.

use std::sync::atomic::Ordering::Relaxed;

use super::{ALWAYS, Handler};
use crate::command::{Access, Args, Command, Error, Flags, KeyPosition, Result};
use crate::server::{Session, Topic, pubsub};

fn command(name: &'static str, arity: i32, handler: Handler) -> Command<Handler> {
    Command::new(name, arity, handler)
        .flags(ALWAYS | Flags::PUBSUB | Flags::NOSCRIPT | Flags::SUBSCRIBED)
}

pub(super) fn commands() -> Vec<Command<Handler>> {
    vec![
        command("subscribe", -2, |session, args| subscribe(session, args, Topic::Channel))
            .doc("channel [channel ...]", "Listens to channels."),
        command("psubscribe", -2, |session, args| subscribe(session, args, Topic::Pattern))
            .doc("pattern [pattern ...]", "Listens to the channels that match patterns."),
        command("unsubscribe", -1, |session, args| unsubscribe(session, args, Topic::Channel))
            .doc("[channel [channel ...]]", "Stops listening to some channels, or to all."),
        command("punsubscribe", -1, |session, args| unsubscribe(session, args, Topic::Pattern))
            .doc("[pattern [pattern ...]]", "Stops listening to some patterns, or to all."),
    ]
}

pub(super) fn shard_commands() -> Vec<Command<Handler>> {
    vec![
        command("ssubscribe", -2, |session, args| subscribe(session, args, Topic::Shard))
            .keys(KeyPosition::From(1), Access::Channel)
            .doc("shardchannel [shardchannel ...]", "Listens to shard channels."),
        command("sunsubscribe", -1, |session, args| unsubscribe(session, args, Topic::Shard))
            .keys(KeyPosition::From(1), Access::Channel)
            .doc(
                "[shardchannel [shardchannel ...]]",
                "Stops listening to some shard channels, or to all.",
            ),
    ]
}

fn subscribe(session: &mut Session, args: Args, topic: Topic) -> Result {
    let Session { server, client, reply, .. } = session;
    let settings = server.config.load();
    let added: usize = args[1..].iter().map(|name| pubsub::cost(name)).sum();
    if client.subscribed_bytes.load(Relaxed) + added > settings.client_query_buffer_limit {
        return Err(Error::fixed("ERR the subscriptions would exceed client-query-buffer-limit"));
    }
    client.limit_mailbox(settings.client_output_buffer_limit.pubsub.hard);
    for name in &args[1..] {
        server.pubsub.subscribe(topic, name, client);
        topic.confirm("subscribe", Some(name), client, reply);
    }
    session.confirm_subscriptions();
    Ok(())
}

fn unsubscribe(session: &mut Session, args: Args, topic: Topic) -> Result {
    let Session { server, client, reply, .. } = session;
    let names = match &args[1..] {
        [] => server.pubsub.subscriptions_of(topic, client),
        names => names.iter().map(|&name| name.into()).collect(),
    };
    if names.is_empty() {
        topic.confirm("unsubscribe", None, client, reply);
    }
    for name in &names {
        server.pubsub.unsubscribe(topic, name, client);
        // No message may follow the confirmation: in RESP2 it would be taken for a reply.
        client.collect_mail(reply);
        topic.confirm("unsubscribe", Some(name), client, reply);
    }
    Ok(())
}
