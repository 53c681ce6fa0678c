//! Clients that append to lists and read them, and note what they were told.
//!
//! They reach every node, and stay with any that serves them. So a master that has been replaced
//! without knowing it still has clients.

use std::cell::{Cell, Ref, RefCell};
use std::time::Duration;

use standfast_core::link::{Dialer, Link, LinkError};
use standfast_core::resp::{Frame, encode_request};
use standfast_core::slot::Slot;
use standfast_sim_os::{Host, elapsed};

use crate::deployment::Deployment;
use crate::history::{Operation, Outcome, Value};
use crate::server::Server;
use crate::setup::{one_of, up_to};
use crate::timeline::note;

const CHANNEL: &str = "news";

/// A list whose every value is appended once, and all that clients have tried with it.
pub(crate) struct List {
    /// Its key, and the hash tag of the other keys in its slot.
    pub(crate) key: String,
    operations: RefCell<Vec<Operation>>,
    last_value: Cell<Value>,
    /// The values that subscribers have heard of.
    pub(crate) announced: RefCell<Vec<Value>>,
}

impl List {
    pub(crate) fn new(key: String) -> Self {
        let (operations, last_value, announced) = Default::default();
        Self { key, operations, last_value, announced }
    }

    pub(crate) fn slot(&self) -> Slot {
        Slot::of(self.key.as_bytes())
    }

    /// What masters answered, and what got no answer.
    pub(crate) fn operations(&self) -> Ref<'_, Vec<Operation>> {
        self.operations.borrow()
    }

    pub(crate) fn acknowledged_writes(&self) -> usize {
        let is_one = |it: &&Operation| matches!(it.outcome, Outcome::Saw { last: Some(_), .. });
        self.operations().iter().filter(is_one).filter(|it| it.appends.is_some()).count()
    }

    /// The values that a node has, whatever its role.
    pub(crate) async fn contents(&self, node: &'static Server) -> Option<Vec<Value>> {
        let mut connection = Connection::open(node, Duration::from_secs(2)).await.ok()?;
        let commands = ["READONLY".to_owned(), format!("LRANGE {} 0 -1", self.key)];
        let values = connection.exchange(&commands).await.ok()?;
        values.as_array()?.iter().map(|value| value.as_integer().map(|it| it as Value)).collect()
    }

    /// Appends a value through a new connection.
    pub(crate) async fn append_at(&self, node: &'static Server) -> Result<(), LinkError> {
        Connection::open(node, Duration::from_secs(2)).await?.append(self).await
    }

    /// Notes an operation before it is sent. It stays unknown unless its place is filled in.
    fn begin(&self, appends: Option<Value>) -> usize {
        let mut operations = self.operations.borrow_mut();
        operations.push(Operation { appends, start: elapsed(), outcome: Outcome::Unknown });
        operations.len() - 1
    }
}

struct Connection {
    node: &'static Server,
    link: Link,
    has_served_as_master: bool,
}

impl Connection {
    async fn open(node: &'static Server, patience: Duration) -> Result<Self, LinkError> {
        let link = Link::connect(&node.address(), &Dialer::default(), patience).await?;
        Ok(Self { node, link, has_served_as_master: false })
    }

    /// Sends a pipeline, and returns its last reply. If that is an error, this is the first.
    async fn exchange(&mut self, commands: &[String]) -> Result<Frame, LinkError> {
        let (mut requests, mut replies) = (Vec::new(), Vec::new());
        for command in commands {
            encode_request(&mut requests, &command.split(' ').collect::<Vec<_>>());
        }
        self.link.send_encoded(&requests).await?;
        for _ in commands {
            replies.push(self.link.reply().await?);
        }
        let last = replies.last().cloned().expect("a command was sent");
        match replies.into_iter().find(|reply| matches!(reply, Frame::Error(_))) {
            Some(Frame::Error(first)) if matches!(last, Frame::Error(_)) => {
                Err(LinkError::Refused(first))
            }
            _ => Ok(last),
        }
    }

    async fn append(&mut self, list: &List) -> Result<(), LinkError> {
        list.last_value.update(|value| value + 1);
        let (key, value) = (&list.key, list.last_value.get());
        let push = format!("RPUSH {key} {value}");
        let commands = match fastrand::u8(..16) {
            0..4 => {
                vec![format!("EVAL return(redis.call('RPUSH',KEYS[1],ARGV[1])) 1 {key} {value}")]
            }
            4..7 => vec!["MULTI".into(), other_write(key), push, "EXEC".into()],
            7..9 => {
                let news = format!("PUBLISH {CHANNEL} {key}:{value}");
                vec!["MULTI".into(), news, push, "EXEC".into()]
            }
            _ => vec![push],
        };
        let place = list.begin(Some(value));
        let reply = self.exchange(&commands).await.and_then(|reply| {
            match reply.as_array().and_then(<[_]>::last).unwrap_or(&reply) {
                Frame::Integer(len) => Ok(*len as usize),
                other => Err(LinkError::Refused(format!("{other:?}"))),
            }
        });
        list.operations.borrow_mut()[place].outcome = match reply {
            Ok(len) => Outcome::Saw { len, last: Some(value), end: elapsed() },
            Err(LinkError::Refused(_)) => Outcome::Refused,
            Err(_) => Outcome::Unknown,
        };
        self.has_served_as_master |= reply.is_ok();
        reply.map(drop)
    }

    /// With `sync-replication`, a node that has served a connection as a master answers for it.
    async fn read(&mut self, list: &List, is_synchronous: bool) -> Result<(), LinkError> {
        let (key, start) = (&list.key, elapsed());
        let (len, last) = (format!("LLEN {key}"), format!("LINDEX {key} -1"));
        let reply =
            self.exchange(&["MULTI".into(), "ROLE".into(), len, last, "EXEC".into()]).await?;
        let Some([Frame::Array(role), Frame::Integer(len), last]) = reply.as_array() else {
            return Err(LinkError::Refused(format!("{reply:?}")));
        };
        let (len, last) = (*len as usize, last.as_integer().map(|value| value as Value));
        let outcome = Outcome::Saw { len, last, end: elapsed() };
        let read = Operation { appends: None, start, outcome };
        let is_master = role[0].as_str() == Some("master");
        self.has_served_as_master |= is_master;
        if is_master || is_synchronous && self.has_served_as_master {
            list.operations.borrow_mut().push(read);
        }
        if is_master { Ok(()) } else { Err(LinkError::Refused("it is a replica".into())) }
    }
}

/// A write beside the list, of a kind whose effect a replica could not work out for itself.
fn other_write(tag: &str) -> String {
    let n = fastrand::u8(..8);
    one_of([
        format!("SET {{{tag}}}brief{n} value PX {}", fastrand::u32(1..1000)),
        format!("INCRBYFLOAT {{{tag}}}float 0.{n}"),
        format!("SADD {{{tag}}}set {n} member{n}"),
        format!("SPOP {{{tag}}}set"),
        format!("HINCRBY {{{tag}}}hash field{n} 1"),
        format!("ZINCRBY {{{tag}}}scores 1.5 member{n}"),
        format!("XADD {{{tag}}}stream MAXLEN 4 * field {n}"),
        format!("UNLINK {{{tag}}}hash {{{tag}}}scores"),
    ])
}

/// Starts a client for a list, which works while `is_wanted`, and rests up to `thinking` between
/// two requests.
pub(crate) fn start(
    host: Host,
    deployment: &'static Deployment,
    list: &'static List,
    is_wanted: &'static Cell<bool>,
    thinking: Duration,
) {
    host.spawn(async move {
        let mut node = one_of(deployment.nodes());
        while is_wanted.get() {
            let error = work(node, deployment, list, is_wanted, thinking).await.err();
            let moved = error.and_then(|error| match error {
                LinkError::Refused(text) => text.rsplit(' ').next()?.parse().ok(),
                _ => None,
            });
            let named = moved.and_then(|address| deployment.server_at(&address));
            node = named.unwrap_or_else(|| one_of(deployment.nodes()));
            tokio::time::sleep(up_to(thinking)).await;
        }
    });
}

/// Starts a subscriber on a node, which notes the appends that are published.
pub(crate) fn subscribe(host: Host, deployment: &'static Deployment, node: &'static Server) {
    let listen = async move || -> Result<(), LinkError> {
        let mut link = Connection::open(node, Duration::from_secs(10)).await?.link;
        link.call(&["SUBSCRIBE", CHANNEL]).await?;
        loop {
            let message = link.reply().await?;
            let news = message.as_array().and_then(|parts| parts.last()?.as_str()?.split_once(':'));
            let Some((key, value)) = news else { continue };
            for list in deployment.lists.iter().filter(|list| list.key == key) {
                list.announced.borrow_mut().extend(value.parse::<Value>());
            }
        }
    };
    host.spawn(async move {
        while listen().await.is_err() {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    });
}

/// Uses one node until it fails.
async fn work(
    node: &'static Server,
    deployment: &Deployment,
    list: &List,
    is_wanted: &Cell<bool>,
    thinking: Duration,
) -> Result<(), LinkError> {
    let mut connection = Connection::open(node, 2 * deployment.setup.failure_timeout).await?;
    while is_wanted.get() {
        let was_served = connection.has_served_as_master;
        let outcome = match fastrand::u8(..8) {
            0..4 => connection.append(list).await,
            4..7 => connection.read(list, deployment.setup.is_synchronous()).await,
            _ => connection.exchange(&[other_write(&list.key)]).await.map(drop),
        };
        let (key, node) = (&list.key, connection.node);
        match &outcome {
            Ok(()) if connection.has_served_as_master && !was_served => {
                note!("{node} serves list {key}, after {} appends", list.last_value.get());
            }
            Err(error) if was_served => note!("{node} stops serving list {key}: {error}"),
            _ => {}
        }
        outcome?;
        tokio::time::sleep(up_to(thinking)).await;
    }
    Ok(())
}
