//! The operator's tool: runs a local deployment, shows one's state, and administers a cluster.

mod access;
mod check;
mod cluster;
mod compare;
mod completions;
mod health;
mod output;
mod recover;
mod status;
mod up;

use std::env;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: standfast_node::Allocator = standfast_node::Allocator;

/// Runs, inspects and administers Standfast or Redis deployments.
#[derive(Parser)]
#[command(name = "standfast", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a master, two replicas and three sentinels, or a cluster, on this machine
    Up(up::Options),
    /// Show roles, lag and health, starting from any node or sentinel
    Status(status::Options),
    /// Have a group that waits for an in-sync node go on with the longest copy of its data
    Recover(recover::Options),
    /// Create, check, repair and reshape a cluster
    Cluster(Box<cluster::Options>),
    /// Verify a snapshot or an append-only file, and cut off a damaged tail
    Check(check::Options),
    /// Measure Standfast beside Redis or Valkey, on this machine
    Compare(compare::Options),
    /// Ask a daemon whether it runs, or is ready: a container's health check
    Health(health::Options),
    /// Print a script that completes this tool's command line, or a daemon's, in a shell
    Completions(completions::Options),
}

fn main() -> ExitCode {
    if let Some(code) = up::daemon::run_if_invoked() {
        return code;
    }
    let command = Cli::parse_from(arguments(env::args_os())).command;
    let json = match &command {
        Command::Status(options) => options.json,
        Command::Cluster(options) => options.conduct.json,
        _ => false,
    };
    run(command).unwrap_or_else(|error| output::failure(&error, json))
}

#[tokio::main(flavor = "current_thread")]
async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Check(options) => check::run(&options),
        Command::Compare(options) => compare::run(&options),
        Command::Completions(options) => completions::run(&options, Cli::command()),
        Command::Health(options) => health::run(options).await,
        Command::Up(options) => up::run(options).await,
        Command::Status(options) => status::run(options).await,
        Command::Recover(options) => recover::run(options).await,
        Command::Cluster(options) => cluster::run(*options).await,
    }
}

/// Accepts `redis-cli`'s `[OPTION...] --cluster VERB` for `cluster [OPTION...] VERB`.
fn arguments(given: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut arguments: Vec<_> = given.collect();
    let flag = arguments.iter().position(|argument| argument == "--cluster");
    if let Some(position @ 1..) = flag.filter(|_| arguments.get(1).is_some_and(|a| a != "cluster"))
    {
        arguments.remove(position);
        arguments.insert(1, "cluster".into());
    }
    arguments
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn command_lines_written_for_redis_cli_are_accepted() {
        for line in [
            "-a secret --cluster create h:1 h:2 h:3 --cluster-replicas 1 --cluster-yes",
            "--user me --pass secret --no-auth-warning --cluster info h:1",
            "--cluster check h:1 --cluster-search-multiple-owners",
            "--cluster fix h:1 --cluster-search-multiple-owners \
             --cluster-fix-with-unreachable-masters",
            "--cluster reshard h:1 --cluster-from a,b --cluster-to c --cluster-slots 1 \
             --cluster-timeout 9 --cluster-pipeline 9 --cluster-replace",
            "--cluster rebalance h:1 --cluster-weight a=1.5 b=0 --cluster-use-empty-masters \
             --cluster-simulate --cluster-threshold 1.5",
            "--cluster add-node h:2 h:1 --cluster-slave --cluster-master-id a",
            "--cluster del-node h:1 a",
            "--cluster call h:1 lrange list 0 -1 --cluster-only-masters",
            "--cluster call h:1 ping --cluster-only-replicas",
            "--cluster set-timeout h:1 5000",
            "--cluster import h:1 --cluster-from h:9 --cluster-from-user me --cluster-from-pass x \
             --cluster-copy --cluster-replace",
        ] {
            let given = ["standfast"].into_iter().chain(line.split(' ')).map(OsString::from);
            if let Err(error) = Cli::try_parse_from(arguments(given)) {
                panic!("{line}: {error}");
            }
        }
    }
}
