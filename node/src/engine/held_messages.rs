//! With `sync-replication`, the messages that tell of writes which are not confirmed yet.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use standfast_core::rt::sync::Mutex;
use standfast_core::server::Topic;
use tokio::sync::Notify;

/// Beyond this, the oldest are dropped, as they are for a subscriber that falls behind.
const MAX_BYTES: usize = 64 << 20;

pub(crate) struct Message {
    pub(crate) topic: Topic,
    pub(crate) channel: Vec<u8>,
    pub(crate) payload: Vec<u8>,
    /// Whether a client has published it, so that the rest of a cluster gets it too.
    pub(crate) is_from_client: bool,
}

impl Message {
    fn size(&self) -> usize {
        size_of::<Self>() + self.channel.len() + self.payload.len()
    }
}

/// Messages are numbered from 1, in the order in which their writes were logged.
#[derive(Default)]
pub(crate) struct HeldMessages {
    /// With their size.
    queue: Mutex<(VecDeque<Message>, usize)>,
    /// The numbers of the latest that was held, and of the latest that has left the queue.
    latest: AtomicU64,
    gone: AtomicU64,
    arrived: Notify,
}

impl HeldMessages {
    /// Call it once the write is in the log.
    pub(crate) fn hold(&self, message: Message) {
        let (queue, bytes) = &mut *self.queue.lock();
        if *bytes > MAX_BYTES {
            tracing::warn!("dropping messages that have waited too long for the replicas");
            while let Some(oldest) = queue.pop_front_if(|_| *bytes > MAX_BYTES / 2) {
                *bytes -= oldest.size();
                self.gone.fetch_add(1, SeqCst);
            }
        }
        *bytes += message.size();
        queue.push_back(message);
        self.latest.fetch_add(1, SeqCst);
        self.arrived.notify_one();
    }

    /// The number of the latest message, if that is still held.
    pub(crate) fn latest(&self) -> Option<u64> {
        Some(self.latest.load(SeqCst)).filter(|&latest| latest > self.gone.load(SeqCst))
    }

    /// Waits until a message may have come. Only one task may wait.
    pub(crate) async fn arrival(&self) {
        self.arrived.notified().await;
    }

    /// Takes the messages up to number `last`, in order even if several threads do so.
    pub(crate) fn release(&self, last: u64, mut deliver: impl FnMut(&Message)) {
        let (queue, bytes) = &mut *self.queue.lock();
        while let Some(message) = queue.pop_front_if(|_| self.gone.load(SeqCst) < last) {
            *bytes -= message.size();
            deliver(&message);
            self.gone.fetch_add(1, SeqCst);
        }
    }

    /// Forgets the messages, because the data that they tell of has been replaced.
    pub(crate) fn discard(&self) {
        self.release(u64::MAX, |_| {});
    }
}
