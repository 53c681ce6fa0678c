//! What a sentinel is told, and what it remembers. Both live in its configuration file.

mod directives;

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

pub use directives::DirectiveError;
use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};

/// Everything that the `sentinel ...` directives say.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub(crate) id: Option<Id>,
    pub(crate) current_epoch: Epoch,
    pub(crate) options: Options,
    pub(crate) groups: BTreeMap<String, GroupConfig>,
}

/// One master with its replicas, and the other sentinels that watch them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct GroupConfig {
    pub(crate) master: Address,
    pub(crate) policy: Policy,
    /// The epoch of the failover that made this node the master.
    pub(crate) config_epoch: Epoch,
    /// The last epoch in which this sentinel voted.
    pub(crate) leader_epoch: Epoch,
    pub(crate) replicas: Vec<Address>,
    pub(crate) peers: Vec<(Address, Id)>,
}

impl GroupConfig {
    pub(crate) fn new(master: Address, quorum: usize) -> Self {
        Self {
            master,
            policy: Policy::new(quorum),
            config_epoch: Epoch(0),
            leader_epoch: Epoch(0),
            replicas: Vec::new(),
            peers: Vec::new(),
        }
    }
}

/// Why an option was not set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejected {
    UnknownName,
    InvalidValue,
}

/// The options that hold for all groups. Empty text and port 0 mean "not set".
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub(crate) resolve_hostnames: bool,
    pub(crate) announce_hostnames: bool,
    pub(crate) announce_ip: String,
    pub(crate) announce_port: u16,
    pub(crate) credentials: Credentials,
    pub(crate) allow_scripts_reconfig: bool,
    /// An ordinary setting, which `SENTINEL CONFIG` reaches too. It has no `sentinel` directive.
    pub(crate) loglevel: String,
}

impl Options {
    /// Sets one of the options that can change at run time.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<(), Rejected> {
        match name {
            "resolve-hostnames" => self.resolve_hostnames = boolean(value)?,
            "announce-hostnames" => self.announce_hostnames = boolean(value)?,
            "announce-ip" if !value.is_empty() && !is_host(value) => {
                return Err(Rejected::InvalidValue);
            }
            "announce-ip" => self.announce_ip = value.to_owned(),
            "announce-port" => self.announce_port = number(value)?,
            "loglevel" => {
                let levels = ["debug", "verbose", "notice", "warning", "nothing"];
                let level = levels.into_iter().find(|level| level.eq_ignore_ascii_case(value));
                self.loglevel = level.ok_or(Rejected::InvalidValue)?.to_owned();
            }
            "sentinel-user" => self.credentials.user = value.to_owned(),
            "sentinel-pass" => self.credentials.password = value.to_owned(),
            _ => return Err(Rejected::UnknownName),
        }
        Ok(())
    }

    /// Each option that [`Options::set`] takes, with its value.
    pub(crate) fn values(&self) -> [(&'static str, String); 7] {
        [
            ("resolve-hostnames", yes_or_no(self.resolve_hostnames)),
            ("announce-hostnames", yes_or_no(self.announce_hostnames)),
            ("announce-ip", self.announce_ip.clone()),
            ("announce-port", self.announce_port.to_string()),
            ("sentinel-user", self.credentials.user.clone()),
            ("sentinel-pass", self.credentials.password.clone()),
            ("loglevel", self.loglevel.clone()),
        ]
    }

    /// Whether this sentinel may dial `address`.
    pub(crate) fn admits(&self, address: &Address) -> bool {
        let named = self.resolve_hostnames && is_host(&address.host);
        address.port != 0 && (named || is_ip(&address.host))
    }
}

/// What to send in `AUTH`. Without a password, nothing is sent.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Credentials {
    pub(crate) user: String,
    pub(crate) password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}

/// The options of one group. Empty text means "not set".
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Policy {
    pub(crate) quorum: usize,
    pub(crate) down_after: Duration,
    pub(crate) failover_timeout: Duration,
    pub(crate) parallel_syncs: usize,
    /// How long a restarted master may load its data; zero for no limit.
    pub(crate) reboot_down_after: Duration,
    pub(crate) credentials: Credentials,
    pub(crate) notification_script: String,
    pub(crate) reconfig_script: String,
    /// The nodes' own names for commands, by the usual name in capitals.
    pub(crate) renamed: BTreeMap<String, String>,
}

impl Policy {
    pub(crate) fn new(quorum: usize) -> Self {
        Self {
            quorum,
            down_after: Duration::from_secs(30),
            failover_timeout: Duration::from_secs(180),
            parallel_syncs: 1,
            reboot_down_after: Duration::ZERO,
            credentials: Credentials::default(),
            notification_script: String::new(),
            reconfig_script: String::new(),
            renamed: BTreeMap::new(),
        }
    }

    /// Whether the value of this option is the path of a script.
    pub(crate) fn names_script(option: &str) -> bool {
        matches!(option, "notification-script" | "client-reconfig-script")
    }

    pub(crate) fn set(&mut self, name: &str, values: &[&str]) -> Result<(), Rejected> {
        match (name, values) {
            ("quorum", [n]) => self.quorum = positive(n)? as usize,
            ("parallel-syncs", [n]) => self.parallel_syncs = positive(n)? as usize,
            ("down-after-milliseconds", [n]) => self.down_after = millis(positive(n)?),
            ("failover-timeout", [n]) => self.failover_timeout = millis(positive(n)?),
            ("master-reboot-down-after-period" | "primary-reboot-down-after-period", [n]) => {
                self.reboot_down_after = millis(number(n)?)
            }
            ("auth-user", &[user]) => self.credentials.user = user.to_owned(),
            ("auth-pass", &[password]) => self.credentials.password = password.to_owned(),
            ("notification-script", &[path]) => self.notification_script = path.to_owned(),
            ("client-reconfig-script", &[path]) => self.reconfig_script = path.to_owned(),
            ("rename-command", [old, new]) if old.eq_ignore_ascii_case(new) => {
                self.renamed.remove(&old.to_ascii_uppercase());
            }
            ("rename-command", &[old, new]) => {
                self.renamed.insert(old.to_ascii_uppercase(), new.to_owned());
            }
            _ => return Err(Rejected::UnknownName),
        }
        Ok(())
    }

    /// The options that have a directive of their own with one value.
    fn values(&self) -> [(&'static str, String); 8] {
        [
            ("down-after-milliseconds", self.down_after.as_millis().to_string()),
            ("failover-timeout", self.failover_timeout.as_millis().to_string()),
            ("parallel-syncs", self.parallel_syncs.to_string()),
            ("master-reboot-down-after-period", self.reboot_down_after.as_millis().to_string()),
            ("auth-user", self.credentials.user.clone()),
            ("auth-pass", self.credentials.password.clone()),
            ("notification-script", self.notification_script.clone()),
            ("client-reconfig-script", self.reconfig_script.clone()),
        ]
    }
}

pub(crate) fn is_ip(host: &str) -> bool {
    host.parse::<IpAddr>().is_ok()
}

fn is_host(host: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:%".contains(c);
    (1..=255).contains(&host.len()) && host.chars().all(allowed)
}

/// Hellos are split at commas and events at spaces, so a group's name can hold neither.
pub(crate) fn is_group_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(|c: char| c == ',' || c.is_whitespace() || c.is_control())
}

fn boolean(text: &str) -> Result<bool, Rejected> {
    match text.to_ascii_lowercase().as_str() {
        "yes" => Ok(true),
        "no" => Ok(false),
        _ => Err(Rejected::InvalidValue),
    }
}

fn yes_or_no(value: bool) -> String {
    if value { "yes" } else { "no" }.to_owned()
}

fn number<T: std::str::FromStr>(text: &str) -> Result<T, Rejected> {
    text.parse().map_err(|_| Rejected::InvalidValue)
}

fn positive(text: &str) -> Result<u64, Rejected> {
    number::<std::num::NonZeroU64>(text).map(u64::from)
}

/// Anything beyond a century is as good as never, and must not overflow an `Instant`.
fn millis(count: u64) -> Duration {
    Duration::from_millis(count).min(Duration::from_secs(100 * 365 * 24 * 3600))
}
