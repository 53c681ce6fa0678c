//! Carries out a plan.

mod atomic;
mod import;
mod membership;
mod migration;
mod transfer;

use std::time::Duration;

use standfast_core::resp::Frame;
use tokio::time::{Instant, sleep};

use super::plan::{Plan, Step};
use super::session::Command;
use super::view::View;
use super::{Error, Peer, Result, Session};

/// How the work is done, as opposed to what is done.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// How many keys one `MIGRATE` carries.
    pub pipeline: usize,
    /// How long one `MIGRATE` may stall, and how long the nodes may take to agree on a step.
    pub timeout: Duration,
}

/// Follows the work, and may stop it.
pub trait Observer: Sync {
    /// A step begins.
    fn begin(&self, _step: &Step) {}
    /// The step has done `done` of about `total` slots or keys.
    fn progress(&self, _done: u64, _total: u64) {}
    /// The step succeeds, but not in every respect.
    fn warn(&self, _warning: String) {}
    /// Whether to stop, at the next point where no slot is open.
    fn is_interrupted(&self) -> bool {
        false
    }
}

/// For work that nobody follows.
pub struct Unobserved;

impl Observer for Unobserved {}

/// Runs the steps in order, and stops at the first that fails.
pub async fn execute(
    session: &Session,
    plan: &Plan,
    tuning: Tuning,
    observer: &dyn Observer,
) -> Result<()> {
    let executor = Executor { session, members: &plan.members, tuning, observer };
    for step in &plan.steps {
        executor.check_interrupt()?;
        observer.begin(step);
        executor.run(step).await?;
    }
    executor.await_effects(plan).await
}

struct Executor<'a> {
    session: &'a Session,
    members: &'a [Peer],
    tuning: Tuning,
    observer: &'a dyn Observer,
}

impl Executor<'_> {
    async fn run(&self, step: &Step) -> Result<()> {
        match step {
            Step::Assign { node, slots, epoch } => self.assign(node, slots, *epoch).await,
            Step::Join { nodes } => self.join(nodes).await,
            Step::CopyFunctions { from, to } => self.copy_functions(from, to).await,
            Step::Replicate { node, master } => self.replicate(node, master).await,
            Step::Move { from, to, slots, duplicates, atomic: true } => {
                self.move_atomically(from, to, slots, *duplicates).await
            }
            Step::Move { from, to, slots, duplicates, atomic: false } => {
                self.move_slots(from, to, slots, *duplicates).await
            }
            Step::Cover { node, slots } => self.cover(node, slots).await,
            Step::Close { node, slots } => self.close(node, slots).await,
            Step::Gather { from, to, slots, duplicates } => {
                self.gather(from, to, slots, *duplicates).await
            }
            Step::Forget { node } => self.forget(node).await,
            Step::Reset { node } => self.reset(node).await,
            Step::Failover { node, master, mode } => self.failover(node, master, *mode).await,
            Step::SetTimeout { milliseconds } => self.set_timeout(*milliseconds).await,
            Step::Import { from, copy, duplicates } => self.import(from, *copy, *duplicates).await,
        }
    }

    /// After the last step, waits until every node knows the new roles and serves the new slots.
    async fn await_effects(&self, plan: &Plan) -> Result<()> {
        for step in &plan.steps {
            match step {
                Step::Assign { node, slots, .. } => self.await_owner(node, slots).await?,
                Step::Replicate { node, master } => self.await_role(node, Some(master)).await?,
                _ => {}
            }
        }
        self.await_service(&plan.serving).await
    }

    async fn call(&self, node: &Peer, command: Command) -> Result<Frame> {
        self.session.call(&node.address, &command).await
    }

    fn check_interrupt(&self) -> Result<()> {
        if self.observer.is_interrupted() { Err(Error::Interrupted) } else { Ok(()) }
    }

    fn begin_wait(&self) -> Wait<'_> {
        Wait { executor: self, start: Instant::now() }
    }

    /// Waits until the view of every member satisfies `condition`.
    async fn await_agreement(&self, news: &str, condition: impl Fn(&View) -> bool) -> Result<()> {
        let wait = self.begin_wait();
        for member in self.members {
            while !condition(&self.session.view(&member.address).await?) {
                wait.pause(|| format!("{member} to learn that {news}")).await?;
            }
        }
        Ok(())
    }

    async fn await_role(&self, node: &Peer, master: Option<&Peer>) -> Result<()> {
        let news = match master {
            Some(master) => format!("{node} replicates {master}"),
            None => format!("{node} is a master"),
        };
        let master = master.map(|master| master.id);
        self.await_agreement(&news, |view| view.get(node.id).is_some_and(|e| e.master == master))
            .await
    }

    /// Waits until these nodes take commands, which they do not while a slot is unserved.
    async fn await_service(&self, nodes: &[Peer]) -> Result<()> {
        let wait = self.begin_wait();
        for node in nodes {
            let state = || self.session.info(&node.address, &["CLUSTER", "INFO"]);
            while state().await?.get("cluster_state") != Some("ok") {
                wait.pause(|| format!("{node} to report cluster_state:ok")).await?;
            }
        }
        Ok(())
    }
}

/// Paces one wait, and ends it at the timeout or at an interrupt.
struct Wait<'a> {
    executor: &'a Executor<'a>,
    start: Instant,
}

impl Wait<'_> {
    async fn pause(&self, awaited: impl FnOnce() -> String) -> Result<()> {
        self.executor.check_interrupt()?;
        let waited = self.start.elapsed();
        if waited > self.executor.tuning.timeout {
            return Err(Error::TimedOut(awaited()));
        }
        sleep((waited / 4).clamp(Duration::from_millis(10), Duration::from_millis(200))).await;
        Ok(())
    }
}
