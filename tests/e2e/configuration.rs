//! Configuration files, and the life of a daemon under an init system.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};

use crate::harness::{DEADLINE, Daemon, Ports, Product::Standfast, Server, signal, wait_for};

const DAEMONS: [Daemon; 3] = [Daemon::Node, Daemon::Sentinel, Daemon::Cluster];

/// Runs a daemon that is expected to exit by itself, and returns its status and its output.
fn run(daemon: Daemon, lines: &[&str], flags: &[&str]) -> (Option<i32>, String) {
    let mut server = Server::prepare(daemon, Standfast, lines);
    server.use_flags(flags);
    server.spawn();
    let status = server.wait_exit();
    assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 1, "it has left files");
    (status.code(), server.log())
}

/// Makes the file read-only, which the daemons respect even as root, and returns its text.
fn protect_config(server: &Server) -> String {
    fs::set_permissions(server.config(), Permissions::from_mode(0o444)).unwrap();
    fs::read_to_string(server.config()).unwrap()
}

/// A daemon that has left its parent. It is killed if the test fails.
struct Detached(u32);

impl Drop for Detached {
    fn drop(&mut self) {
        if std::thread::panicking() {
            signal(self.0, libc::SIGKILL);
        }
    }
}

#[test]
fn a_daemonized_server_keeps_its_pidfile_logfile_and_socket() {
    let lines =
        ["daemonize yes", "pidfile pid", "logfile log", "unixsocket socket", "unixsocketperm 760"];
    for daemon in DAEMONS {
        let mut server = Server::prepare(daemon, Standfast, &lines);
        let [pid, log, socket] = ["pid", "log", "socket"].map(|name| server.dir().join(name));
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        server.spawn();
        assert!(server.wait_exit().success());
        wait_for("the daemon", || read(&log).contains("ready to accept"));
        let detached = Detached(server.client().info("process_id").parse().unwrap());
        wait_for("the pidfile", || read(&pid).trim() == detached.0.to_string());

        assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o760);
        let (mut local, mut reply) = (UnixStream::connect(&socket).unwrap(), [0; 7]);
        local.write_all(b"PING\r\n").unwrap();
        local.read_exact(&mut reply).unwrap();
        assert_eq!(&reply, b"+PONG\r\n");

        fs::remove_file(&log).unwrap();
        signal(detached.0, libc::SIGTERM);
        wait_for("the pidfile and the socket to go", || !pid.exists() && !socket.exists());
        assert!(log.exists(), "a rotated log is opened again");
    }
}

#[test]
fn systemd_hears_of_readiness_and_of_the_shutdown() {
    for daemon in DAEMONS {
        let mut server = Server::prepare(
            daemon,
            Standfast,
            &["supervised auto", "daemonize yes", "pidfile pid"],
        );
        let systemd = UnixDatagram::bind(server.export_path("NOTIFY_SOCKET", "notify")).unwrap();
        systemd.set_read_timeout(Some(DEADLINE)).unwrap();
        let hear = || {
            let mut state = [0; 256];
            let len = systemd.recv(&mut state).unwrap();
            String::from_utf8_lossy(&state[..len]).into_owned()
        };
        server.spawn();
        assert!(hear().contains("READY=1\n"));
        assert_eq!(server.client().info("process_id"), server.process().id().to_string());
        assert!(server.terminate().success());
        assert_eq!(hear(), "STOPPING=1\n");
    }
}

#[test]
fn check_config_only_validates() {
    for daemon in DAEMONS {
        let (code, output) =
            run(daemon, &["hz 20", "logfile log", "pidfile pid"], &["--check-config"]);
        assert!(code == Some(0) && output.contains("no effect"), "{output}");
        let (code, output) = run(daemon, &["maxclinets 10"], &["--check-config"]);
        assert!(
            code == Some(1) && output.contains("line 4") && output.contains("`maxclients`"),
            "{output}"
        );
    }
}

#[test]
fn check_config_finds_the_mistakes_that_would_stop_the_start() {
    for daemon in DAEMONS {
        for (line, blamed) in [("rename-command NOPE x", "line 4"), ("user u +nope", "+nope")] {
            let (code, output) = run(daemon, &[line], &["--check-config"]);
            assert!(code == Some(1) && output.contains(blamed), "{output}");
        }
    }
    assert_eq!(run(Daemon::Cluster, &["user u +cluster|meet"], &["--check-config"]).0, Some(0));
    assert_eq!(run(Daemon::Sentinel, &["rename-command INFO ''"], &[]).0, Some(1));
}

#[test]
fn a_node_names_the_daemon_that_a_configuration_is_meant_for() {
    let (code, output) = run(Daemon::Node, &["cluster-enabled yes"], &[]);
    assert!(code == Some(1) && output.contains("standfast-cluster"), "{output}");
    let (code, output) = run(Daemon::Node, &[], &["--sentinel"]);
    assert!(code == Some(1) && output.contains("standfast-sentinel"), "{output}");
}

#[test]
fn a_yaml_file_is_read_and_rewritten() {
    let mut server = Server::prepare(Daemon::Node, Standfast, &[]);
    let text = format!("port: {}\nbind: [127.0.0.1]\n# Ours.\nmaxclients: 77\n", server.port());
    server.use_config("node.yaml", &text);
    server.start();
    server.client().ok("CONFIG SET maxclients 88");
    server.client().ok("CONFIG REWRITE");
    assert!(
        fs::read_to_string(server.config()).unwrap().starts_with(&text.replace("s: 77", "s: 88"))
    );
    server.restart();
    server.client().expect("CONFIG GET maxclients", "[maxclients, 88]");
}

#[test]
fn a_node_with_a_read_only_file_keeps_its_role() {
    let (mut server, master) = (Server::prepare(Daemon::Node, Standfast, &[]), Ports::reserve(1));
    let text = protect_config(&server);
    server.start();
    server.client().ok(&format!("REPLICAOF 127.0.0.1 {}", master.first()));
    server.client().ok("CONFIG REWRITE");
    server.restart();
    assert_eq!(server.client().info("master_port"), master.first().to_string());
    assert_eq!(fs::read_to_string(server.config()).unwrap(), text);
}

#[test]
fn a_sentinel_with_a_read_only_file_keeps_its_state() {
    let (mut server, master) =
        (Server::prepare(Daemon::Sentinel, Standfast, &[]), Ports::reserve(1));
    let text = protect_config(&server);
    server.start();
    server.client().ok(&format!("SENTINEL MONITOR main 127.0.0.1 {} 2", master.first()));
    let state = |server: &Server| {
        server.client().pipeline(["SENTINEL MYID", "SENTINEL GET-MASTER-ADDR-BY-NAME main"])
    };
    let before = state(&server);
    server.restart();
    assert_eq!(state(&server), before);
    assert_eq!(fs::read_to_string(server.config()).unwrap(), text);
}

#[test]
fn renamed_commands_work_and_their_writes_are_loaded_and_replicated() {
    let renames = [
        "appendonly yes",
        "rename-command SET put",
        "rename-command DEL ''",
        "rename-command SELECT ''",
        "rename-command MULTI ''",
        "rename-command XGROUP groups",
    ];
    let mut master = Server::node(Standfast, &renames);
    let replica = Server::node(Standfast, &[&renames[..], &[&master.replicaof()]].concat());
    replica.wait_for_info("master_link_status", "up");
    let mut client = master.client();
    client.expect_error("SET a 1", "ERR unknown command");
    client.expect_error("DEL a", "ERR unknown command");
    for line in [
        "PUT a 1",
        "PUT b 2 EX 1000",
        "PUT c 3",
        "EXPIRE c -1",
        r#"EVAL "redis.call('incr', 'n') redis.call('incr', 'n')" 0"#,
        "XADD s * f v",
        "GROUPS CREATE s g 0",
        "XREADGROUP GROUP g c STREAMS s >",
        "WAIT 1 0",
    ] {
        client.ok(line);
    }
    replica.client().expect("MGET a b c n", "[1, 2, nil, 2]");
    drop(replica);
    master.restart();
    master.client().expect("MGET a b c n", "[1, 2, nil, 2]");
}
