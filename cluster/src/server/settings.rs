//! Turns the daemon's settings into those of the bus.

use standfast_bus::{Endpoint, Host, PORT_OFFSET, is_hostname};
use standfast_core::settings::{self, Config, Origin, Settings, Veto};

pub(super) fn check_at_start(config: &Config) -> Result<(), settings::Error> {
    let origin = config.file().map_or(Origin::Flags, |file| Origin::File(file.into()));
    let refusal = |veto: Veto| origin.error(format_args!("{}: {}", veto.setting, veto.reason));
    if config.load().replicaof.is_some() {
        return Err(
            origin.error("replicaof: a cluster node is given its master by CLUSTER REPLICATE")
        );
    }
    for_bus(&config.load()).map(drop).map_err(refusal)
}

/// Orders a plain and a TLS port: first the one that matches `tls-cluster`, then the other.
fn bus_first(settings: &Settings, plain: u16, tls: u16) -> (u16, u16) {
    if settings.tls_cluster { (tls, plain) } else { (plain, tls) }
}

/// The port on which the bus listens.
pub(super) fn bus_port(settings: &Settings) -> Result<u16, Veto> {
    let refuse = |reason: &str| Veto { setting: "port", reason: reason.to_owned() };
    match (bus_first(settings, settings.port, settings.tls_port).0, settings.cluster_port) {
        (0, _) if settings.tls_cluster => Err(refuse("with tls-cluster, a node needs a tls-port")),
        (0, _) => Err(refuse("a cluster node needs a TCP port")),
        (port, 0) => port.checked_add(PORT_OFFSET).ok_or_else(|| {
            refuse("the cluster bus listens 10000 higher, so stay below 55536 or set cluster-port")
        }),
        (_, port) => Ok(port),
    }
}

pub(super) fn for_bus(settings: &Settings) -> Result<standfast_bus::Settings, Veto> {
    let text = |setting: &Option<String>| setting.clone().unwrap_or_default();
    let or = |announced: u16, actual: u16| if announced == 0 { actual } else { announced };
    let host = Host::new(text(&settings.cluster_announce_ip).as_bytes()).ok_or_else(|| Veto {
        setting: "cluster-announce-ip",
        reason: "the bus has room for 45 characters; use cluster-announce-hostname".to_owned(),
    })?;
    let hostname = text(&settings.cluster_announce_hostname);
    if !is_hostname(&hostname) {
        return Err(Veto {
            setting: "cluster-announce-hostname",
            reason: "Hostnames may only contain alphanumeric characters, hyphens or dots".into(),
        });
    }
    let (port, other_port) = bus_first(
        settings,
        or(settings.cluster_announce_port, settings.port),
        or(settings.cluster_announce_tls_port, settings.tls_port),
    );
    Ok(standfast_bus::Settings {
        announced: Endpoint {
            host,
            port,
            bus_port: or(settings.cluster_announce_bus_port, bus_port(settings)?),
            other_port,
        },
        hostname,
        nodename: text(&settings.cluster_announce_human_nodename),
        node_timeout: settings.cluster_node_timeout,
        failover_on_crash: settings.failover_on_crash,
        require_full_coverage: settings.cluster_require_full_coverage,
        replica_validity_factor: settings.cluster_replica_validity_factor,
        replica_ping_period: settings.repl_ping_replica_period,
        replica_no_failover: settings.cluster_replica_no_failover,
        allow_replica_migration: settings.cluster_allow_replica_migration,
        // A synchronous master with fewer replicas than it needs refuses writes.
        migration_barrier: match settings.sync_replication {
            true => settings.cluster_migration_barrier.max(settings.min_sync_replicas),
            false => settings.cluster_migration_barrier,
        },
        sync_replication: settings.sync_replication,
    })
}
