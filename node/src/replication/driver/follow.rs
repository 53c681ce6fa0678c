//! The replica's end of a replication link: connecting, the handshake, and starting over.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::link::{Link, LinkError};
use standfast_core::resp::Frame;
use standfast_core::rt;
use standfast_core::server::{ClientFlags, Session};
use standfast_core::settings::Settings;
use standfast_store::rdb::{Metadata, ReplicationMark};
use standfast_store::{DbIndex, Keyspace};
use tokio_util::sync::CancellationToken;

use super::download::Incoming;
use super::sync::{CAPABILITIES, Support};
use super::{Replication, dial};
use crate::engine::Exclusive;
use crate::replication::machine::{LinkId, LinkPhase, Upstream};

/// The first and the longest wait before another attempt.
const RETRY: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));
/// A host that does not answer at once is better asked again than waited for.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The task that follows one master, over as many connections as that takes.
pub(super) struct MasterLink {
    pub(super) replication: Arc<Replication>,
    id: LinkId,
    address: Address,
}

/// How the master answered our request to synchronise.
struct Answer {
    /// The stream that follows, and where it starts.
    from: (Id, ReplicationOffset),
    /// Whether a snapshot comes first.
    is_full: bool,
    /// Whether the master knows only `SYNC`, and so takes no acknowledgements.
    is_legacy: bool,
}

impl MasterLink {
    /// Returns what stops the task.
    pub(super) fn spawn(replication: &Arc<Replication>, upstream: &Upstream) -> CancellationToken {
        let (id, address, stop) =
            (upstream.link, upstream.address.clone(), CancellationToken::new());
        let link = Self { replication: Arc::clone(replication), id, address };
        replication.engine.spawn("master link", stop.clone().run_until_cancelled_owned(link.run()));
        stop
    }

    /// Gives the machine news of the master. It fails once the node has left that master.
    fn update<T>(&self, event: impl FnOnce(&mut Upstream) -> T) -> io::Result<T> {
        let outcome = self.replication.update(|machine| machine.upstream(self.id).map(event));
        outcome.ok_or_else(|| io::Error::other("it is no longer our master"))
    }

    /// Notes a sign of life. This happens at every read, and leaves nothing to publish.
    pub(super) fn heard(&self, phase: LinkPhase) {
        if let Some(upstream) = self.replication.state.lock().machine.upstream(self.id) {
            upstream.heard(rt::now(), phase);
        }
    }

    async fn run(self) -> io::Result<Infallible> {
        self.replication.engine.modes.until(|mode| !mode.loading).await;
        let (mut delay, mut last_complaint) = (RETRY.0, String::new());
        loop {
            let start = rt::now();
            let Err(error) = self.attempt().await;
            let refused = io::ErrorKind::ConnectionRefused;
            let is_gone = matches!(&error, LinkError::Io(error) if error.kind() == refused);
            if self.update(|upstream| upstream.link_failed(rt::now(), is_gone))? {
                last_complaint.clear();
                delay = if rt::since(start) > RETRY.1 { RETRY.0 } else { delay };
            }
            if last_complaint != error.to_string() {
                last_complaint = error.to_string();
                tracing::warn!("no link to master {}: {error}", self.address);
            }
            if self.update(|upstream| upstream.has_takeover_failed())? {
                let taken_back = self.replication.change_role_when_free(|machine, facts| {
                    machine.upstream(self.id).is_some()
                        && machine.abort_handover(facts, &last_complaint)
                });
                taken_back.await;
            }
            tokio::time::sleep(delay).await;
            delay = (delay * 2).min(RETRY.1);
        }
    }

    async fn attempt(&self) -> Result<Infallible, LinkError> {
        let (replication, engine) = (&self.replication, &self.replication.engine);
        let settings = engine.settings();
        let (mut link, support) = self.introduce(&settings).await?;
        // The successor in a `FAILOVER` can make no offer before our `PSYNC` has promoted it.
        let only_promotes = settings.sync_replication && replication.is_handing_over();
        let is_enlisted = !only_promotes && self.enlist(&mut link, support).await?;
        // A recorded master has every acknowledged write, even if this replica has more.
        let is_checked =
            only_promotes || is_enlisted || self.check_master(&mut link, &settings).await?;
        let addresses = (link.peer_addr(), link.local_addr());
        let mut incoming = Incoming::new(link, settings.repl_timeout);
        let Answer { from, is_full, is_legacy } = self.ask_for_stream(&mut incoming).await?;
        if only_promotes {
            return Err(io::Error::other("it has only just taken over").into());
        }
        if is_full && !is_legacy && !is_checked {
            let (facts, ours) = (replication.facts(), engine.log.history());
            self.refuse_if(replication.read(|it| it.refuses_snapshot(&facts, from, ours)))?;
        }
        let snapshot = if is_full { Some(self.download(&mut incoming).await?) } else { None };
        let session = Session::trusted(Arc::clone(&engine.server), Some(addresses));
        session.client.details().flags.insert(ClientFlags::MASTER);
        let start = |exclusive: &_| {
            let membership = replication.membership().filter(|_| is_enlisted);
            membership.map_or(Ok(()), |membership| membership.check_offer())?;
            self.start_stream(exclusive, &session, from, snapshot)
        };
        let selected = engine.exclusively(start).await?;
        tracing::info!("in sync with master {} from offset {}", self.address, engine.log.end());
        let awaits = is_enlisted && support == Support::Full;
        Ok(self.apply_stream(session, incoming, selected, !is_legacy, awaits).await?)
    }

    /// With `sync-replication`, says whether the master is the recorded one, and drops the writes
    /// that it lacks.
    async fn enlist(&self, master: &mut Link, support: Support) -> Result<bool, LinkError> {
        let Some(membership) = self.replication.membership() else { return Ok(false) };
        let Some(enlisted) = membership.enlist(master, support).await? else { return Ok(false) };
        if let Some(fork) = enlisted.fork {
            let check_link = || self.update(|_| ()).and_then(|()| membership.check_offer());
            membership.rewind(master, fork, check_link).await?;
        }
        Ok(true)
    }

    /// Makes the node's data and log the master's. Returns the stream's selected database.
    fn start_stream(
        &self,
        exclusive: &Exclusive,
        session: &Session,
        (id, offset): (Id, ReplicationOffset),
        snapshot: Option<(Keyspace, Metadata)>,
    ) -> io::Result<DbIndex> {
        let (replication, log) = (&self.replication, &self.replication.engine.log);
        // The role cannot change inside the gate, so this one check covers all that follows.
        self.update(|_| ())?;
        if let Some((_, client)) = &mut replication.state.lock().link {
            *client = Some(Arc::clone(&session.client));
        }
        let is_full = snapshot.is_some();
        if let Some((keyspace, metadata)) = snapshot {
            tracing::info!("received a snapshot of {} keys", metadata.summary.keys);
            let db = metadata.replication.map(|mark| mark.db);
            let db = db.filter(|db| db.0 < keyspace.layout().databases()).unwrap_or_default();
            let (executor, mark) = (&replication.executor, ReplicationMark { id, offset, db });
            let installed = executor.install_snapshot(exclusive, keyspace, metadata, mark);
            installed.map_err(io::Error::other)?;
            replication.replicas.disconnect();
        } else if id != log.history().id {
            replication.rename_stream(id);
        }
        assert_eq!(log.end(), offset, "only its master adds to a replica's log");
        replication.update(|machine| machine.stream_started(rt::now(), self.id, is_full));
        Ok(log.mark(exclusive).map(|mark| mark.db).unwrap_or_default())
    }

    /// Connects, and says whether the master has announced synchronous replication.
    async fn introduce(&self, settings: &Settings) -> Result<(Link, Support), LinkError> {
        let patience = settings.repl_timeout.min(CONNECT_TIMEOUT);
        let mut link = self.replication.connect(&self.address, patience).await?;
        link.set_timeout(settings.repl_timeout);
        link.set_max_reply(64 * 1024);
        self.heard(LinkPhase::Handshake);
        match link.call(&["PING"]).await {
            Err(LinkError::Refused(error))
                if error.starts_with("NOAUTH") || error.starts_with("NOPERM") => {}
            other => drop(other?),
        }
        let mut link = dial::log_in(link, &settings.masteruser, &settings.masterauth).await?;
        let port = self.replication.own_address().port.to_string();
        let mut requests = vec![vec!["REPLCONF", "listening-port", &port]];
        let host = settings.replica_announce_ip.as_deref();
        requests.extend(host.map(|host| vec!["REPLCONF", "ip-address", host]));
        let mut abilities = vec!["REPLCONF", "capa", "eof", "capa", "psync2"];
        let ours = CAPABILITIES.iter().filter(|_| settings.sync_replication);
        abilities.extend(ours.flat_map(|&name| ["capa", name]));
        let mut support = Support::None;
        for request in requests.iter().chain([&abilities]) {
            match link.call(request).await {
                // An old master does not know these, and serves us all the same.
                Err(LinkError::Refused(error)) if error.starts_with("ERR") => {}
                ok => support = Support::of(ok?.as_str().unwrap_or_default()),
            }
        }
        Ok((link, support))
    }

    /// Fails if the master's `INFO` shows that synchronising with it would lose data. Returns false
    /// if the master was not asked, or would not say.
    async fn check_master(&self, link: &mut Link, settings: &Settings) -> Result<bool, LinkError> {
        let replication = &self.replication;
        if !replication.read(|machine| machine.must_check_master(settings)) {
            return Ok(false);
        }
        let info = match dial::info(link, &["INFO"]).await {
            Err(LinkError::Refused(_)) => return Ok(false),
            info => info?,
        };
        let (facts, ours) = (replication.facts(), replication.engine.log.history());
        let has_keys = replication.has_keys();
        let mut judgement = replication.read(|it| it.judge_master(&facts, &info, ours, has_keys));
        if judgement.has_less && info.is_standfast() {
            let is_current = replication.read(|machine| machine.has_current_data);
            let state = if is_current { "CURRENT" } else { "RESTARTED" };
            match link.call(&["STANDFAST", "OUTRUN", state]).await {
                Err(LinkError::Refused(_)) => {}
                gives_way => judgement.refuses = gives_way? == Frame::Integer(1),
            }
        }
        self.refuse_if(judgement.refuses).map(|()| true)
    }

    fn refuse_if(&self, lacks_data: bool) -> Result<(), LinkError> {
        self.update(|upstream| upstream.lacks_data = lacks_data)?;
        let why = "it has restarted with less data than this replica has; promote a replica, or \
                   send this one REPLICAOF again to drop its data";
        if lacks_data { Err(LinkError::Refused(why.into())) } else { Ok(()) }
    }

    async fn ask_for_stream(&self, master: &mut Incoming) -> Result<Answer, LinkError> {
        let log = &self.replication.engine.log;
        let (history, has_stream) = (log.history(), log.is_active());
        let (id, next) = (history.id, history.end.advanced(1).to_string());
        let mut request =
            if has_stream { vec!["PSYNC", id.as_str(), &next] } else { vec!["PSYNC", "?", "-1"] };
        let promotes = self.update(Upstream::request_takeover)?;
        request.extend(promotes.then_some("FAILOVER"));
        master.send(&request).await?;
        let line = master.line().await?;
        if promotes {
            self.update(|upstream| upstream.note_takeover_answer(&line))?;
        }
        let parse = |id: &str| Id::parse(id.as_bytes());
        let from = match line.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] if has_stream => Some((id, history.end)),
            ["+CONTINUE", new_id] if has_stream => Some((parse(new_id).unwrap_or(id), history.end)),
            ["+FULLRESYNC", id, offset] => {
                let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
                parse(id).zip(offset.map(ReplicationOffset))
            }
            ["-ERR", ..] if !promotes => {
                master.send(&["SYNC"]).await?;
                Some((Id::random(), ReplicationOffset(0)))
            }
            _ => None,
        };
        let (is_full, is_legacy) = (!line.starts_with("+CONTINUE"), line.starts_with("-ERR"));
        let answer = from.map(|from| Answer { from, is_full, is_legacy });
        answer.ok_or_else(|| LinkError::Refused(format!("it answered PSYNC with {line}")))
    }
}
