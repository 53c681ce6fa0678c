//! How the tool logs in to servers.

use std::env;

use anyhow::bail;
use clap::Args;
use standfast_cluster::admin::Session;
use standfast_core::link::Credentials;
use standfast_core::settings::Secret;

#[derive(Args)]
#[command(next_help_heading = "Access")]
pub(crate) struct Access {
    /// The servers' password. Other users can see it here, so prefer $STANDFAST_PASSWORD
    #[arg(short = 'a', long, alias = "pass", global = true, allow_hyphen_values = true)]
    password: Option<String>,
    /// The ACL user to log in as, or $STANDFAST_USER
    #[arg(long, global = true)]
    user: Option<String>,
    /// Has no effect, as there is no such warning
    #[arg(long, global = true, hide = true)]
    no_auth_warning: bool,
}

impl Access {
    pub(crate) fn session(&self) -> anyhow::Result<Session> {
        let password = self.password.clone().or_else(|| variable("STANDFAST_PASSWORD"));
        let password = password.or_else(|| variable("REDISCLI_AUTH"));
        let user = self.user.clone().or_else(|| variable("STANDFAST_USER"));
        Ok(Session::new(credentials(user, password)?))
    }
}

pub(crate) fn credentials(
    user: Option<String>,
    password: Option<String>,
) -> anyhow::Result<Option<Credentials>> {
    match (user, password) {
        (Some(user), None) => bail!("the user {user:?} needs a password"),
        (user, password) => {
            Ok(password.map(|password| Credentials { user, password: Secret::new(password) }))
        }
    }
}

/// An environment variable, unless it is empty.
pub(crate) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}
