//! One daemon on a host of its own, and the operator's ways of handling it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt;
use std::process::ExitCode;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::id::Id;
use standfast_core::info::Info;
use standfast_core::link::{Dialer, Link, LinkError};
use standfast_core::resp::Frame;
use standfast_sim_os::{Exit, Host, Image, Process};

use crate::timeline::note;

/// Each daemon's `dir`.
pub(crate) const DATA: &str = "/data";
const CONFIGURATION: &str = "/etc";
const CONFIGURATION_FILE: &str = "/etc/standfast.conf";
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
/// How long the operator waits for a reply.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Node,
    Sentinel,
    ClusterNode,
}

impl Program {
    fn main(self) -> fn() -> ExitCode {
        match self {
            Self::Node => standfast_node::main,
            Self::Sentinel => standfast_sentinel::main,
            Self::ClusterNode => standfast_cluster::main,
        }
    }

    fn port(self) -> u16 {
        if self == Self::Sentinel { 26379 } else { 6379 }
    }
}

pub(crate) struct Server {
    pub(crate) host: Host,
    pub(crate) program: Program,
    /// The shard that it was made for.
    pub(crate) shard: usize,
    /// Its directory at some earlier time.
    pub(crate) backup: RefCell<Option<Image>>,
    /// Whether its files have been changed behind its back.
    pub(crate) is_tampered_with: Cell<bool>,
    /// The IDs in its identity file under which its data has been harmed.
    pub(crate) tainted: RefCell<BTreeSet<Id>>,
    /// How often it has been started.
    pub(crate) starts: Cell<u32>,
    /// Whether an act has it to itself, so that no other starts it.
    pub(crate) is_reserved: Cell<bool>,
    configuration: String,
    process: Cell<Option<Process>>,
}

impl Server {
    /// Sets up a new host, and starts the daemon there.
    pub(crate) fn launch(name: String, program: Program, shard: usize, own: &str) -> &'static Self {
        let port = program.port();
        let server = Box::leak(Box::new(Self {
            host: Host::new(name),
            program,
            shard,
            backup: RefCell::default(),
            is_tampered_with: Cell::default(),
            tainted: RefCell::default(),
            starts: Cell::default(),
            is_reserved: Cell::default(),
            configuration: format!(
                "port {port}\ndir {DATA}\nprotected-mode no\nmaxclients 500\n{own}"
            ),
            process: Cell::default(),
        }));
        server.provision();
        server.start();
        server
    }

    /// Gives it the disk that it first had.
    pub(crate) fn provision(&self) {
        self.host.disk().restore(CONFIGURATION, &Image::new());
        self.host.disk().write(CONFIGURATION_FILE, self.configuration.as_bytes());
        self.host.disk().restore(DATA, &Image::new());
        self.is_tampered_with.set(false);
    }

    /// Starts it, unless it is running.
    pub(crate) fn start(&self) {
        if self.process().is_none() {
            let process = self.host.start(&["standfast", CONFIGURATION_FILE], self.program.main());
            self.process.set(Some(process));
            self.starts.update(|starts| starts + 1);
        }
    }

    /// Its process, if that is running.
    pub(crate) fn process(&self) -> Option<Process> {
        self.process.get().filter(|process| process.exit().is_none())
    }

    /// How its last process ended.
    pub(crate) fn exit(&self) -> Option<Exit> {
        self.process.get()?.exit()
    }

    pub(crate) fn kill(&self) {
        self.process().into_iter().for_each(Process::kill);
    }

    pub(crate) fn address(&self) -> Address {
        Address::new(self.host.ip().to_string(), self.program.port())
    }

    /// Its address as the two words that commands take.
    pub(crate) fn ip_and_port(&self) -> String {
        format!("{} {}", self.host.ip(), self.program.port())
    }

    /// The path of one of Standfast's own files.
    pub(crate) fn file(&self, extension: &str) -> String {
        let directory = if self.program == Program::Sentinel { CONFIGURATION } else { DATA };
        format!("{directory}/standfast-{}.{extension}", self.program.port())
    }

    /// Runs a command whose words are separated by spaces.
    pub(crate) async fn call(&self, command: &str) -> Result<Frame, LinkError> {
        let mut link = Link::connect(&self.address(), &Dialer::default(), PATIENCE).await?;
        link.call(&command.split(' ').collect::<Vec<_>>()).await
    }

    /// Runs a command as an act, which goes into the timeline. Says whether it was accepted.
    pub(crate) async fn order(&self, command: &str) -> bool {
        note!("tells {self}: {command}");
        let reply = self.call(command).await;
        reply.inspect_err(|error| note!("{self} did not accept {command}: {error}")).is_ok()
    }

    pub(crate) async fn text(&self, command: &str) -> Option<String> {
        Some(self.call(command).await.ok()?.as_str()?.to_owned())
    }

    pub(crate) async fn replication(&self) -> Option<Info> {
        Some(Info::parse(&self.text("INFO replication").await?))
    }

    fn identity_file(&self) -> serde_json::Value {
        let bytes = self.host.disk().read(self.file("copy")).map(<[u8]>::to_vec);
        serde_json::from_slice(&bytes.unwrap_or_default()).unwrap_or_default()
    }

    /// The IDs in its identity file, with or without those that it rates as lossy.
    pub(crate) fn saved_copies(&self, with_lossy: bool) -> BTreeSet<Id> {
        let file = self.identity_file();
        let former = file["former"].as_array().into_iter().flatten();
        let former = former.filter(|it| with_lossy || it["rating"] != "lossy");
        let ids = former.chain([&file["memory"]]).filter_map(|it| it["copy"].as_str());
        ids.filter_map(|id| Id::parse(id.as_bytes())).collect()
    }

    /// Every ID under which a record may list its data.
    pub(crate) async fn copies(&self) -> BTreeSet<Id> {
        let info = self.replication().await;
        let own = info.and_then(|info| Id::parse(info.get("sync_copy")?.as_bytes()));
        self.saved_copies(true).into_iter().chain(own).collect()
    }

    /// Those of them under which it has lost nothing.
    pub(crate) async fn whole_copies(&self) -> BTreeSet<Id> {
        let (all, file) = (self.copies().await, self.identity_file());
        let boot = self.host.disk().read(BOOT_ID).map(|id| id.trim_ascii().to_vec());
        let same_boot = file["place"]["cache"][0].as_str().map(|id| id.as_bytes().to_vec()) == boot;
        let is_kept = file["durability"] == "flushed"
            || file["durability"] == "written" && same_boot
            || file["stream"].is_array();
        let lossy = &self.saved_copies(true) - &self.saved_copies(false);
        let is_whole = |id: &Id| !lossy.contains(id) && !self.tainted.borrow().contains(id);
        all.into_iter().filter(|id| (self.process().is_some() || is_kept) && is_whole(id)).collect()
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.host, f)
    }
}

impl PartialEq for Server {
    fn eq(&self, other: &Self) -> bool {
        self.host == other.host
    }
}
