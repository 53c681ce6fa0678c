//! The tool's connections to the servers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::link::{Credentials, Dialer, Link, LinkError};
use standfast_core::resp::{Frame, encode_request};
use standfast_core::rt;
use standfast_core::rt::JoinSet;
use standfast_core::rt::sync::Mutex;

use super::{Error, Info, Result};

/// How long a server may be silent before it counts as unreachable.
const TIMEOUT: Duration = Duration::from_secs(10);
/// A server may close a connection that has been idle for a second, so none that old is reused.
const MAX_IDLE: Duration = Duration::from_millis(900);
/// How many connections are kept, and how many are made at once: far below any limit on files.
const MAX_CONNECTIONS: usize = 100;
/// How many commands are sent before their replies are read.
const PIPELINE: usize = 1024;

/// A command's words.
pub(super) type Command = Vec<Vec<u8>>;

/// Makes a [`Command`] of anything that can be displayed.
macro_rules! words {
    ($($word:expr),+) => { Vec::from([$($word.to_string().into_bytes()),+]) };
}
pub(super) use words;

/// Calls any server by its address, connecting and logging in as needed. Clones share connections.
#[derive(Clone)]
pub struct Session {
    credentials: Option<Credentials>,
    /// A server that has other credentials than the rest, or none.
    exception: Option<(Address, Option<Credentials>)>,
    dialer: Dialer,
    timeout: Duration,
    idle: Arc<Mutex<HashMap<Address, Connection>>>,
}

struct Connection {
    link: Link,
    /// Those that the server accepted. It may have wanted none.
    credentials: Option<Credentials>,
    last_used: Instant,
}

impl Session {
    /// A session that offers these credentials to every server.
    pub fn new(credentials: Option<Credentials>) -> Self {
        Self {
            credentials,
            exception: None,
            dialer: Dialer::default(),
            timeout: TIMEOUT,
            idle: Arc::default(),
        }
    }

    /// The same, with connections that are opened in this way.
    pub fn with_dialer(self, dialer: Dialer) -> Self {
        Self { dialer, ..self }
    }

    /// The same, except that this one server gets these credentials.
    pub fn with_credentials_at(self, address: Address, credentials: Option<Credentials>) -> Self {
        Self { exception: Some((address, credentials)), ..self }
    }

    /// The same, giving up on a silent server after `timeout`.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// The same, for a command that may itself take `work`.
    pub fn with_more_time(&self, work: Duration) -> Self {
        self.with_timeout(self.timeout.saturating_add(work))
    }

    /// Runs one command. An error reply is an error.
    pub async fn call(&self, address: &Address, command: &[impl AsRef<[u8]>]) -> Result<Frame> {
        let mut connection = self.connect(address).await?;
        let reply = connection.link.call(command).await;
        if matches!(reply, Ok(_) | Err(LinkError::Refused(_))) {
            self.keep(address, Connection { last_used: rt::now(), ..connection });
        }
        reply.map_err(|error| failure(address, command, error))
    }

    /// Runs a command whose reply is made of `field:value` lines.
    pub async fn info(&self, address: &Address, command: &[&str]) -> Result<Info> {
        let reply = self.call(address, command).await?;
        Self::understood(address, &command.join(" "), reply.as_str().map(Info::parse))
    }

    /// Runs a command whose reply is a list of records, each of alternating names and values.
    pub async fn records(&self, address: &Address, command: &[&str]) -> Result<Vec<Info>> {
        let record = |frame: &Frame| {
            let pairs = frame.as_array()?.as_chunks().0.iter();
            Some(pairs.filter_map(|[name, value]| name.as_str().zip(value.as_str())).collect())
        };
        let reply = self.call(address, command).await?;
        let records = reply.as_array().and_then(|records| records.iter().map(record).collect());
        Self::understood(address, &command.join(" "), records)
    }

    /// Listens to every channel of a server.
    pub async fn subscribe_to_all(&self, address: &Address) -> Result<Subscription> {
        let (mut link, command) = (self.connect(address).await?.link, ["PSUBSCRIBE", "*"]);
        link.call(&command).await.map_err(|error| failure(address, &command, error))?;
        Ok(Subscription(link))
    }

    /// Runs commands in a pipeline. All of them run, and the first error reply is the error.
    pub(super) async fn call_all(
        &self,
        address: &Address,
        commands: impl IntoIterator<Item = Command>,
    ) -> Result<Vec<Frame>> {
        self.try_all(address, commands).await?.into_iter().collect()
    }

    /// Runs commands in a pipeline, and returns the outcome of each.
    pub(super) async fn try_all(
        &self,
        address: &Address,
        commands: impl IntoIterator<Item = Command>,
    ) -> Result<Vec<Result<Frame>>> {
        let commands: Vec<_> = commands.into_iter().collect();
        let mut connection = self.connect(address).await?;
        let mut outcomes = Vec::new();
        for batch in commands.chunks(PIPELINE) {
            let mut requests = Vec::new();
            batch.iter().for_each(|command| encode_request(&mut requests, command));
            let sent = connection.link.send_encoded(&requests).await;
            sent.map_err(|error| unreachable(address, error))?;
            for command in batch {
                outcomes.push(match connection.link.reply().await {
                    Ok(Frame::Error(reply)) => Err(rejection(address, command, reply)),
                    Ok(reply) => Ok(reply),
                    Err(error) => return Err(unreachable(address, error)),
                });
            }
        }
        self.keep(address, Connection { last_used: rt::now(), ..connection });
        Ok(outcomes)
    }

    /// Does `work` for each item, many at a time, and returns the results in order.
    pub(super) async fn concurrently<T, F>(
        &self,
        items: impl IntoIterator<Item = T>,
        work: impl Fn(Self, T) -> F,
    ) -> Vec<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let (mut tasks, mut results) = (JoinSet::new(), Vec::new());
        for (position, item) in items.into_iter().enumerate() {
            if tasks.len() == MAX_CONNECTIONS {
                let finished = tasks.join_next().await;
                results.extend(finished.map(|task| task.expect("the work does not panic")));
            }
            let work = work(self.clone(), item);
            tasks.spawn(async move { (position, work.await) });
        }
        results.extend(tasks.join_all().await);
        results.sort_by_key(|&(position, _)| position);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// The IP address at which a server answers, as `CLUSTER MEET` takes no names.
    pub(super) async fn resolved(&self, address: &Address) -> Result<Address> {
        self.about(address, |connection| connection.link.peer_addr().into()).await
    }

    /// The words with which `MIGRATE` logs in to a server.
    pub(super) async fn migrate_auth(&self, address: &Address) -> Result<Command> {
        let Some(Credentials { user, password }) =
            self.about(address, |c| c.credentials.clone()).await?
        else {
            return Ok(Vec::new());
        };
        let mut words = user.map_or_else(|| words!["AUTH"], |user| words!["AUTH2", user]);
        words.push(password.expose().to_vec());
        Ok(words)
    }

    /// What was read from a reply, or else the error for a reply of the wrong shape.
    pub(super) fn understood<T>(address: &Address, command: &str, read: Option<T>) -> Result<T> {
        read.ok_or_else(|| Error::Unintelligible {
            address: address.clone(),
            command: command.into(),
        })
    }

    /// The elements of a reply that must be an array of strings.
    pub(super) fn strings<'a>(
        from: &Address,
        command: &str,
        reply: &'a Frame,
    ) -> Result<Vec<&'a [u8]>> {
        let strings =
            reply.as_array().and_then(|items| items.iter().map(Frame::as_bytes).collect());
        Self::understood(from, command, strings)
    }

    async fn about<T>(&self, address: &Address, read: impl FnOnce(&Connection) -> T) -> Result<T> {
        let connection = self.connect(address).await?;
        let fact = read(&connection);
        self.keep(address, connection);
        Ok(fact)
    }

    async fn connect(&self, address: &Address) -> Result<Connection> {
        let idle =
            self.idle.lock().remove(address).filter(|idle| rt::since(idle.last_used) < MAX_IDLE);
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.log_in(address).await?,
        };
        connection.link.set_timeout(self.timeout);
        Ok(connection)
    }

    async fn log_in(&self, address: &Address) -> Result<Connection> {
        let link = Link::connect(address, &self.dialer, self.timeout.min(TIMEOUT)).await;
        let mut link = link.map_err(|error| unreachable(address, error))?;
        let mut credentials = match &self.exception {
            Some((special, credentials)) if special == address => credentials.clone(),
            _ => self.credentials.clone(),
        };
        if let Some(offered) = &credentials {
            match link.call(&offered.request()).await {
                Ok(_) => {}
                // Sentinels often have no password where their nodes have one.
                Err(LinkError::Refused(reply)) if reply.contains("without any password") => {
                    credentials = None;
                }
                Err(error) => return Err(failure(address, &["AUTH"], error)),
            }
        }
        Ok(Connection { link, credentials, last_used: rt::now() })
    }

    fn keep(&self, address: &Address, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() >= MAX_CONNECTIONS {
            idle.clear();
        }
        idle.insert(address.clone(), connection);
    }
}

/// The messages that a server publishes.
pub struct Subscription(Link);

impl Subscription {
    /// The next message's channel and text, or `None` when the connection has ended.
    pub async fn next(&mut self) -> Option<(String, String)> {
        loop {
            if let Some([_, _, channel, text]) = self.0.receive().await.ok()?.as_array()
                && let Some((channel, text)) = channel.as_str().zip(text.as_str())
            {
                return Some((channel.to_owned(), text.to_owned()));
            }
        }
    }
}

fn failure(address: &Address, command: &[impl AsRef<[u8]>], error: LinkError) -> Error {
    match error {
        LinkError::Refused(reply) => rejection(address, command, reply),
        other => unreachable(address, other),
    }
}

fn rejection(address: &Address, command: &[impl AsRef<[u8]>], reply: String) -> Error {
    let address = address.clone();
    if reply.starts_with("NOAUTH") || reply.starts_with("WRONGPASS") {
        return Error::Denied { address, reply };
    }
    // Only the name, as the arguments may be long, or hold a password.
    let is_container = command.first().is_some_and(|name| name.as_ref() == b"CLUSTER");
    let name = command.iter().take(1 + usize::from(is_container));
    let name: Vec<_> = name.map(|word| String::from_utf8_lossy(word.as_ref())).collect();
    Error::Rejected { address, command: name.join(" "), reply }
}

fn unreachable(address: &Address, cause: impl ToString) -> Error {
    Error::Unreachable { address: address.clone(), cause: cause.to_string() }
}
