//! `standfast completions`: scripts that teach a shell the four programs' command lines.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgAction, Args, Command, ValueHint};
use clap_complete::Shell;
use standfast_core::settings::{self, Daemon};

const TOOL: &str = "standfast";

#[derive(Args)]
pub(crate) struct Options {
    /// The shell that is to read the script
    shell: Shell,
    /// The program to complete
    #[arg(default_value = TOOL, value_parser = programs())]
    program: String,
}

fn programs() -> PossibleValuesParser {
    PossibleValuesParser::new([TOOL].into_iter().chain(Daemon::ALL.map(Daemon::name)))
}

pub(crate) fn run(options: &Options, tool: Command) -> anyhow::Result<ExitCode> {
    let daemon = Daemon::ALL.into_iter().find(|daemon| daemon.name() == options.program);
    let (mut command, mut script) = (daemon.map_or(tool, describe), Vec::new());
    clap_complete::generate(options.shell, &mut command, &options.program, &mut script);
    match io::stdout().write_all(&script) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// A daemon's command line, which the daemon itself parses as `redis-server` does.
fn describe(daemon: Daemon) -> Command {
    let switch = |name, help| Arg::new(name).long(name).help(help).action(ArgAction::SetTrue);
    let setting = |(name, help): (&'static str, &'static str)| Arg::new(name).long(name).help(help);
    let directive = ("sentinel", "A directive such as `monitor NAME HOST PORT QUORUM`.");
    Command::new(daemon.name())
        .arg(Arg::new("file").value_hint(ValueHint::FilePath))
        .arg(switch("check-config", "Validate the configuration, and exit"))
        .arg(switch("version", "Print the version"))
        .args(settings::descriptions(daemon).map(setting))
        .args((daemon == Daemon::Sentinel).then(|| setting(directive)))
}
