//! Whole deployments with TLS and a user of its own on every link.

use std::process::Command;

use standfast_core::address::Address;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::pki::{Pki, block_on};
use crate::harness::Product::{self, Redis7, Standfast};
use crate::harness::{Client, Daemon, Ports, Server, wait_for};

/// A user with the rules that the manual gives it.
fn documented(user: &str, product: Product) -> String {
    let start = format!("user {user} on >");
    let mut lines = include_str!("../../../docs/reference/security.md").lines();
    let line = lines.find(|line| line.starts_with(&start)).unwrap().replace("PASSWORD", "pw");
    if product == Standfast {
        line
    } else {
        line.replace(" +standfast", "").replace(" +cluster|importslots", "")
    }
}

fn start(pki: &Pki, daemon: Daemon, product: Product, more: &[&str]) -> Server {
    let users: &[_] =
        if daemon == Daemon::Sentinel { &["peer"] } else { &["replica", "sentinel", "tool"] };
    let users: Vec<_> = users.iter().map(|user| documented(user, product)).collect();
    let mut lines = vec!["user default off", "user admin on >pw ~* &* +@all"];
    if daemon != Daemon::Sentinel {
        lines.extend(["masteruser replica", "masterauth pw"]);
    }
    lines.extend(users.iter().map(String::as_str).chain(more.iter().copied()));
    pki.start(daemon, product, &lines)
}

fn tool(pki: &Pki, arguments: &str) -> Result<String, String> {
    let mut tool = Command::new(env!("CARGO_BIN_EXE_standfast"));
    tool.args(arguments.split(' ')).args(["--user", "tool", "-a", "pw"]).args(pki.flags());
    let output = tool.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

fn fail_over_under_sentinels([first, second]: [Product; 2]) {
    let pki = Pki::new();
    let mut master = start(&pki, Daemon::Node, first, &[]);
    assert_eq!(pki.call(&master, "SETRANGE before 3000000 x"), ":3000001");
    let replica = start(&pki, Daemon::Node, second, &[&master.replicaof()]);
    pki.wait_until(&replica, "STRLEN before", ":3000001");
    pki.call(&master, "SET after 1");
    pki.wait_until(&replica, "EXISTS after", ":1");
    let lines = [
        &format!("sentinel monitor m 127.0.0.1 {} 2", master.port()),
        "sentinel down-after-milliseconds m 3000\nsentinel failover-timeout m 6000",
        "sentinel auth-user m sentinel\nsentinel auth-pass m pw",
        "sentinel sentinel-user peer\nsentinel sentinel-pass pw",
    ];
    let sentinels =
        [first, second, second].map(|product| start(&pki, Daemon::Sentinel, product, &lines));
    for sentinel in &sentinels {
        pki.wait_until(sentinel, "INFO sentinel", "slaves=1,sentinels=3");
    }
    master.kill();
    for sentinel in &sentinels {
        pki.wait_until(sentinel, "SENTINEL GET-MASTER-ADDR-BY-NAME m", &replica.port().to_string());
    }
    assert_eq!(pki.call(&replica, "INCR after"), ":2");
    assert_eq!(pki.call(&replica, "ACL LOG"), "[]");
    assert_eq!(pki.call(&sentinels[1], "ACL LOG"), "[]");
}

fn fail_over_in_a_cluster([first, second]: [Product; 2]) {
    let pki = Pki::new();
    let node = |product| start(&pki, Daemon::Cluster, product, &["cluster-node-timeout 3000"]);
    let ([a, mut b, c], replica) = ([first, second, first].map(node), node(second));
    tool(&pki, &format!("cluster create --yes {} {} {}", a.address(), b.address(), c.address()))
        .unwrap();
    // This key is in slot 0, which is the first that its master gives away.
    pki.wait_until(&a, "SET {06S} 1", "OK");
    pki.wait_until(&b, "GET {06S}", &format!("MOVED 0 {}", a.address()));

    let [id_a, id_b] = [&a, &b].map(|node| pki.call(node, "CLUSTER MYID"));
    let joining = format!("{} {} --replica --master-id {id_b}", replica.address(), a.address());
    tool(&pki, &format!("cluster add-node --yes {joining}")).unwrap();
    tool(
        &pki,
        &format!("cluster reshard --yes {} --from {id_a} --to {id_b} --slots 1", a.address()),
    )
    .unwrap();
    assert_eq!(pki.call(&b, "GET {06S}"), "1");
    pki.wait_until(&replica, "INFO keyspace", "keys=1");
    tool(&pki, &format!("cluster check {}", a.address())).unwrap();
    assert_eq!(pki.call(&b, "ACL LOG"), "[]");

    b.kill();
    pki.wait_until(&replica, "INCR {06S}", ":2");
    pki.wait_until(&a, "GET {06S}", &replica.address());
}

#[test]
fn a_group_fails_over_with_tls_and_users_on_every_link() {
    fail_over_under_sentinels([Standfast; 2]);
}

#[test]
fn the_documented_users_are_enough_for_synchronous_replication() {
    let (pki, peer) = (Pki::new(), "sync-replication yes\nsentinel-user peer\nsentinel-pass pw");
    let master = start(&pki, Daemon::Node, Standfast, &[peer]);
    let _replica = start(&pki, Daemon::Node, Standfast, &[peer, &master.replicaof()]);
    let lines = [
        &format!("sentinel monitor m 127.0.0.1 {} 2", master.port()),
        "sentinel auth-user m sentinel\nsentinel auth-pass m pw",
        "sentinel sentinel-user peer\nsentinel sentinel-pass pw",
    ];
    let sentinels = [(); 3].map(|()| start(&pki, Daemon::Sentinel, Standfast, &lines));
    pki.wait_until(&master, "SET a 1", "OK");
    for server in sentinels.iter().chain([&master]) {
        assert_eq!(pki.call(server, "ACL LOG"), "[]");
    }
}

#[test]
fn a_cluster_fails_over_with_tls_and_users_on_every_link() {
    fail_over_in_a_cluster([Standfast; 2]);
}

#[test]
#[ignore = "needs Redis 7, built with TLS"]
fn a_group_that_is_partly_redis_fails_over() {
    fail_over_under_sentinels([Standfast, Redis7]);
    fail_over_under_sentinels([Redis7, Standfast]);
}

#[test]
#[ignore = "needs Redis 7, built with TLS"]
fn a_cluster_that_is_partly_redis_fails_over() {
    fail_over_in_a_cluster([Standfast, Redis7]);
    fail_over_in_a_cluster([Redis7, Standfast]);
}

#[test]
#[ignore = "needs redis-cli, built with TLS"]
fn redis_cli_is_served() {
    let pki = Pki::new();
    let server = start(&pki, Daemon::Node, Standfast, &[]);
    let mut cli = Command::new("redis-cli");
    cli.args(pki.flags()).args([
        "-p",
        &server.port().to_string(),
        "--user",
        "admin",
        "--pass",
        "pw",
    ]);
    assert_eq!(cli.arg("ping").output().unwrap().stdout, b"PONG\n");
}

#[test]
fn each_client_of_a_cluster_is_given_the_port_of_its_own_kind() {
    let (pki, plain) = (Pki::new(), Ports::reserve(1));
    let server = start(&pki, Daemon::Cluster, Standfast, &[&format!("port {}", plain.first())]);
    let mut client = Client::connect(plain.first()).unwrap();
    client.ok("AUTH admin pw");
    let bus = server.port() + 10_000;
    assert!(client.text("CLUSTER NODES").contains(&format!(":{}@{bus}", plain.first())));
    assert!(pki.call(&server, "CLUSTER NODES").contains(&format!(":{}@{bus}", server.port())));
    let both = format!("port, :{}, tls-port, :{}", plain.first(), server.port());
    assert!(pki.call(&server, "CLUSTER SHARDS").contains(&both));
}

#[test]
fn strangers_are_kept_out_and_hold_nobody_up() {
    let pki = Pki::new();
    let server = start(&pki, Daemon::Node, Standfast, &[]);
    let _silent = [(); 20].map(|()| server.client());
    assert!(server.try_call("PING").is_none());
    let status = format!("status {}", server.address());
    assert!(tool(&Pki::new(), &status).is_err());
    assert!(tool(&Pki::new(), &format!("{status} --insecure")).is_err());
    tool(&pki, &status).unwrap();
    pki.call(&server, "CONFIG SET tls-auth-clients no");
    assert!(tool(&Pki::new(), &status).is_err());
    tool(&Pki::new(), &format!("{status} --insecure")).unwrap();
}

#[test]
fn http_is_served_over_tls() {
    let pki = Pki::new();
    let server = start(&pki, Daemon::Node, Standfast, &["http-tls yes", "http-token t"]);
    let get = async |path: &str| {
        let mut stream =
            pki.dialer().dial(&Address::new("127.0.0.1", server.port() + 1000)).await?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await.map(|_| response)
    };
    wait_for("HTTPS", || block_on(get("/healthz")).is_ok_and(|text| text.ends_with("ok\n")));
    assert!(block_on(get("/metrics")).unwrap().contains("401 Unauthorized"));
}
