//! `standfast up`: a whole deployment on this machine, in the foreground.

mod cluster;
pub(crate) mod daemon;
mod group;
mod member;
mod timeline;

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use standfast_cluster::admin::Session;
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::cluster::Cluster;
use self::group::Group;
use self::member::Member;
use self::timeline::Timeline;
use crate::output::{complain, exit_code, or_dash, print_table, say};

const POLL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub(crate) struct Options {
    /// What to run
    #[arg(value_enum, default_value_t = Shape::Sentinel)]
    shape: Shape,
    /// Where the data, the configuration and the logs are kept
    #[arg(long, default_value = "standfast-data")]
    dir: PathBuf,
    /// The first of six consecutive ports [default: 7380, or 7390 for a cluster]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..=65_530))]
    base_port: Option<u16>,
    /// Replicate synchronously, so that no acknowledged write is lost
    #[arg(long)]
    sync: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Shape {
    /// A master, two replicas and three sentinels
    Sentinel,
    /// Three masters and three replicas
    Cluster,
}

/// What differs between the shapes.
trait Deployment {
    /// The name of its lock file.
    const NAME: &str;

    fn new(options: &Options) -> Self;

    fn members(&self) -> &[Member];

    /// Starts the processes, and returns when clients can use them.
    async fn start(&mut self, session: &Session) -> Result<()>;

    /// Says how to connect, and how to see a failover.
    fn explain(&self, masters: &[&Member]);

    /// Reports failures and failovers, for as long as it is polled.
    async fn narrate(&self, session: &Session, timeline: &Timeline);

    /// Stops whatever runs, so that the next start finds all of the data.
    async fn stop(&self, session: &Session) -> Result<()>;
}

pub(crate) async fn run(options: Options) -> Result<ExitCode> {
    match options.shape {
        Shape::Sentinel => supervise::<Group>(&options).await,
        Shape::Cluster => supervise::<Cluster>(&options).await,
    }
}

async fn supervise<D: Deployment>(options: &Options) -> Result<ExitCode> {
    let mut deployment = D::new(options);
    let _lock = lock(&options.dir, D::NAME)?;
    deployment.members().iter().try_for_each(Member::require_free_ports)?;
    let (session, mut signals) = (Session::new(None), Signals::new()?);
    let outcome = tokio::select! {
        outcome = serve(&mut deployment, &session, &options.dir) => outcome,
        () = signals.next() => Ok(()),
    };
    if let Err(error) = &outcome {
        complain!("error: {error:#}");
    }
    say!("\nSaving and stopping. Press Ctrl-C again to stop without saving.");
    // Whatever still runs after this is killed when it is dropped.
    tokio::select! {
        stopped = deployment.stop(&session) => stopped?,
        () = signals.next() => bail!("stopped without waiting for the data to be saved"),
    }
    say!("Stopped. The next `standfast up` with this directory has the same data.");
    Ok(exit_code(outcome.is_ok()))
}

/// Returns only when something is wrong.
async fn serve(deployment: &mut impl Deployment, session: &Session, dir: &Path) -> Result<()> {
    let exits = signal(SignalKind::child())?;
    deployment.start(session).await?;
    for member in deployment.members() {
        member.await_membership(session).await?;
    }
    let timeline = Timeline::new();
    let introduction = async {
        let masters = print_members(deployment.members(), session).await;
        say!("\nData, configuration and logs are in {}.\n", dir.display());
        deployment.explain(&masters);
        say!("\nReady. Ctrl-C saves the data and stops everything.");
        report_exits(deployment.members(), exits, &timeline).await;
    };
    tokio::select! {
        biased;
        () = introduction => bail!("every process has ended"),
        () = deployment.narrate(session, &timeline) => unreachable!("narration does not end"),
    }
}

/// Prints a table of the processes, and returns the masters.
async fn print_members<'a>(members: &'a [Member], session: &Session) -> Vec<&'a Member> {
    let (mut rows, mut masters) = (Vec::new(), Vec::new());
    for member in members {
        let role = member.role(session).await;
        masters.extend((role == Some("master")).then_some(member));
        let (name, address) = (member.name.clone(), member.address.to_string());
        rows.push([
            name,
            or_dash(role),
            address,
            or_dash(member.pid()),
            or_dash(member.status_url()),
        ]);
    }
    print_table(["NAME", "ROLE", "ADDRESS", "PID", "STATUS"], rows);
    masters
}

/// Reports each process that ends, and returns when none is left.
async fn report_exits(members: &[Member], mut exits: Signal, timeline: &Timeline) {
    let mut running: Vec<_> = members.iter().collect();
    while !running.is_empty() {
        exits.recv().await;
        running.retain(|member| {
            let report = |status: &_| timeline.note(&format!("{member} has ended ({status})"));
            member.exit_status().inspect(report).is_none()
        });
    }
}

/// Keeps a second `up` away from the same files, for as long as the result is held.
fn lock(dir: &Path, name: &str) -> Result<File> {
    let open =
        || fs::create_dir_all(dir).and_then(|()| File::create(dir.join(format!("{name}.lock"))));
    let file =
        open().with_context(|| format!("cannot use {}; choose another --dir", dir.display()))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            bail!(
                "another `standfast up` is using {}; stop it, or choose another --dir",
                dir.display()
            )
        }
        // Where the file system has no locks, the check of the ports must do.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(file),
    }
}

/// The signals that ask for an orderly end.
struct Signals([Signal; 3]);

impl Signals {
    fn new() -> io::Result<Self> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [interrupt, terminate, hangup] = kinds.map(signal);
        Ok(Self([interrupt?, terminate?, hangup?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    }
}
