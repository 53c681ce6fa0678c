//! Reads and writes the `sentinel ...` directives, in the format that Redis uses.

use standfast_core::address::Address;
use standfast_core::id::Id;

use super::{
    Config, GroupConfig, Options, Policy, Rejected, boolean, is_group_name, is_host, number,
    positive, yes_or_no,
};

/// A directive that cannot be followed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct DirectiveError {
    /// Its position among the directives that were given.
    pub index: usize,
    /// What is wrong with it.
    pub cause: String,
}

impl Config {
    /// Reads directives, each given as its words after `sentinel`. Their order does not matter.
    pub fn from_directives(
        directives: &[Vec<String>],
        is_executable: fn(&str) -> bool,
    ) -> Result<Self, DirectiveError> {
        let mut config = Self::default();
        let mut ordered: Vec<_> = directives.iter().enumerate().collect();
        ordered.sort_by_key(|(_, words)| {
            match words.first().map(|w| w.to_lowercase()).as_deref() {
                Some("resolve-hostnames") => 0,
                Some("monitor") => 1,
                _ => 2,
            }
        });
        for (index, words) in ordered {
            let mut words = words.iter().map(String::as_str);
            let name = words.next().unwrap_or_default().to_ascii_lowercase();
            config
                .follow(&name, &words.collect::<Vec<_>>(), is_executable)
                .map_err(|cause| DirectiveError { index, cause })?;
        }
        Ok(config)
    }

    fn follow(
        &mut self,
        name: &str,
        values: &[&str],
        is_executable: fn(&str) -> bool,
    ) -> Result<(), String> {
        let outcome = match (name, values) {
            ("monitor", &[group, host, port, quorum]) => {
                return self.monitor(group, host, port, quorum);
            }
            ("monitor", _) => return Err("write: sentinel monitor NAME HOST PORT QUORUM".into()),
            (_, &[value]) => self.set(name, value),
            (_, &[_, path])
                if Policy::names_script(name) && !path.is_empty() && !is_executable(path) =>
            {
                return Err(format!("the script {path:?} does not exist or is not executable"));
            }
            (_, [group, values @ ..]) => match self.groups.get_mut(*group) {
                Some(group) => group.set(name, values),
                None => return Err(format!("no 'sentinel monitor' names the master {group:?}")),
            },
            (_, []) => Err(Rejected::UnknownName),
        };
        outcome.map_err(|rejected| match rejected {
            Rejected::UnknownName => {
                format!("'sentinel {name}' is unknown, or has the wrong number of arguments")
            }
            Rejected::InvalidValue => format!("'sentinel {name}' cannot take this value"),
        })
    }

    fn monitor(&mut self, name: &str, host: &str, port: &str, quorum: &str) -> Result<(), String> {
        let quorum = positive(quorum).map_err(|_| "the quorum must be 1 or greater")?;
        let port = port.parse().ok().filter(|&port| port != 0);
        let master = Address::new(host, port.ok_or("the port must be from 1 to 65535")?);
        if !is_group_name(name) {
            return Err("a master's name cannot be empty, or hold spaces or commas".into());
        }
        if !self.options.admits(&master) {
            return Err(format!(
                "{host:?} is not an IP address; host names need 'sentinel resolve-hostnames yes'"
            ));
        }
        match self.groups.insert(name.to_owned(), GroupConfig::new(master, quorum as usize)) {
            Some(_) => Err(format!("the master {name:?} is monitored twice")),
            None => Ok(()),
        }
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), Rejected> {
        match name {
            "myid" => self.id = Some(id(value)?),
            "current-epoch" => self.current_epoch = number(value)?,
            "deny-scripts-reconfig" => self.options.allow_scripts_reconfig = !boolean(value)?,
            "loglevel" => return Err(Rejected::UnknownName),
            _ => self.options.set(name, value)?,
        }
        Ok(())
    }

    /// The directives that [`Config::from_directives`] reads back. Defaults are left out.
    pub fn to_directives(&self) -> Vec<Vec<String>> {
        let mut lines = Vec::new();
        let mut line = |words: &[&str]| lines.push(words.iter().map(|&w| w.to_owned()).collect());
        if let Some(id) = self.id {
            line(&["myid", id.as_str()]);
        }
        line(&["current-epoch", &self.current_epoch.to_string()]);
        if self.options.allow_scripts_reconfig {
            line(&["deny-scripts-reconfig", &yes_or_no(false)]);
        }
        let defaults = Options { loglevel: self.options.loglevel.clone(), ..Options::default() };
        for (option, value) in changed(self.options.values(), defaults.values()) {
            line(&[option, &value]);
        }
        for (name, group) in &self.groups {
            let GroupConfig { master, policy, .. } = group;
            let (port, quorum) = (master.port.to_string(), policy.quorum.to_string());
            line(&["monitor", name, &master.host, &port, &quorum]);
            for (option, value) in changed(policy.values(), Policy::new(0).values()) {
                line(&[option, name, &value]);
            }
            for (old, new) in &policy.renamed {
                line(&["rename-command", name, old, new]);
            }
            line(&["config-epoch", name, &group.config_epoch.to_string()]);
            line(&["leader-epoch", name, &group.leader_epoch.to_string()]);
            for replica in &group.replicas {
                line(&["known-replica", name, &replica.host, &replica.port.to_string()]);
            }
            for (peer, id) in &group.peers {
                line(&["known-sentinel", name, &peer.host, &peer.port.to_string(), id.as_str()]);
            }
        }
        lines
    }
}

impl GroupConfig {
    fn set(&mut self, name: &str, values: &[&str]) -> Result<(), Rejected> {
        match (name, values) {
            ("config-epoch", [epoch]) => self.config_epoch = number(epoch)?,
            ("leader-epoch", [epoch]) => self.leader_epoch = number(epoch)?,
            ("known-replica" | "known-slave", [host, port]) => {
                self.replicas.push(address(host, port)?);
            }
            // Redis leaves these behind for sentinels that it can no longer reach or tell apart.
            ("known-sentinel", [_, _] | [_, "0", _]) => {}
            ("known-sentinel", [host, port, peer]) => {
                self.peers.push((address(host, port)?, id(peer)?));
            }
            _ => self.policy.set(name, values)?,
        }
        Ok(())
    }
}

fn changed<T: PartialEq, const N: usize>(now: [T; N], defaults: [T; N]) -> impl Iterator<Item = T> {
    now.into_iter().zip(defaults).filter(|(now, default)| now != default).map(|(now, _)| now)
}

fn address(host: &str, port: &str) -> Result<Address, Rejected> {
    is_host(host).then_some(Address::new(host, number(port)?)).ok_or(Rejected::InvalidValue)
}

fn id(text: &str) -> Result<Id, Rejected> {
    Id::parse(text.as_bytes()).ok_or(Rejected::InvalidValue)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Config, DirectiveError> {
        let words = |line: &str| line.split_whitespace().map(str::to_owned).collect();
        Config::from_directives(&Vec::from_iter(text.lines().map(words)), |path| path == "/ok")
    }

    #[test]
    fn every_directive_survives_a_rewrite() {
        let (me, peer) = ("a".repeat(40), "b".repeat(40));
        let text = format!(
            "myid {me}\ncurrent-epoch 7\ndeny-scripts-reconfig no\nresolve-hostnames yes\n\
             announce-hostnames yes\nannounce-ip me\nannounce-port 1\nsentinel-user u\n\
             sentinel-pass p\nmonitor m db 6379 2\ndown-after-milliseconds m 5\n\
             failover-timeout m 6\nparallel-syncs m 3\nmaster-reboot-down-after-period m 4\n\
             auth-user m v\nauth-pass m q\nnotification-script m /ok\n\
             client-reconfig-script m /ok\nrename-command m CONFIG c\nconfig-epoch m 5\n\
             leader-epoch m 6\nknown-replica m ::1 6380\nknown-sentinel m s 26379 {peer}"
        );
        let written = read(&text).unwrap().to_directives();
        assert_eq!(Vec::from_iter(written.iter().map(|words| words.join(" "))).join("\n"), text);
    }

    #[test]
    fn order_and_letter_case_do_not_matter() {
        let config = read("Parallel-Syncs m 3\nMONITOR m db 1 1\nresolve-hostnames YES").unwrap();
        assert_eq!(config.groups["m"].policy.parallel_syncs, 3);
    }

    #[test]
    fn a_bad_directive_is_named_with_its_cause() {
        for (line, cause) in [
            ("monitor n db 1 1", "resolve-hostnames"),
            ("monitor m ::1 1 1", "twice"),
            ("monitor n ::1 0 1", "port"),
            ("monitor n ::1 1 0", "quorum"),
            ("monitor a,b ::1 1 1", "commas"),
            ("auth-pass other secret", "\"other\""),
            ("down-after-milliseconds m -1", "value"),
            ("notification-script m /missing", "executable"),
            ("nonsense m 1", "unknown"),
        ] {
            let error = read(&format!("monitor m ::1 1 1\n{line}")).unwrap_err();
            assert!(error.index == 1 && error.cause.contains(cause), "{line}: {error:?}");
        }
    }
}
