//! `standfast cluster`: the terminal's side of cluster administration.

mod call;
mod change;
mod console;
mod ensure;
mod options;
mod report;

use std::process::ExitCode;

pub(crate) use options::Options;
use options::Verb;

pub(crate) async fn run(Options { verb, conduct, access }: Options) -> anyhow::Result<ExitCode> {
    let session = access.session()?;
    match verb {
        Verb::Check { seed, search_multiple_owners } => {
            report::check(&session, &seed.address, search_multiple_owners, conduct.json).await
        }
        Verb::Info { seed } => report::info(&session, &seed.address, conduct.json).await,
        Verb::Call(call) => call::run(&session, &call, &conduct).await,
        Verb::Ensure(wish) => ensure::run(&session, &wish, &conduct).await,
        Verb::Change(change) => change::run(session, &change, &conduct).await,
    }
}
