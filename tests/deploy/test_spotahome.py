"""What Spotahome's operator does to the pods of a RedisFailover, done to our image.

The files, commands and order follow `operator/redisfailover` and `service/redis` in its source.
The probes and the hook make the same calls with the same programs as its scripts.
"""

import re

import pytest
from clients import SENTINEL, Client
from containers import kill, stop, wait_for, write_files

NODE_CONFIG = """slaveof 127.0.0.1 6379
port 6379
tcp-keepalive 60
save 900 1
save 300 10
user pinger -@all +ping on >pingpass
"""
SENTINEL_CONFIG = """sentinel monitor mymaster 127.0.0.1 6379 2
sentinel down-after-milliseconds mymaster 1000
sentinel failover-timeout mymaster 3000
sentinel parallel-syncs mymaster 2"""

LOG_IN = '[ -z "$REDIS_PASSWORD" ] || export REDISCLI_AUTH="$REDIS_PASSWORD"; '
NODE_IS_LIVE = "redis-cli -h $(hostname) --user pinger --pass pingpass ping | grep PONG"
NODE_IS_READY = LOG_IN + (
    "info=$(printf 'redis-cli info replication' | xargs -0 sh -c | tr -d '\\r');"
    ' echo "$info" | grep -Ex "role:(master|slave)" &&'
    ' ! echo "$info" | grep -e master_sync_in_progress:1 -e master_host:127.0.0.1'
)
ASK = "redis-cli -h {0} -p 26379 sentinel get-master-addr-by-name mymaster | head -n 1"
SENTINEL_IS_LIVE = "redis-cli -h $(hostname) -p 26379 ping | grep PONG"
SENTINEL_IS_READY = ASK.format("$(hostname)") + " | grep -v 127.0.0.1"
HAND_OVER = f'[ "$({ASK})" = "$(hostname -i)" ] &&' + (
    " redis-cli -h {0} -p 26379 sentinel failover mymaster | grep OK"
)
SAVE = LOG_IN + "redis-cli save | grep OK"


class Operator:
    def __init__(self, network, directory, password):
        self.network, self.directory, self.password = network, directory, password
        self.client, self.open = Client(network, password), Client(network)
        self.nodes = [self.start_node(f"rfr-{ordinal}") for ordinal in range(3)]
        self.sentinels = [self.start_sentinel(f"rfs-{ordinal}") for ordinal in range(3)]
        wait_for("the nodes", lambda: all(it.passes(NODE_IS_LIVE) for it in self.nodes))
        wait_for("the sentinels", lambda: all(it.passes(SENTINEL_IS_LIVE) for it in self.sentinels))

    def start(self, name, command, config, access):
        directory = write_files(self.directory / name, config)
        options = ["--user=1000:1000", "--read-only", "--cap-drop=ALL", "--no-healthcheck"]
        options += [f"--volume={directory}:/redis:{access}", "--entrypoint=redis-server"]
        options += [f"--env=REDIS_PASSWORD={self.password or ''}"]
        return self.network.start(name, *command.split(), options=options)

    def start_node(self, name):
        auth = f"masterauth {self.password}\nrequirepass {self.password}" if self.password else ""
        return self.start(name, "/redis/redis.conf", {"redis.conf": NODE_CONFIG + auth}, "ro")

    def start_sentinel(self, name):
        config = {"sentinel.conf": SENTINEL_CONFIG}
        return self.start(name, "/redis/sentinel.conf --sentinel", config, "rw")

    def masters(self):
        return [node for node in self.nodes if self.client.role(node.ip) == "master"]

    def reconcile(self):
        """One round of its checks and repairs. Returns the master if none was needed."""
        upstreams = {node: self.client.info(node.ip, "replication") for node in self.nodes}
        upstreams = {node: info.get("master_host") for node, info in upstreams.items()}
        if set(upstreams.values()) == {"127.0.0.1"}:
            self.client.call(self.nodes[0].ip, "SLAVEOF", "NO", "ONE")
        if len(masters := self.masters()) != 1:
            return None
        (master,), sound = masters, True
        for node in self.nodes:
            if node != master and upstreams[node] != master.ip:
                self.client.call(node.ip, "SLAVEOF", master.ip, 6379)
                sound = False
            self.client.call(node.ip, "CONFIG", "SET", "replica-priority", 100)
        repairs = [self.repair(sentinel.ip, master.ip) for sentinel in self.sentinels]
        return master if sound and not any(repairs) else None

    def repair(self, sentinel, master):
        """Whether a sentinel was not as it should be."""
        if self.open.sentinel(sentinel, "master", "mymaster")[3] != master:
            self.open.sentinel(sentinel, "REMOVE", "mymaster")
            self.open.sentinel(sentinel, "MONITOR", "mymaster", master, 6379, 2)
            if self.password:
                self.open.sentinel(sentinel, "SET", "mymaster", "auth-pass", self.password)
        for option, value in [("down-after-milliseconds", 5000), ("failover-timeout", 10000)]:
            self.open.sentinel(sentinel, "set", "mymaster", option, value)
        line = self.open.info(sentinel, "sentinel", SENTINEL)["master0"]
        status, *counts = re.search(r"status=(\w+).*slaves=(\d+),sentinels=(\d+)", line).groups()
        # The operator resets for too few as well, but then gives discovery 30 s to work.
        if int(counts[0]) > 2 or int(counts[1]) > 3:
            assert self.open.sentinel(sentinel, "reset", "*") == 1
        return (status, *counts) != ("ok", "2", "3")

    def settle(self):
        master = wait_for("the operator to have nothing to repair", self.reconcile)
        wait_for("ready nodes", lambda: all(it.passes(NODE_IS_READY) for it in self.nodes))
        assert all(it.passes(SENTINEL_IS_READY) for it in self.sentinels)
        return master

    def await_successor(self, old):
        def named():
            return {self.open.master(it.ip) for it in self.sentinels}

        wait_for("a new master", lambda: len(found := named()) == 1 and old.ip not in found)

    def replace(self, node):
        """Starts a pod of the same name, with an empty volume and a new address."""
        self.nodes[self.nodes.index(node)] = self.start_node(node.name)

    def write(self, key):
        def written():
            master = self.open.master(self.sentinels[0].ip)
            self.client.call(master, "SET", key, "kept")
            return all(self.client.call(node.ip, "GET", key) == "kept" for node in self.nodes)

        wait_for(f"{key} to be on every node", written)


@pytest.mark.parametrize("password", [None, "secret"], ids=["open", "password"])
def test_a_failover_is_formed_updated_and_healed(network, tmp_path, password):
    operator = Operator(network, tmp_path, password)
    assert not operator.nodes[0].passes(NODE_IS_READY)
    assert not operator.sentinels[0].passes(SENTINEL_IS_READY)
    master = operator.settle()
    operator.write("formed")

    print("An update deletes the master's pod, whose hook asks for a failover.")
    assert master.passes(HAND_OVER.format(operator.sentinels[0].ip))
    operator.await_successor(master)
    assert master.passes(SAVE)
    stop(master)
    operator.replace(master)
    master = operator.settle()
    operator.write("updated")

    print("A machine fails, with the master and a sentinel.")
    kill(master, operator.sentinels.pop())
    operator.await_successor(master)
    operator.replace(master)
    operator.sentinels.append(operator.start_sentinel("rfs-3"))
    operator.settle()
    operator.write("healed")

    for node in operator.nodes:
        assert operator.client.call(node.ip, "EXISTS", "formed", "updated", "healed") == 3
