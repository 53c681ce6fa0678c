//! `ACL LOG`: what has been refused lately.

use std::collections::VecDeque;

use crate::resp::Reply;
use crate::rt::sync::Mutex;
use crate::time::UnixMillis;

/// A refusal counts as a repeat if it is like one of this many latest, and as recent as this.
const REPEATS: (usize, i64) = (10, 60_000);
/// How much of a key, a channel or a user's name is kept.
const MAX_TEXT: usize = 1024;

/// What was refused, to whom, and why.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    reason: &'static str,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Refusal {
    pub(super) fn new(
        reason: &'static str,
        context: &'static str,
        object: &[u8],
        user: &[u8],
    ) -> Self {
        let [object, user] = [object, user].map(|text| text[..text.len().min(MAX_TEXT)].to_vec());
        Self { reason, context, object, user }
    }
}

#[derive(Debug)]
struct Entry {
    id: usize,
    refusal: Refusal,
    count: usize,
    client: String,
    first: UnixMillis,
    last: UnixMillis,
}

impl Entry {
    fn write(&self, reply: &mut Reply, now: UnixMillis) {
        let Refusal { reason, context, object, user } = &self.refusal;
        reply.map(10);
        reply.bulk("count");
        reply.count(self.count);
        ["reason", reason, "context", context].into_iter().for_each(|word| reply.bulk(word));
        [&b"object"[..], object, b"username", user].into_iter().for_each(|word| reply.bulk(word));
        reply.bulk("age-seconds");
        reply.double(now.since(self.last) as f64 / 1000.0);
        ["client-info", &self.client, "entry-id"].into_iter().for_each(|word| reply.bulk(word));
        reply.count(self.id);
        for (name, time) in [("created", self.first), ("last-updated", self.last)] {
            reply.bulk(format!("timestamp-{name}"));
            reply.integer(time.0);
        }
    }
}

/// The latest refusals.
#[derive(Debug, Default)]
pub(crate) struct Log(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    /// The newest first.
    entries: VecDeque<Entry>,
    next_id: usize,
}

impl Log {
    pub(super) fn record(&self, refusal: Refusal, client: String, max_len: usize) {
        let (State { entries, next_id }, now) = (&mut *self.0.lock(), UnixMillis::now());
        let repeats = |old: &Entry| old.refusal == refusal && now.since(old.last) <= REPEATS.1;
        let earlier = entries.iter().take(REPEATS.0).position(repeats);
        let entry = match earlier.and_then(|index| entries.remove(index)) {
            Some(old) => Entry { count: old.count + 1, client, last: now, ..old },
            None => {
                let id = std::mem::replace(next_id, *next_id + 1);
                Entry { id, refusal, count: 1, client, first: now, last: now }
            }
        };
        entries.push_front(entry);
        entries.truncate(max_len);
    }

    pub(super) fn clear(&self) {
        self.0.lock().entries.clear();
    }

    pub(super) fn write(&self, count: usize, reply: &mut Reply) {
        let (entries, now) = (&self.0.lock().entries, UnixMillis::now());
        reply.array(entries.len().min(count));
        entries.iter().take(count).for_each(|entry| entry.write(reply, now));
    }
}
