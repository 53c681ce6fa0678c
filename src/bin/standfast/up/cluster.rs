//! Three masters and three replicas.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use standfast_bus::PORT_OFFSET as BUS_OFFSET;
use standfast_cluster::admin::plan::{self, FailoverMode, Plan};
use standfast_cluster::admin::{self, KeyCounts, Node, Session, Topology, Tuning};
use standfast_core::info::Info;
use standfast_core::settings::Daemon;
use tokio::time::{Instant, sleep};

use super::member::{Member, shut_down_all};
use super::{Deployment, Options, Timeline};
use crate::output::{or_dash, say};

const BASE_PORT: u16 = 7390;
const NODES: usize = 6;
const NODES_FILE: &str = "nodes.conf";
/// Exists in the first node's directory once the cluster has been created.
const FORMED_FILE: &str = "formed";
const TUNING: Tuning = Tuning { pipeline: 100, timeout: Duration::from_secs(60) };
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Cluster {
    members: Vec<Member>,
    /// The cluster as it was when it became ready.
    at_start: Option<Topology>,
}

impl Cluster {
    /// Nodes that all move at once cannot find each other, so their files are given the new ports.
    fn readdress(&self) -> Result<()> {
        let files: Vec<_> =
            self.members.iter().map(|m| m.read(NODES_FILE)).collect::<Result<_>>()?;
        let ports = files.iter().zip(&self.members);
        let ports = ports.filter_map(|(file, member)| Some((own_id(file)?, member.address.port)));
        let ports = ports.collect();
        for (member, file) in self.members.iter().zip(&files) {
            let moved = with_ports(file, &ports);
            if moved != *file {
                member.write(NODES_FILE, &moved)?;
            }
        }
        Ok(())
    }

    async fn form(&self, session: &Session) -> Result<()> {
        if self.members[0].read(FORMED_FILE)?.is_empty() {
            let addresses: Vec<_> = self.members.iter().map(|m| m.address.clone()).collect();
            execute(session, &plan::create(session.inspect(&addresses).await?, 1)?).await?;
            self.members[0].write(FORMED_FILE, "`standfast up` has created this cluster.\n")?;
        }
        Ok(())
    }

    /// Waits until all slots are served. A cluster that its user has broken is left as it is.
    async fn await_service(&self, session: &Session) -> Result<Topology> {
        let start = Instant::now();
        loop {
            self.members.iter().try_for_each(Member::require_alive)?;
            let topology = session.survey(&self.members[0].address).await?;
            let problems = admin::problems(&topology, &KeyCounts::new());
            let problem = problems.iter().find(|problem| problem.affects_slots());
            if problem.is_none() && !topology.reachable().any(|node| node.failed) {
                return Ok(topology);
            }
            if start.elapsed() > TUNING.timeout / 2 {
                problem.inspect(|problem| say!("Warning: {problem}; {}", problem.remedy()));
                return Ok(topology);
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// The cluster according to the first node that answers.
    async fn survey(&self, session: &Session) -> Option<Topology> {
        for member in self.members.iter().filter(|member| member.pid().is_some()) {
            if let Ok(topology) = session.survey(&member.address).await {
                return Some(topology);
            }
        }
        None
    }

    /// A master that was killed has stale files, or none. If no failover has replaced it, its
    /// replica must succeed it now, or the next start would wipe the replica.
    async fn settle_succession(&self, session: &Session) -> Result<()> {
        let Some(topology) = self.survey(session).await else { return Ok(()) };
        for dead in topology.masters().filter(|node| !node.is_reachable() && !node.slots.is_empty())
        {
            if let Some(heir) = topology.replicas(dead).find(|replica| replica.is_reachable()) {
                let heir = heir.peer.id.as_str();
                let plan = plan::failover(&topology, heir, FailoverMode::Takeover)?;
                match execute(session, &plan).await {
                    // It has won its election meanwhile.
                    Err(error) if error.says("CLUSTER FAILOVER to a replica") => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }

    fn name(&self, node: &Node) -> String {
        let member = self.members.iter().find(|member| member.address == node.peer.address);
        member.map_or_else(|| node.to_string(), Member::to_string)
    }

    /// What has happened to a node between two surveys.
    fn change(&self, before: &Node, now: &Node, topology: &Topology) -> Option<String> {
        let predicate = match now.master.and_then(|id| topology.get(id)) {
            _ if now.failed && !before.failed => "is down, a majority of masters agrees".into(),
            _ if before.failed && !now.failed => "is back".into(),
            _ if now.master == before.master || !now.is_reachable() => return None,
            Some(master) => format!("follows {}", self.name(master)),
            None => format!("is the master now, of {}", now.slots.describe()),
        };
        Some(format!("{} {predicate}", self.name(now)))
    }
}

impl Deployment for Cluster {
    const NAME: &str = "cluster";

    fn new(options: &Options) -> Self {
        let ports = (1..=NODES).zip(options.base_port.unwrap_or(BASE_PORT)..=u16::MAX);
        let member =
            |(n, port)| Member::new(Daemon::Cluster, format!("cluster-{n}"), options, port);
        Self { members: ports.map(member).collect(), at_start: None }
    }

    fn members(&self) -> &[Member] {
        &self.members
    }

    async fn start(&mut self, session: &Session) -> Result<()> {
        self.readdress()?;
        for member in &self.members {
            member.configure("cluster-node-timeout 2000\n", "")?;
        }
        self.members.iter().try_for_each(Member::spawn)?;
        for member in &self.members {
            member.await_info(session, "start", |_| true).await?;
        }
        self.form(session).await?;
        self.await_service(session).await?;
        let in_sync = |info: &Info| info.get("master_link_status") != Some("down");
        for member in &self.members {
            member.await_info(session, "sync with its master", in_sync).await?;
        }
        self.at_start = self.survey(session).await;
        Ok(())
    }

    fn explain(&self, masters: &[&Member]) {
        let seed = &self.members[1].address;
        say!("Connect a cluster client to any of these nodes.");
        say!("  Talk to the cluster:  redis-cli -c -p {}", seed.port);
        say!("  See roles and lag:    standfast status {seed}");
        let victim = masters.iter().find(|master| master.address != *seed);
        say!("  See a failover:       kill -9 {}", or_dash(victim.and_then(|m| m.pid())));
    }

    async fn narrate(&self, session: &Session, timeline: &Timeline) {
        // A frozen node must not hold up the news about it.
        let session = session.with_timeout(WATCH_INTERVAL * 5);
        let mut earlier = self.at_start.clone();
        loop {
            sleep(WATCH_INTERVAL).await;
            let Some(topology) = self.survey(&session).await else { continue };
            let mut nodes: Vec<_> = topology.nodes.iter().collect();
            nodes.sort_by_key(|node| (!node.failed, !node.is_master()));
            for now in nodes {
                let before = earlier.as_ref().and_then(|earlier| earlier.get(now.peer.id));
                if let Some(change) = before.and_then(|before| self.change(before, now, &topology))
                {
                    timeline.note(&change);
                }
            }
            earlier = Some(topology);
        }
    }

    async fn stop(&self, session: &Session) -> Result<()> {
        self.members.iter().for_each(|member| member.signal(libc::SIGCONT));
        let started = self.at_start.is_some();
        let succession = if started { self.settle_succession(session).await } else { Ok(()) };
        shut_down_all(&self.members, session).await.and(succession)
    }
}

async fn execute(session: &Session, plan: &Plan) -> admin::Result<()> {
    admin::execute(session, plan, TUNING, &admin::Unobserved).await
}

fn own_id(nodes_file: &str) -> Option<&str> {
    nodes_file.lines().find(|line| line.contains(" myself,"))?.split(' ').next()
}

/// A `nodes.conf` in which the nodes with these IDs have these ports.
fn with_ports(nodes_file: &str, ports: &HashMap<&str, u16>) -> String {
    let moved = |line: &str| {
        let (id, rest) = line.split_once(' ')?;
        let port = *ports.get(id)?;
        let (endpoint, rest) = rest.split_at(rest.find([',', ' '])?);
        let (host, _) = endpoint.rsplit_once(':')?;
        Some(format!("{id} {host}:{port}@{}{rest}", port.checked_add(BUS_OFFSET)?))
    };
    nodes_file
        .split_inclusive('\n')
        .map(|line| moved(line).unwrap_or_else(|| line.into()))
        .collect()
}
