//! Our processes beside Redis's, and under its Python client.

use super::commands::{EXCHANGES, watching};
use super::options::with_passwords;
use super::{Deployment, GROUP, OURS};
use crate::harness::Product::{self, Redis7, Redis8, Standfast};
use crate::harness::{Frame, Server, python, show};

const THEIRS: [Product; 3] = [Redis7; 3];

impl Deployment {
    /// Runs a script that is told the group, the master's process ID and the sentinels' ports.
    fn run_python(&mut self, script: &str) {
        let mut arguments = vec![GROUP.to_owned(), self.nodes[0].process().id().to_string()];
        arguments.extend(self.sentinels.iter().map(|sentinel| sentinel.port().to_string()));
        python(script, &Vec::from_iter(arguments.iter().map(String::as_str)));
    }
}

#[test]
#[ignore = "needs redis-py"]
fn redis_py_writes_through_a_failover() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    deployment.run_python("sentinel_failover.py");
    let new = deployment.wait_for_successor(0);
    deployment.nodes[new].client().expect("MGET before after", "[kept, written]");
}

#[test]
#[ignore = "needs RQ"]
fn rq_finishes_its_jobs_through_a_failover() {
    Deployment::start(&OURS, &OURS).run_python("rq_failover.py");
}

#[test]
#[ignore = "needs redis-server"]
fn our_sentinels_fail_over_redis_nodes() {
    let mut deployment = Deployment::start(&THEIRS, &OURS);
    deployment.assert_survives_failover();
    deployment.nodes[0].start();
    deployment.wait_until_followed(deployment.wait_for_successor(0));
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_master_gives_way_to_our_replicas_and_ours_to_redis_replicas() {
    Deployment::start(&[Redis7, Standfast, Standfast], &OURS).assert_survives_failover();
    Deployment::start(&[Standfast, Redis7, Redis7], &OURS).assert_survives_failover();
}

#[test]
#[ignore = "needs redis-server"]
fn redis_sentinels_fail_over_our_nodes() {
    Deployment::start(&OURS, &THEIRS).assert_survives_failover();
}

#[test]
#[ignore = "needs redis-server"]
fn a_mixed_quorum_agrees_whichever_kind_is_in_the_majority() {
    for sentinels in [[Standfast, Redis7, Standfast], [Redis7, Standfast, Redis7]] {
        Deployment::with(&THEIRS, &sentinels, with_passwords()).assert_survives_failover();
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_sentinel_directory_passes_to_redis_and_back() {
    let mut deployment = Deployment::with(&THEIRS, &OURS, with_passwords());
    let memory = |deployment: &Deployment| {
        let mut client = deployment.client(&deployment.sentinels[0]);
        let master = client.map("SENTINEL MASTER main");
        let kept =
            ["port", "config-epoch", "num-slaves", "num-other-sentinels", "failover-timeout"];
        (client.text("SENTINEL MYID"), kept.map(|field| master[field].clone()))
    };
    for product in [Redis7, Standfast] {
        deployment.fail_over();
        let before = memory(&deployment);
        deployment.client(&deployment.sentinels[0]).ok("SENTINEL FLUSHCONFIG");
        // With the others stopped, it can know nothing but what its file says.
        deployment.sentinels[1..].iter_mut().for_each(Server::kill);
        deployment.sentinels[0].restart_as(product);
        assert_eq!(memory(&deployment), before);
        deployment.sentinels[1..].iter_mut().for_each(Server::start);
        let master = deployment.master_named_by(&deployment.sentinels[0]);
        for node in &mut deployment.nodes {
            if !node.is_running() {
                node.start();
            }
        }
        deployment.wait_until_followed(master);
        deployment.wait_for_discovery();
    }
}

#[test]
#[ignore = "needs Redis 8"]
fn the_expected_replies_are_what_redis_gives() {
    let master = Server::node(Redis8, &[]);
    let sentinel = watching(&master, Redis8, &[]);
    let mut client = sentinel.client();
    EXCHANGES.iter().for_each(|(line, reply)| client.expect(line, reply));
}

#[test]
#[ignore = "needs redis-server"]
fn members_are_described_with_the_fields_that_redis_uses() {
    let deployment = Deployment::start(&THEIRS[..2], &[Standfast, Redis7]);
    for request in ["SENTINEL MASTERS", "SENTINEL REPLICAS main", "SENTINEL SENTINELS main"] {
        let fields = |sentinel: &Server| {
            let mut client = sentinel.client();
            client.ok("HELLO 3");
            match client.ok(request).as_array() {
                Some([Frame::Map(pairs)]) => Vec::from_iter(pairs.iter().map(|pair| show(&pair.0))),
                other => panic!("{request} gave {other:?}"),
            }
        };
        assert_eq!(fields(&deployment.sentinels[0]), fields(&deployment.sentinels[1]));
    }
}
