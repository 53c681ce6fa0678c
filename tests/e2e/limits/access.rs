//! What is kept out whatever its size: other machines, browsers, and users without the rights.

use std::net::Ipv4Addr;
use std::process::Command;

use super::*;
use crate::harness::{Frame, Names, show};

#[test]
fn http_on_the_data_port_closes_the_connection_before_its_body_runs() {
    withstands(&ALL, &[], |server| {
        for method in ["POST", "GET", "PUT"] {
            let mut browser = server.client();
            browser.send_raw(format!("{method} / HTTP/1.1\r\nHost: x\r\n\r\nACL SETUSER in\r\n"));
            assert!(!last_words(&mut browser).contains("+OK"));
        }
        server.client().expect("ACL USERS", "[default]");
        assert_eq!(server.log().matches("sent HTTP to the data port").count(), 1);
    });
}

#[test]
fn oversized_and_unfinished_http_requests_keep_no_probe_out() {
    withstands(&ALL, &[], |server| {
        let begin = |start: &str| {
            let mut client = Client::connect(server.port() + 1000).unwrap();
            client.send_raw(start);
            client
        };
        let mut slow: Vec<_> = (0..40).map(|_| begin("GET /healthz HTTP/1.1\r\n")).collect();
        assert_eq!(server.http_get("/healthz").status, 200);
        assert_eq!(last_words(&mut slow[0]), "");
        let body = "POST /v1/status HTTP/1.1\r\nContent-Length: 4000000000\r\n\r\n";
        for start in ["GET /", "GET /healthz HTTP/1.1\r\nName: ", body] {
            flood_until_closed(&mut begin(start), &[b'x'; 4096]);
        }
    });
}

#[test]
fn a_client_cannot_choose_where_files_are_written() {
    withstands(&DATA, &[], |server| {
        for change in ["dir .", "dbfilename other.rdb"] {
            let refusal = show(&server.client().call(&format!("CONFIG SET {change}")));
            assert!(refusal.ends_with("can't set protected config"), "{refusal}");
        }
        let fixed = ["logfile", "pidfile", "aclfile", "appendfilename", "appenddirname"];
        for name in fixed.into_iter().chain(["cluster-config-file", "enable-protected-configs"]) {
            let refusal = show(&server.client().call(&format!("CONFIG SET {name} yes")));
            assert!(refusal.ends_with("can't set immutable config"), "{refusal}");
        }
    });
    start(Daemon::Node, &["enable-protected-configs local"]).client().ok("CONFIG SET dir .");
}

#[test]
fn a_client_cannot_choose_what_a_sentinel_runs() {
    withstands(&[Daemon::Sentinel], &[], |server| {
        let mut client = server.client();
        client.ok(&format!("SENTINEL MONITOR m 127.0.0.1 {} 1", server.port()));
        client.expect_error("SENTINEL CONFIG SET deny-scripts-reconfig no", "ERR");
        for option in ["notification-script", "CLIENT-RECONFIG-SCRIPT"] {
            let set = format!("SENTINEL SET m quorum 1 {option} /bin/true");
            client.expect_error(&set, "ERR Reconfiguration of scripts path is denied");
        }
    });
}

#[test]
fn commands_between_our_own_processes_need_the_rights_of_replicaof() {
    let users = ["user a on >pw ~* &* +@all -@admin", "user d on >pw ~* &* +@all -@dangerous"];
    let field = |info: &Frame, index: usize| info.as_array().unwrap()[index].clone();
    let described = |server: &Server, name| {
        server.client().ok(&format!("COMMAND INFO {name}")).as_array().unwrap()[0].clone()
    };
    let rights = field(&described(&start(Daemon::Node, &[]), "replicaof"), 6);
    for daemon in ALL {
        let server = start(daemon, &users);
        let mut ours = field(&described(&server, "standfast"), 9).as_array().unwrap().to_vec();
        ours.retain(|info| show(&field(info, 0)) != "standfast|help");
        ours.extend((daemon == Daemon::Cluster).then(|| described(&server, "cluster|importslots")));
        assert!(!ours.is_empty());
        for info in ours {
            let (name, arity) = (show(&field(&info, 0)), field(&info, 1).as_integer().unwrap());
            assert_eq!(field(&info, 6), rights, "{name}");
            let line = name.replace('|', " ") + &" 1".repeat(arity.unsigned_abs() as usize - 2);
            for user in ["a", "d"] {
                let mut client = server.client();
                client.ok(&format!("AUTH {user} pw"));
                client.expect_error(&line, "NOPERM");
            }
        }
    }
}

#[test]
#[ignore = "needs root, for a network namespace"]
fn protected_mode_keeps_other_machines_out_until_there_is_a_password() {
    // Not loopback, although in this namespace it leads to no other machine.
    const OUTSIDE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
    Names::isolated(|_| {
        let added = Command::new("ip").args(["addr", "add", "192.0.2.1/32", "dev", "lo"]).status();
        assert!(added.unwrap().success());
        withstands(&ALL, &["bind 127.0.0.1 192.0.2.1", "protected-mode yes"], |server| {
            let visit = |offset, bytes: &str| {
                let mut outsider = Client::connect_at(OUTSIDE, server.port() + offset).unwrap();
                outsider.send_raw(bytes);
                last_words(&mut outsider)
            };
            let (commands, probe) = ("AUTH pw\nPING\nQUIT\n", "GET /healthz HTTP/1.0\r\n\r\n");
            assert!(visit(0, commands).starts_with("-DENIED"));
            assert!(visit(1000, probe).starts_with("HTTP/1.0 403"));
            server.client().ok("ACL SETUSER default >pw");
            assert_eq!(visit(0, commands), "+OK\r\n+PONG\r\n+OK\r\n");
            assert!(visit(1000, probe).starts_with("HTTP/1.0 200"));
        });
    });
}
