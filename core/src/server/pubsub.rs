//! Who subscribes to what, and the delivery of messages to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;

use super::{Client, ClientId};
use crate::glob;
use crate::resp::Reply;
use crate::rt::sync::Mutex;

/// What a subscription is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// A channel.
    Channel,
    /// The channels that match a pattern.
    Pattern,
    /// A channel that belongs to a slot.
    Shard,
}

impl Topic {
    pub(crate) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    /// Writes the confirmation of a change of subscription.
    pub(super) fn confirm(
        self,
        change: &str,
        name: Option<&[u8]>,
        client: &Client,
        out: &mut Reply,
    ) {
        let count = |topic: Self| client.subscriptions[topic as usize].load(Relaxed);
        out.push(3);
        out.bulk([["", "p", "s"][self as usize], change].concat());
        out.bulk_or_null(name);
        out.count(if self == Self::Shard {
            count(self)
        } else {
            count(Self::Channel) + count(Self::Pattern)
        });
    }
}

type Name = Box<[u8]>;
type Subscribers = BTreeMap<ClientId, Arc<Client>>;

/// About how many bytes a subscription takes, if it is the only one to its name.
pub(super) fn cost(name: &[u8]) -> usize {
    2 * name.len() + 300
}

/// The subscriptions to one kind of topic, by name and by client.
#[derive(Debug, Default)]
struct Index {
    by_name: HashMap<Name, Subscribers>,
    by_client: HashMap<ClientId, BTreeSet<Name>>,
}

impl Index {
    fn remove(&mut self, topic: Topic, name: &[u8], client: &Client) {
        if let Some(names) = self.by_client.get_mut(&client.id)
            && names.remove(name)
        {
            client.subscriptions[topic as usize].store(names.len(), Relaxed);
            client.subscribed_bytes.fetch_sub(cost(name), Relaxed);
            if names.is_empty() {
                self.by_client.remove(&client.id);
            }
            if let Some(subscribers) = self.by_name.get_mut(name)
                && subscribers.remove(&client.id).is_some()
                && subscribers.is_empty()
            {
                self.by_name.remove(name);
            }
        }
    }
}

/// All subscriptions. One lock covers them, so every subscriber sees messages in the same order.
#[derive(Debug, Default)]
pub struct PubSub(Mutex<[Index; 3]>);

impl PubSub {
    pub(super) fn subscribe(&self, topic: Topic, name: &[u8], client: &Arc<Client>) {
        let index = &mut self.0.lock()[topic as usize];
        index.by_name.entry(name.into()).or_default().insert(client.id, Arc::clone(client));
        let names = index.by_client.entry(client.id).or_default();
        if names.insert(name.into()) {
            client.subscribed_bytes.fetch_add(cost(name), Relaxed);
        }
        client.subscriptions[topic as usize].store(names.len(), Relaxed);
    }

    pub(super) fn unsubscribe(&self, topic: Topic, name: &[u8], client: &Client) {
        self.0.lock()[topic as usize].remove(topic, name, client);
    }

    pub(crate) fn subscriptions_of(&self, topic: Topic, client: &Client) -> Vec<Name> {
        self.0.lock()[topic as usize]
            .by_client
            .get(&client.id)
            .into_iter()
            .flatten()
            .cloned()
            .collect()
    }

    /// Ends all of a client's subscriptions without telling it.
    pub(super) fn forget(&self, client: &Client) {
        if client.is_subscribed() {
            for topic in Topic::ALL {
                let names = self.subscriptions_of(topic, client);
                names.iter().for_each(|name| self.unsubscribe(topic, name, client));
            }
        }
    }

    /// Ends every subscription to the shard channels that `is_gone` picks, and tells the clients.
    pub fn close_shard_channels(&self, is_gone: impl Fn(&[u8]) -> bool) {
        let index = &mut self.0.lock()[Topic::Shard as usize];
        let gone: Vec<_> = index.by_name.extract_if(|name, _| is_gone(name)).collect();
        for (name, subscribers) in gone {
            for client in subscribers.values() {
                index.remove(Topic::Shard, &name, client);
                client.send(|out| Topic::Shard.confirm("unsubscribe", Some(&name), client, out));
            }
        }
    }

    /// Delivers a message to a channel's subscribers, patterns included, and counts the deliveries.
    pub fn publish(&self, channel: &[u8], message: &[u8]) -> usize {
        let [channels, patterns, _] = &*self.0.lock();
        let direct = deliver(channels.by_name.get(channel), &[b"message", channel, message]);
        let matching =
            patterns.by_name.iter().filter(|(pattern, _)| glob::matches(pattern, channel));
        matching.fold(direct, |count, (pattern, subscribers)| {
            count + deliver(Some(subscribers), &[b"pmessage", pattern, channel, message])
        })
    }

    /// Delivers a message to a shard channel's subscribers, and counts them.
    pub fn publish_to_shard(&self, channel: &[u8], message: &[u8]) -> usize {
        let shards = &self.0.lock()[Topic::Shard as usize];
        deliver(shards.by_name.get(channel), &[b"smessage", channel, message])
    }

    /// How many would get a message if it were published now.
    pub fn receivers(&self, topic: Topic, channel: &[u8]) -> usize {
        let indexes = &*self.0.lock();
        let patterns = indexes[Topic::Pattern as usize].by_name.iter();
        let matching =
            patterns.filter(|(it, _)| topic != Topic::Shard && glob::matches(it, channel));
        let direct = indexes[topic as usize].by_name.get(channel);
        matching.map(|(_, subscribers)| subscribers).chain(direct).map(Subscribers::len).sum()
    }

    /// The names that have subscribers, and match `pattern` if there is one.
    pub fn names(&self, topic: Topic, pattern: Option<&[u8]>) -> Vec<Name> {
        let index = &self.0.lock()[topic as usize];
        let matches = |name: &&Name| pattern.is_none_or(|pattern| glob::matches(pattern, name));
        let mut names: Vec<_> = index.by_name.keys().filter(matches).cloned().collect();
        names.sort_unstable();
        names
    }

    /// How many names have subscribers.
    pub fn count(&self, topic: Topic) -> usize {
        self.0.lock()[topic as usize].by_name.len()
    }

    /// How many subscribers a name has.
    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.0.lock()[topic as usize].by_name.get(name).map_or(0, Subscribers::len)
    }
}

fn deliver(subscribers: Option<&Subscribers>, parts: &[&[u8]]) -> usize {
    let Some(subscribers) = subscribers else { return 0 };
    // Only the header differs between protocol versions, so the rest is encoded once.
    let mut body = Reply::default();
    parts.iter().for_each(|part| body.bulk(part));
    for client in subscribers.values() {
        client.send(|out| {
            out.push(parts.len());
            out.raw(body.as_bytes());
        });
    }
    subscribers.len()
}
