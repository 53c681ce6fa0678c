//! The replica's end of a replication link: connecting, the handshake, and starting over.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::link::{Credentials, Dialer, Link, LinkError, Purpose};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{Client, ClientFlags, Session};
use standfast_core::settings::Settings;
use tokio_util::sync::CancellationToken;

use super::apply::apply_stream;
use super::download::{Download, Incoming};
use crate::Node;
use crate::engine::mode::Role;
use crate::failover::Scrutiny;
use crate::sync::CAPABILITY;

/// The first and the longest wait before another attempt.
const RETRY: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));
/// A host that does not answer at once is better asked again than waited for.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Connecting,
    Handshake,
    Downloading { bytes: u64 },
    Streaming,
}

impl Phase {
    /// As `ROLE` names it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connect",
            Self::Handshake => "handshake",
            Self::Downloading { .. } => "sync",
            Self::Streaming => "connected",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Progress {
    pub(crate) phase: Phase,
    pub(crate) last_heard: Instant,
    /// When the link last stopped streaming.
    down_since: Option<Instant>,
}

/// The master that this node follows.
pub(crate) struct Upstream {
    pub(crate) address: Address,
    progress: Mutex<Progress>,
    /// The master's place among our clients, while it is connected.
    client: Mutex<Option<Arc<Client>>>,
    stopped: CancellationToken,
    /// Whether the node has been told to follow it since they were last in sync.
    trusted: AtomicBool,
    /// Whether the node keeps away from it, because it has restarted with less data.
    pub(crate) refuses: AtomicBool,
    /// Whether its host has answered the latest attempt by saying that nothing listens there.
    pub(crate) is_gone: AtomicBool,
}

impl Upstream {
    pub(super) fn start(node: &Arc<Node>, address: Address) -> Arc<Self> {
        let progress =
            Progress { phase: Phase::Connecting, last_heard: rt::now(), down_since: None };
        let stopped = CancellationToken::new();
        let upstream = Arc::new(Self {
            address,
            progress: progress.into(),
            client: None.into(),
            stopped: stopped.clone(),
            // A master from the configuration is no news.
            trusted: AtomicBool::new(!node.modes.get().loading),
            refuses: AtomicBool::new(false),
            is_gone: AtomicBool::new(false),
        });
        node.runtime.spawn(
            stopped.run_until_cancelled_owned(follow(Arc::clone(node), Arc::clone(&upstream))),
        );
        upstream
    }

    /// The caller excludes all commands. So the link, which checks inside the gate, applies nothing
    /// after this, although its task may take a moment to end.
    pub(super) fn stop(&self) {
        self.stopped.cancel();
        self.client.lock().iter().for_each(|client| client.kill());
    }

    /// Has the node take this master's data, whatever it loses by that.
    pub(super) fn trust(&self) {
        self.trusted.store(!self.is_up(), Relaxed);
        self.refuses.store(false, Relaxed);
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.trusted.load(Relaxed)
    }

    pub(crate) fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    pub(super) fn is_up(&self) -> bool {
        self.progress().phase == Phase::Streaming
    }

    pub(crate) fn downtime(&self) -> Option<Duration> {
        let Progress { phase, down_since, .. } = self.progress();
        if phase == Phase::Streaming {
            Some(Duration::ZERO)
        } else {
            down_since.map(|since| rt::since(since))
        }
    }

    /// Notes that the link is in `phase`, and that the master has just been heard.
    pub(super) fn heard(&self, phase: Phase) {
        let mut progress = self.progress.lock();
        if progress.phase == Phase::Streaming && phase != Phase::Streaming {
            progress.down_since = Some(rt::now());
        }
        (progress.phase, progress.last_heard) = (phase, rt::now());
    }

    fn enter(&self, node: &Node, phase: Phase) {
        node.modes.update(|mode| {
            if !self.stopped.is_cancelled() {
                mode.role = Role::Replica { link_up: phase == Phase::Streaming };
            }
        });
        let was_up = self.is_up();
        self.heard(phase);
        if !self.stopped.is_cancelled() {
            node.note_link(phase == Phase::Streaming);
        }
        if self.is_up() {
            self.trusted.store(false, Relaxed);
            node.note_data_is_current();
        }
        if self.is_up() != was_up {
            node.alert_sentinels();
        }
    }
}

async fn follow(node: Arc<Node>, upstream: Arc<Upstream>) {
    node.modes.until(|mode| !mode.loading).await;
    let (mut delay, mut last_complaint) = (RETRY.0, String::new());
    loop {
        let start = rt::now();
        let Err(error) = attempt(&node, &upstream).await;
        if upstream.is_up() {
            last_complaint.clear();
            delay = if rt::since(start) > RETRY.1 { RETRY.0 } else { delay };
        }
        upstream.enter(&node, Phase::Connecting);
        let refused = io::ErrorKind::ConnectionRefused;
        upstream.is_gone.store(matches!(&error, LinkError::Io(e) if e.kind() == refused), Relaxed);
        if last_complaint != error.to_string() {
            last_complaint = error.to_string();
            tracing::warn!("no link to master {}: {error}", upstream.address);
        }
        node.reconsider_swap(&error).await;
        tokio::time::sleep(delay).await;
        delay = (delay * 2).min(RETRY.1);
    }
}

/// How the master answered our request to synchronise.
enum Answer {
    /// The stream goes on, perhaps under a new ID.
    Continue(Option<Id>),
    /// A snapshot of this stream at this offset follows.
    Snapshot(Id, ReplicationOffset),
    /// It knows only `SYNC`: a snapshot follows, and it takes no acknowledgements.
    Legacy,
}

async fn attempt(node: &Arc<Node>, upstream: &Upstream) -> Result<Infallible, LinkError> {
    let settings = node.settings();
    let patience = settings.repl_timeout.min(CONNECT_TIMEOUT);
    let dialer = Dialer::new(&node.server.config, Purpose::Replication)?;
    let mut link = Link::connect(&upstream.address, &dialer, patience).await?;
    link.set_timeout(settings.repl_timeout);
    link.set_max_reply(64 * 1024);
    upstream.heard(Phase::Handshake);
    let is_synchronous = introduce(&mut link, &settings, node.announced_port()).await?;
    // The heir of a `FAILOVER` can make no offer before our `PSYNC` has promoted it.
    let only_promotes = settings.sync_replication && node.is_swapping();
    // A recorded master has every acknowledged write, even if this replica has more.
    let scrutiny = match only_promotes || node.enlist(&mut link, is_synchronous).await? {
        true => Scrutiny::Passed,
        false => node.scrutinise(upstream, &mut link).await?,
    };
    let addresses = (link.peer_addr(), link.local_addr());
    let mut incoming = Incoming::new(link, settings.repl_timeout);
    let answer = ask_for_stream(node, &mut incoming).await?;
    if only_promotes {
        return Err(io::Error::other("it has only just taken over").into());
    }
    let download = match answer {
        Answer::Continue(_) => None,
        Answer::Snapshot(id, offset) => {
            if scrutiny == Scrutiny::Skipped {
                node.scrutinise_offer(upstream, id, offset)?;
            }
            Some(Download::receive(node, upstream, &mut incoming, id, offset).await?)
        }
        Answer::Legacy => Some(
            Download::receive(node, upstream, &mut incoming, Id::random(), ReplicationOffset(0))
                .await?,
        ),
    };
    let session = Session::trusted(Arc::clone(&node.server), Some(addresses));
    session.client.details().flags.insert(ClientFlags::MASTER);
    let selected = node.exclusively(|_| {
        if upstream.stopped.is_cancelled() {
            return Err(io::Error::other("it is no longer our master"));
        }
        *upstream.client.lock() = Some(Arc::clone(&session.client));
        match (download, &answer) {
            (Some(download), _) => download.install(node)?,
            (None, &Answer::Continue(Some(id))) if id != node.log.history().id => {
                node.rename_stream(id)
            }
            (None, _) => {}
        }
        upstream.enter(node, Phase::Streaming);
        Ok(node
            .log
            .mark(&crate::log::Exclusive::FOR_THE_GATE)
            .map(|mark| mark.db)
            .unwrap_or_default())
    });
    let selected = selected.await?;
    tracing::info!("in sync with master {} from offset {}", upstream.address, node.log.end());
    node.note_synchronised(!matches!(answer, Answer::Continue(_)));
    let acknowledges = !matches!(answer, Answer::Legacy);
    Ok(apply_stream(node, upstream, session, incoming, selected, acknowledges).await?)
}

/// Gives a master `masterauth`, if that is set.
pub(crate) async fn log_in(link: &mut Link, settings: &Settings) -> Result<(), LinkError> {
    if let Some(password) = settings.masterauth.clone() {
        link.call(&Credentials { user: settings.masteruser.clone(), password }.request()).await?;
    }
    Ok(())
}

/// Returns whether the master has announced synchronous replication.
async fn introduce(link: &mut Link, settings: &Settings, port: u16) -> Result<bool, LinkError> {
    match link.call(&["PING"]).await {
        Err(LinkError::Refused(error))
            if error.starts_with("NOAUTH") || error.starts_with("NOPERM") => {}
        other => drop(other?),
    }
    log_in(link, settings).await?;
    let port = port.to_string();
    let host =
        settings.replica_announce_ip.as_deref().map(|host| vec!["REPLCONF", "ip-address", host]);
    let mut abilities = vec!["REPLCONF", "capa", "eof", "capa", "psync2"];
    abilities.extend(["capa", CAPABILITY].iter().filter(|_| settings.sync_replication));
    let mut is_synchronous = false;
    for request in [Some(vec!["REPLCONF", "listening-port", &port]), host, Some(abilities)]
        .into_iter()
        .flatten()
    {
        match link.call(&request).await {
            // An old master does not know these, and serves us all the same.
            Err(LinkError::Refused(error)) if error.starts_with("ERR") => {}
            other => is_synchronous |= other?.as_str().is_some_and(|ok| ok.ends_with(CAPABILITY)),
        }
    }
    Ok(is_synchronous)
}

async fn ask_for_stream(node: &Node, master: &mut Incoming) -> Result<Answer, LinkError> {
    let (history, has_stream) = (node.log.history(), node.log.is_active());
    let (id, next) = (history.id, history.end.advanced(1).to_string());
    let mut request =
        if has_stream { vec!["PSYNC", id.as_str(), &next] } else { vec!["PSYNC", "?", "-1"] };
    let promotes = node.offer_role();
    request.extend(promotes.then_some("FAILOVER"));
    master.send(&request).await?;
    let line = master.line().await?;
    if promotes {
        node.note_answer_to_offer(&line);
    }
    let answer = match line.split(' ').collect::<Vec<_>>()[..] {
        ["+CONTINUE"] if has_stream => Some(Answer::Continue(None)),
        ["+CONTINUE", id] if has_stream => Some(Answer::Continue(Id::parse(id.as_bytes()))),
        ["+FULLRESYNC", id, offset] => {
            let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
            Id::parse(id.as_bytes())
                .zip(offset)
                .map(|(id, offset)| Answer::Snapshot(id, ReplicationOffset(offset)))
        }
        ["-ERR", ..] if !promotes => {
            master.send(&["SYNC"]).await?;
            Some(Answer::Legacy)
        }
        _ => None,
    };
    answer.ok_or_else(|| LinkError::Refused(format!("it answered PSYNC with {line}")))
}
