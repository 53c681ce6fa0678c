//! Delivers published messages: at once, or when the writes that they may tell of are confirmed.

use standfast_core::server::Topic;

use super::{Context, Executor, Nesting, Origin};
use crate::engine::held_messages::Message;

impl Executor {
    /// Gives a client's message to the subscribers here and in the cluster, and counts those here.
    fn publish(&self, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        let pubsub = &self.engine.server.pubsub;
        let receivers = match topic {
            Topic::Shard => pubsub.publish_to_shard(channel, payload),
            _ => pubsub.publish(channel, payload),
        };
        self.cluster.iter().for_each(|it| it.forward_message(topic, channel, payload));
        receivers
    }

    /// Delivers the held messages up to number `last`.
    pub(crate) fn release_messages(&self, last: u64) {
        self.engine.held.release(last, |Message { topic, channel, payload, is_from_client }| {
            match is_from_client {
                true => self.publish(*topic, channel, payload),
                false => self.engine.server.pubsub.publish(channel, payload),
            };
        });
    }
}

impl Context<'_> {
    /// Publishes a message, and counts its receivers here.
    pub(crate) fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        // The write may come later in the same transaction or script.
        let may_wait = self.nesting != Nesting::None || self.follows_unconfirmed_write();
        if self.mode.standing.is_none() || !may_wait {
            return self.executor.publish(topic, channel, payload);
        }
        let (channel, payload) = (channel.to_vec(), payload.to_vec());
        let receivers = self.engine.server.pubsub.receivers(topic, &channel);
        self.client.messages.push(Message { topic, channel, payload, is_from_client: true });
        receivers
    }

    fn follows_unconfirmed_write(&self) -> bool {
        match self.client.origin {
            Origin::Client => {
                !self.mode.is_stalled && self.client.unconfirmed.is_some_and(|it| it.may_write)
            }
            _ => self.engine.held.latest().is_some(),
        }
    }

    /// Holds or delivers the messages of a request whose writes have been logged.
    #[cold]
    pub(super) fn pass_on_messages(&mut self) {
        let must_wait = self.client.origin != Origin::Client || self.follows_unconfirmed_write();
        for message in std::mem::take(&mut self.client.messages) {
            match must_wait {
                true => self.engine.held.hold(message),
                false => {
                    _ = self.executor.publish(message.topic, &message.channel, &message.payload)
                }
            }
        }
    }
}
