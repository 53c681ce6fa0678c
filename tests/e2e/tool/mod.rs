//! The operator's tool, against our servers and against real Redis.

mod compare;
mod ensure;
mod fix;
mod membership;
mod packaging;
mod slots;
mod status;
mod up;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::harness::{Contents, Product, Route, Router, Server, contents, wait_for};

/// How a run of the tool ended.
pub(crate) struct Outcome {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

/// The tool with these arguments, and with no credentials from the environment.
fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_standfast"));
    command.args(arguments.split_whitespace()).env_clear();
    command
}

/// Runs the tool with nobody there to answer it.
pub(crate) fn tool(arguments: &str) -> Outcome {
    answering("", command(arguments))
}

fn answering(answer: &str, mut command: Command) -> Outcome {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    _ = child.stdin.take().unwrap().write_all(answer.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

impl Outcome {
    /// Asserts success, and returns what was printed.
    #[track_caller]
    pub(crate) fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    /// Asserts a failure whose output contains `reason`.
    #[track_caller]
    pub(crate) fn fails_with(self, reason: &str) {
        let output = self.stdout + &self.stderr;
        assert!(self.code == Some(1) && output.contains(reason), "{:?}: {output}", self.code);
    }
}

/// Cluster nodes. Once formed, the first three are the masters, in the order of their slots.
struct Nodes(Vec<Server>);

impl Nodes {
    fn start(product: Product, count: usize, lines: &[&str]) -> Self {
        Self((0..count).map(|_| Server::cluster(product, lines)).collect())
    }

    fn formed(product: Product, replicas: usize) -> Self {
        let nodes = Self::start(product, 3 * (replicas + 1), &[]);
        tool(&format!("cluster create {} --replicas {replicas} --yes", nodes.addresses()))
            .succeeds();
        nodes
    }

    fn addresses(&self) -> String {
        self.0.iter().map(Server::address).collect::<Vec<_>>().join(" ")
    }

    fn id(&self, node: usize) -> String {
        self.0[node].client().text("CLUSTER MYID")
    }

    /// Runs `standfast cluster VERB FIRST-NODE REST`.
    fn run(&self, verb: &str, rest: &str) -> Outcome {
        tool(&format!("cluster {verb} {} {rest}", self.0[0].address()))
    }

    /// What `check` says about a node, having found nothing wrong.
    #[track_caller]
    fn checked(&self, node: &Server) -> Value {
        let report = self.run("check", "--search-multiple-owners --json").json();
        let nodes = report["nodes"].as_array().unwrap();
        nodes.iter().find(|found| found["address"] == node.address()).cloned().unwrap_or_default()
    }

    fn route(&self) -> Route {
        Route::nodes(&self.0[..3])
    }

    /// Writes keys of several types, some with an expiry and with names that are not text.
    fn fill(&self, count: usize) {
        let mut router = Router::new(self.route());
        for n in 0..count {
            router.ok(&match n % 3 {
                0 => format!("SET string:{n} {n} PXAT 9000000500000"),
                1 => format!(r#"RPUSH "list\xff\n{n}" a b"#),
                _ => format!("HSET hash:{n} field {n}"),
            });
        }
    }

    /// The keys of all masters but a writer's, having checked that none is on two of them.
    #[track_caller]
    fn contents(&self) -> Contents {
        let mut all = Contents::new();
        for master in self.0.iter().filter(|node| node.client().info("role") == "master") {
            for (key, mut value) in contents(master) {
                // MIGRATE sends a time to live, so the time of expiry drifts in its last digits.
                if value.contains("expires:9") {
                    value.truncate(value.len() - 6);
                }
                assert_eq!(all.insert(key.clone(), value), None, "{key} is on two masters");
            }
        }
        all.retain(|key, _| !key.contains("writer:"));
        all
    }

    fn await_sync(&self, replica: usize, master: usize) {
        let (replica, master) = (&self.0[replica], &self.0[master]);
        replica.wait_for_info("master_link_status", "up");
        wait_for("the replica to catch up", || contents(replica) == contents(master));
    }
}
