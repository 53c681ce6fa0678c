use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Mutex;

use standfast_core::settings::{BindAddress, Daemon, Secret};

use super::*;
use crate::topology::{Role, Topology};
use crate::{Events, Samples, Value, json};

#[derive(Default)]
struct Loading {
    keys: Mutex<u64>,
}

impl StatusSource for Loading {
    fn readiness(&self) -> Result<(), String> {
        Err("loading".into())
    }

    fn role(&self) -> Role {
        Role::Master
    }

    fn status(&self) -> Value {
        json!({})
    }

    fn topology(&self) -> Topology {
        Topology::default()
    }

    fn events(&self) -> Events {
        Events::default()
    }

    fn metrics(&self, samples: &mut Samples) {
        samples.gauge("keys", "Keys.").set(*self.keys.lock().unwrap());
    }
}

fn on_loopback(port: u16, http_port: Option<u16>) -> Settings {
    let bind = vec![BindAddress { host: "127.0.0.1".into(), optional: false }];
    Settings { bind, port, http_port, ..Settings::default() }
}

fn start(source: Arc<Loading>) -> SocketAddr {
    start_with(Settings::default(), source)
}

fn start_with(settings: Settings, source: Arc<Loading>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    spawn(vec![listener], Arc::new(Config::new(Daemon::Node, settings)), source).unwrap();
    address
}

fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    // The server may hang up on a request before it has all been sent.
    _ = stream.write_all(format!("{request} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes());
    stream
}

fn reply(mut stream: TcpStream) -> String {
    let mut reply = String::new();
    _ = stream.read_to_string(&mut reply);
    reply
}

#[test]
fn each_endpoint_answers_and_none_writes() {
    let address = start(Arc::default());
    for (request, status, body) in [
        ("GET /healthz", 200, "ok"),
        ("GET /readyz", 503, "not ready: loading"),
        ("GET /metrics", 200, "\nkeys 0\n"),
        ("GET /v1/status", 200, r#""role":"master""#),
        ("GET /v1/status", 200, r#""ready":false"#),
        ("GET /v1/role/master", 503, "not ready: loading"),
        ("GET /v1/role/replica", 503, "not a replica: this is a master"),
        ("GET /", 200, "content-security-policy: default-src 'none'"),
        ("POST /v1/status", 405, ""),
        ("GET /other", 404, "/metrics"),
    ] {
        let reply = reply(send(address, request));
        assert!(
            reply.starts_with(&format!("HTTP/1.1 {status}")) && reply.contains(body),
            "{reply}"
        );
    }
}

#[test]
fn a_token_guards_all_but_the_probes() {
    let settings = Settings { http_token: Some(Secret::new("t0ken")), ..Settings::default() };
    let address = start_with(settings, Arc::default());
    for (path, authorization, status) in [
        ("/healthz", "", 200),
        ("/readyz", "", 503),
        ("/v1/role/master", "", 503),
        ("/", "", 200),
        ("/metrics", "", 401),
        ("/v1/topology", "", 401),
        ("/v1/events", "", 401),
        ("/v1/status", "Bearer t0ke", 401),
        ("/v1/status", "Digest t0ken", 401),
        ("/v1/status", "Bearer t0ken", 200),
        ("/metrics", "bearer t0ken", 200),
    ] {
        let mut stream = TcpStream::connect(address).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nAuthorization: {authorization}\r\n\r\n").unwrap();
        let reply = reply(stream);
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{path}: {reply}");
    }
}

#[test]
fn probes_are_answered_while_scrapes_are_stuck() {
    let source = Arc::new(Loading::default());
    let address = start(Arc::clone(&source));
    let lock = source.keys.lock().unwrap();
    let scrapes = [(); 4].map(|()| send(address, "GET /metrics"));
    assert!(reply(send(address, "GET /healthz")).ends_with("ok\n"));
    drop(lock);
    assert!(scrapes.map(reply).iter().all(|reply| reply.contains("keys 0")));
}

#[test]
fn idle_connections_make_way_for_a_probe() {
    let address = start(Arc::default());
    let mut idle: Vec<_> =
        (0..MAX_CONNECTIONS).map(|_| TcpStream::connect(address).unwrap()).collect();
    assert!(reply(send(address, "GET /healthz")).ends_with("ok\n"));
    _ = idle[0].write_all(b"GET /healthz HTTP/1.0\r\n\r\n");
    assert_eq!(reply(idle.remove(0)), "");
}

#[test]
fn an_oversized_request_is_not_served() {
    let request = format!("GET /healthz?{}", "x".repeat(3 * MAX_REQUEST_BYTES));
    assert!(!reply(send(start(Arc::default()), &request)).contains("200 OK"));
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_is_cut_off() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let answering = answer(listener.accept().await.unwrap().0, Router::new());
    tokio::time::timeout(2 * DEADLINE, answering).await.unwrap();
    assert_eq!(reply(client), "");
}

#[test]
fn only_a_port_that_was_asked_for_stops_the_start() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let error = listen(&on_loopback(1, Some(port))).unwrap_err();
    assert!(error.to_string().contains(&format!("http-port {port}")), "{error}");
    for (port, http_port) in [(port - 1000, None), (65000, None), (0, None), (6379, Some(0))] {
        assert!(listen(&on_loopback(port, http_port)).unwrap().is_empty());
    }
}

#[tokio::test]
async fn protected_mode_admits_only_this_machine() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let routes = api::routes(
        Arc::new(Config::new(Daemon::Node, Settings::default())),
        Arc::new(Loading::default()),
    );
    let defaults = Settings::default;
    // The request always comes over loopback; only the address that it is judged by varies.
    for (peer, settings, status) in [
        ("[::ffff:127.0.0.1]:1", defaults(), "200"),
        ("192.0.2.1:1", defaults(), "403"),
        ("192.0.2.1:1", Settings { protected_mode: false, ..defaults() }, "200"),
        ("192.0.2.1:1", Settings { requirepass: Some(Secret::new("x")), ..defaults() }, "200"),
    ] {
        let client = send(listener.local_addr().unwrap(), "GET /healthz");
        let routes = routes_for(peer.parse().unwrap(), &settings, &routes);
        answer(listener.accept().await.unwrap().0, routes).await;
        assert!(reply(client).starts_with(&format!("HTTP/1.1 {status}")), "{peer}");
    }
}
