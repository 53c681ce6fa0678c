//! What a sentinel is told by others: hellos, and the `INFO` of nodes.

use std::net::Ipv4Addr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use standfast_core::command::Table;
use standfast_core::resp::{Frame, Reply};
use standfast_sentinel::config::Config;
use standfast_sentinel::machine::{self, ConnectionEvent, Environment, Handler, Output, Sentinel};

use super::Parser;

static COMMANDS: LazyLock<Table<Handler>> = LazyLock::new(|| Table::new(machine::commands()));

const MAX_STEPS: usize = 8;
const STEP: Duration = Duration::from_millis(700);

/// A sentinel can start again from whatever it is led to save. The input is messages with `|`
/// between them. One that starts with `#` is what nodes answer to `INFO` from then on.
pub const HELLO: Parser = Parser {
    samples: || {
        let hello = |port, id: &str, epoch, master| {
            format!("10.0.0.9,{port},{},{epoch},m,{master},{epoch}", id.repeat(40))
        };
        let master = "# Replication\r\nrole:master\r\nmaster_repl_offset:9\r\nloading:0\r\n\
                      slave0:ip=10.0.0.2,port=2,state=online\r\ndb0:keys=1\r\n";
        let replica = "#\nrole:slave\nmaster_host:10.0.0.2\nmaster_port:2\nslave_priority:1\n\
                       master_link_status:down\nmaster_link_down_since_seconds:5\n\
                       slave_repl_offset:3\nstandfast_version:1\nsync_member:1\nrestarted:1\n";
        let samples = [
            [hello(1, "b", 0, "10.0.0.1,1"), hello(2, "c", 3, "db,2"), hello(2, "b", 4, "::1,3")],
            [master.into(), hello(1, "b", 2, "10.0.0.2,2"), replica.into()],
            [hello(1, "b", 0, "10.0.0.1,1"), hello(1, "a", 0, "10.0.0.1,1"), replica.into()],
        ];
        samples.map(|messages| messages.join("|").into_bytes()).into()
    },
    check: |input| {
        let mut world = World::new();
        for message in input.split(|&byte| byte == b'|').take(MAX_STEPS) {
            if message.starts_with(b"#") {
                world.info = message.to_vec();
            } else {
                world.execute(&[b"publish", b"__sentinel__:hello", message]);
            }
            world.run_for(STEP);
        }
        world.execute(&[b"sentinel", b"masters"]);
        world.execute(&[b"sentinel", b"replicas", b"m"]);
        world.execute(&[b"sentinel", b"sentinels", b"m"]);
        world.has_met_a_peer
    },
};

/// A sentinel, and stand-ins for all that it dials. There are no sockets.
struct World {
    sentinel: Sentinel,
    now: Instant,
    info: Vec<u8>,
    has_met_a_peer: bool,
}

impl World {
    fn new() -> Self {
        let me = format!("myid {}", "a".repeat(40));
        let lines = [
            &me,
            "resolve-hostnames yes",
            "monitor m 10.0.0.1 1 1",
            "down-after-milliseconds m 900",
        ];
        let lines = lines.map(|line| line.split(' ').map(str::to_owned).collect());
        let config = Config::from_directives(&lines, |_| false).unwrap();
        let environment = Environment {
            port: 26379,
            own_password: None,
            failover_on_crash: true,
            seed: 1,
            is_executable: |_| false,
        };
        let now = Instant::now();
        let sentinel = Sentinel::new(config, environment, now);
        Self { sentinel, now, info: b"role:master".into(), has_met_a_peer: false }
    }

    fn execute(&mut self, args: &[&[u8]]) {
        let (handler, mut reply) = (COMMANDS.resolve(args).unwrap().handler, Reply::default());
        _ = self.sentinel.execute(self.now, handler.unwrap(), args, &mut reply);
        Frame::parse(reply.as_bytes()).unwrap().expect("a whole reply");
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..100_000 {
            if let Some(config) = self.sentinel.poll_save() {
                let saved = config.to_directives();
                Config::from_directives(&saved, |_| false).expect("what was saved loads");
                self.sentinel.handle_saved(self.now, true);
            } else if let Some(output) = self.sentinel.poll_output() {
                self.carry_out(output);
            } else if let Some(due) = self.sentinel.poll_timeout().filter(|&due| due <= end) {
                self.now = self.now.max(due);
                self.sentinel.handle_timeout(self.now);
            } else {
                self.now = end;
                return;
            }
        }
        panic!("the sentinel does not come to rest");
    }

    fn carry_out(&mut self, output: Output) {
        let ip = Ipv4Addr::new(10, 0, 0, 8).into();
        let (connection, event) = match output {
            Output::Connect(id, address) => {
                let remote = address.host.parse().unwrap_or(ip);
                (id, ConnectionEvent::Opened { local: ip, remote })
            }
            Output::Send(id, request) => {
                let (request, _) = Frame::parse(&request).unwrap().unwrap();
                let reply = match request.as_array().unwrap()[0].as_str() {
                    Some("PING") => Frame::Simple("PONG".into()),
                    Some("INFO") => Frame::Bulk(self.info.clone()),
                    _ => Frame::Simple("OK".into()),
                };
                (id, ConnectionEvent::Received(reply))
            }
            Output::Publish(event) => return self.has_met_a_peer |= event.channel == "+sentinel",
            _ => return,
        };
        self.sentinel.handle_connection(self.now, connection, event);
    }
}
