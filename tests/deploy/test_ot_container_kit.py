"""What OT-Container-Kit's operator does to its pods, done to our image.

The files, commands and order follow `internal/agent/bootstrap`, `internal/k8sutils` and
`internal/service/redis` in its source, with the feature gate GenerateConfigInInitContainer.
The probe and the hook make the same calls with the same programs as its scripts.
"""

import re

import pytest
from clients import SENTINEL, Client, through_cluster
from containers import kill, stop, wait_for, write_files

PASSWORD = "secret"
AUTH = f"masterauth {PASSWORD}\nrequirepass {PASSWORD}\nprotected-mode yes\n"
NODE_CONFIG = f"""
bind 0.0.0.0 ::
tcp-backlog 511
timeout 0
tcp-keepalive 60
daemonize no
supervised no
pidfile /var/run/redis.pid
{AUTH}
save 900 1
save 300 10
save 60 10000
Appendonly yes
Appendfilename "Appendonly.aof"
dir /data
"""
CLUSTER_CONFIG = """cluster-enabled yes
cluster-node-timeout 15000
cluster-require-full-coverage no
cluster-migration-barrier 1
cluster-config-file /node-conf/nodes.conf
cluster-announce-ip {ip}
cluster-announce-hostname {name}
"""
SENTINEL_CONFIG = f"""
daemonize no
pidfile /var/run/redis-sentinel.pid
logfile ""
dir /tmp
acllog-max-len 128
sentinel deny-scripts-reconfig yes
{AUTH}
sentinel monitor myMaster 0.0.0.0 6379 2
sentinel down-after-milliseconds myMaster 30000
sentinel parallel-syncs myMaster 1
sentinel failover-timeout myMaster 180000
sentinel resolve-hostnames no
sentinel announce-hostnames no
sentinel auth-pass myMaster {PASSWORD}
"""
TLS_CONFIG = """port 0
tls-port {port}
tls-cert-file /tls/tls.crt
tls-key-file /tls/tls.key
tls-ca-cert-file /tls/ca.crt
tls-auth-clients optional
tls-replication yes
"""
# A master has one replica here, which is therefore the best.
HAND_OVER = """replica=$({cli} -h $(hostname) info replication |
  awk -F '[=,]' '/^slave[0-9]+:ip/ {{ print $2 }}')
{cli} -h "$replica" cluster failover | grep OK"""


class Pods:
    def __init__(self, network, directory, tls):
        self.network, self.directory, self.tls = network, directory, tls
        # Its client library asks for RESP3.
        self.client = Client(network, PASSWORD, tls, protocol=3)
        self.cli = f"redis-cli -a {PASSWORD}"
        self.cli += " --tls --cacert /tls/ca.crt --insecure" if tls else ""

    def start(self, name, program, config, port, ip=None):
        file = "sentinel.conf" if program == "redis-sentinel" else "redis.conf"
        config += TLS_CONFIG.format(port=port) if self.tls else f"port {port}\n"
        volumes = {"/etc/redis": {file: config}, "/data": {}, "/node-conf": {}}
        options = ["--user=1000:1000", "--no-healthcheck", f"--entrypoint={program}"]
        for path, files in volumes.items():
            source = write_files(self.directory / name / path[1:], files)
            options.append(f"--volume={source}:{path}")
        options += [f"--volume={self.tls}:/tls:ro"] if self.tls else []
        pod = self.network.start(name, f"/etc/redis/{file}", options=options, ip=ip)
        probe = f"{self.cli} -h $(hostname) -p {port} ping | grep PONG"
        wait_for(f"{name} to be ready", lambda: pod.passes(probe))
        return pod

    def start_cluster_node(self, name):
        ip, saved = self.network.new_address(), self.directory / name / "node-conf/nodes.conf"
        if saved.exists():
            # The init container puts the pod's new address into its own line.
            saved.write_text(re.sub(r"[0-9.]+(?=:\S+ myself)", ip, saved.read_text()))
        config = NODE_CONFIG + CLUSTER_CONFIG.format(ip=ip, name=name)
        if self.tls:
            config += "tls-cluster yes\ncluster-preferred-endpoint-type hostname\n"
        return self.start(name, "redis-server", config, 6379, ip)


@pytest.fixture(params=["plain", "tls"])
def pods(request, network, tmp_path, certificates):
    return Pods(network, tmp_path, certificates if request.param == "tls" else None)


def test_a_replication_with_sentinels_is_formed_and_healed(pods):
    client = pods.client

    def watch(master):
        for sentinel in sentinels:
            if client.sentinel(sentinel.ip, "MASTER", "myMaster")["ip"] != master.ip:
                client.sentinel(sentinel.ip, "REMOVE", "myMaster")
                client.sentinel(sentinel.ip, "MONITOR", "myMaster", master.ip, 6379, 2)
                client.sentinel(sentinel.ip, "SET", "myMaster", "auth-pass", PASSWORD)
            client.sentinel(sentinel.ip, "SET", "myMaster", "down-after-milliseconds", 5000)
            client.sentinel(sentinel.ip, "RESET", "myMaster")
        whole = f"name=myMaster,status=ok,address={master.ip}:6379,slaves=2,sentinels=3"
        wait_for("discovery", lambda: summaries() == {whole})

    def summaries():
        return {client.info(it.ip, "sentinel", SENTINEL)["master0"] for it in sentinels}

    def master_with_replicas(candidates):
        infos = {node: client.info(node.ip, "Replication") for node in candidates}
        masters = [node for node, info in infos.items() if info["role"] == "master"]
        return next((node for node in masters if infos[node]["connected_slaves"] != "0"), None)

    def await_copies(key):
        wait_for(key, lambda: all(client.call(it.ip, "GET", key) == "kept" for it in nodes))

    nodes = [pods.start(f"redis-{i}", "redis-server", NODE_CONFIG, 6379) for i in range(3)]
    sentinels = [
        pods.start(f"sentinel-{i}", "redis-sentinel", SENTINEL_CONFIG, SENTINEL) for i in range(3)
    ]
    for node in nodes[1:]:
        client.call(node.ip, "SLAVEOF", nodes[0].ip, 6379)
    watch(nodes[0])
    client.call(nodes[0].ip, "SET", "formed", "kept")
    await_copies("formed")

    print("The master's pod is lost, and comes back as a master with its volume.")
    kill(nodes[0])
    master = wait_for("a new master", lambda: master_with_replicas(nodes[1:]))
    client.call(master.ip, "SET", "healed", "kept")
    nodes[0] = pods.start("redis-0", "redis-server", NODE_CONFIG, 6379)
    assert master_with_replicas(nodes) == master
    client.call(nodes[0].ip, "SLAVEOF", master.ip, 6379)
    watch(master)
    await_copies("formed")
    await_copies("healed")


def test_a_cluster_is_formed_healed_and_scaled(pods):
    client = pods.client

    def administer(words):
        return leaders[0].exec("sh", "-c", f"{pods.cli} --cluster {words}")

    def known(pod):
        return [line.split() for line in client.call(pod.ip, "CLUSTER", "NODES").splitlines()]

    def is_healthy():
        members = leaders + followers
        views = [known(pod) for pod in members]
        return (
            all(len(view) == len(members) for view in views)
            and all("fail" not in it[2] and it[7] == "connected" for view in views for it in view)
            and administer("check 127.0.0.1:6379 || true").count("[OK]") == 3
        )

    def await_sync(pod):
        status = "master_link_status"
        wait_for("a sync", lambda: client.info(pod.ip, "replication").get(status) == "up")

    leaders = [pods.start_cluster_node(f"leader-{i}") for i in range(3)]
    followers = [pods.start_cluster_node(f"follower-{i}") for i in range(3)]
    administer(f"create {' '.join(f'{it.name}:6379' for it in leaders)} --cluster-yes")
    for follower, leader in zip(followers, leaders, strict=True):
        administer(f"add-node {follower.name}:6379 {leader.name}:6379 --cluster-slave")
        await_sync(follower)
    wait_for("health", is_healthy)
    # The first is in slot 0, which is among those that move.
    route, keys = through_cluster(client, [it.name for it in leaders]), ["06S", *range(20)]
    for key in keys:
        wait_for("a write", lambda key=key: route("SET", key, "kept"))

    print("A leader's pod is deleted. Its hook hands over, and it comes back at a new address.")
    assert leaders[1].passes(HAND_OVER.format(cli=pods.cli))
    stop(leaders[1])
    leaders[1] = pods.start_cluster_node("leader-1")
    for node in known(leaders[0]):
        if "master" in node[2] and ("fail" in node[2] or node[7] == "disconnected"):
            _, host = node[1].split(",")
            client.call(leaders[0].ip, "CLUSTER", "MEET", pods.network.resolve(host), 6379)
    wait_for("health", is_healthy)
    await_sync(leaders[1])

    print("A leader is added, and removed again. Its weight only keeps the move short.")
    leaders.append(new := pods.start_cluster_node("leader-3"))
    first_id, new_id = (client.call(it.ip, "CLUSTER", "MYID") for it in [leaders[0], new])
    administer("add-node leader-3:6379 leader-0:6379")
    wait_for("health", is_healthy)
    weight = f"--cluster-weight {new_id}=0.01"
    administer(f"rebalance leader-1:6379 --cluster-use-empty-masters {weight}")
    wait_for("health", is_healthy)
    ranges = [it for it in client.call(leaders[0].ip, "CLUSTER", "SLOTS") if it[2][2] == new_id]
    slots = sum(last - first + 1 for first, last, *_ in ranges)
    assert client.call(new.ip, "GET", keys[0]) == "kept"
    move = f"--cluster-from {new_id} --cluster-to {first_id} --cluster-slots {slots}"
    administer(f"reshard leader-0:6379 {move} --cluster-yes")
    administer(f"del-node leader-0:6379 {new_id}")
    stop(leaders.pop())
    wait_for("health", is_healthy)
    assert all(route("GET", key) == "kept" for key in keys)
