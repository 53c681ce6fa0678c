//! How the tool logs in to servers.

use std::env;
use std::path::PathBuf;

use anyhow::bail;
use clap::Args;
use standfast_cluster::admin::Session;
use standfast_core::link::{Credentials, Dialer};
use standfast_core::settings::Secret;
use standfast_core::tls::Connector;

#[derive(Args)]
#[command(next_help_heading = "Access")]
pub(crate) struct Access {
    /// The servers' password. Other users can see it here, so prefer $STANDFAST_PASSWORD
    #[arg(short = 'a', long, alias = "pass", global = true, allow_hyphen_values = true)]
    password: Option<String>,
    /// The ACL user to log in as, or $STANDFAST_USER
    #[arg(long, global = true)]
    user: Option<String>,
    /// Connect over TLS
    #[arg(long, global = true)]
    tls: bool,
    /// The authorities that vouch for the servers. Their host names are not checked
    #[arg(long, global = true, value_name = "FILE", requires = "tls")]
    cacert: Option<PathBuf>,
    /// The certificate to show to the servers
    #[arg(long, global = true, value_name = "FILE", requires = "tls", requires = "key")]
    cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, global = true, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Believe any server's certificate
    #[arg(long, global = true, requires = "tls")]
    insecure: bool,
    /// Has no effect, as there is no such warning
    #[arg(long, global = true, hide = true)]
    no_auth_warning: bool,
}

impl Access {
    pub(crate) fn session(&self) -> anyhow::Result<Session> {
        let password = self.password.clone().or_else(|| variable("STANDFAST_PASSWORD"));
        let password = password.or_else(|| variable("REDISCLI_AUTH"));
        let user = self.user.clone().or_else(|| variable("STANDFAST_USER"));
        let dialer = Dialer { source: None, tls: self.tls.then(|| self.connector()).transpose()? };
        Ok(Session::new(credentials(user, password)?).with_dialer(dialer))
    }

    fn connector(&self) -> anyhow::Result<Connector> {
        // Host names are not checked, so the system's authorities would vouch for anyone at all.
        if self.cacert.is_none() && !self.insecure {
            bail!("--tls needs --cacert, or --insecure to believe any server");
        }
        let trusted = self.cacert.as_deref().filter(|_| !self.insecure);
        Ok(Connector::new(trusted, self.cert.as_deref().zip(self.key.as_deref()))?)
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
