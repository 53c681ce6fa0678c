"""The Compose files, under faults. No acknowledged write may be lost."""

import json

import pytest
import yaml
from clients import Client, through_cluster, through_sentinels, writing
from containers import (
    DNS_OPTIONS,
    IMAGE,
    LABEL,
    NEIGHBOURS,
    NO_NAME_SERVER,
    ROOT,
    Container,
    kill,
    run,
    wait_for,
)

PASSWORD = "a pass#word"
ENVIRONMENT = {
    "STANDFAST_IMAGE": IMAGE,
    "STANDFAST_PASSWORD": PASSWORD,
    "PROMETHEUS_IMAGE": NEIGHBOURS,
}


class Project:
    """One of the files, with another on top that only puts it on the test's network."""

    def __init__(self, mode, network, directory):
        self.mode, self.network, self.client = mode, network, Client(network, PASSWORD)
        self.file = ROOT / "deploy/compose" / mode / "compose.yaml"
        self.override = directory / "override.json"
        self.model = yaml.safe_load(self.file.read_text())
        self.nodes = [name for name in self.model["services"] if name.startswith("node")]
        self.sentinels = [name for name in self.model["services"] if name.startswith("sentinel")]
        self.daemons = self.nodes + self.sentinels
        self.place({name: network.new_address() for name in self.model["services"]})

    def place(self, addresses):
        self.network.names.update(addresses)
        services = {
            name: {
                "networks": {"default": {"ipv4_address": self.network.names[name]}},
                "dns": NO_NAME_SERVER,
                "dns_opt": DNS_OPTIONS,
                "labels": [LABEL],
            }
            for name in self.model["services"]
        }
        override = {
            "services": services,
            "networks": {"default": {"external": True, "name": self.network.name}},
            "volumes": {name: {"labels": [LABEL]} for name in self.model["volumes"]},
        }
        self.override.write_text(json.dumps(override))

    def compose(self, *words):
        files = ("--file", self.file, "--file", self.override)
        return run("docker-compose", "-p", self.network.name, *files, *words, env=ENVIRONMENT)

    def container(self, name):
        container = f"{self.network.name}_{name}_1"
        return Container(container, name, self.network.names[name])

    def route(self):
        if self.mode == "cluster":
            return through_cluster(self.client, self.nodes)
        return through_sentinels(self.client, self.sentinels)

    def await_whole(self):
        """Waits until every node is in sync, and returns a master."""
        copies = [2, 2, 2] if self.mode == "cluster" else [3]
        wait_for("all to be in sync", lambda: self.client.copies_in_sync(self.nodes) == copies)
        return self.container(next(it for it in self.nodes if self.client.role(it) == "master"))

    def await_successor(self, master):
        others = [name for name in self.nodes if name != master.name]
        masters = 3 if self.mode == "cluster" else 1
        wait_for("a new master", lambda: len(self.client.copies_in_sync(others)) == masters)

    def await_health(self):
        def health(name):
            return self.container(name).inspect(".State.Health.Status")

        wait_for("health", lambda: all(health(name) == "healthy" for name in self.daemons))


@pytest.fixture(params=["sentinel", "cluster"])
def project(request, network, tmp_path):
    project = Project(request.param, network, tmp_path)
    yield project
    print(project.compose("logs", "--no-color", "--tail=80"))
    project.compose("--profile=monitoring", "down", "--volumes", "--timeout=0")


def test_no_write_is_lost(project):
    network = project.network
    project.compose("up", "--detach")
    master = project.await_whole()
    with writing(project.route()) as writer:
        print("The master is killed.")
        kill(master)
        project.await_successor(master)
        writer.verify()
        project.compose("start", master.name)
        master = project.await_whole()

        print("The next one is cut off.")
        run("docker", "network", "disconnect", network.name, master.id)
        project.await_successor(master)
        writer.verify()
        address = ("--ip", master.ip, "--alias", master.name)
        run("docker", "network", "connect", *address, network.name, master.id)
        project.await_whole()
        writer.verify()

        print("All are stopped, and made again at new addresses.")
        project.compose("down")
        project.place({name: network.new_address() for name in project.daemons})
        project.compose("up", "--detach")
        project.await_whole()
        writer.verify()

        print("All are killed, and made again, each at the former address of another.")
        project.compose("kill")
        project.compose("down")
        addresses = [network.names[name] for name in project.daemons]
        project.place(dict(zip(project.daemons, addresses[1:] + addresses[:1], strict=True)))
        project.compose("up", "--detach")
        project.await_whole()
        writer.verify()

    project.await_health()
    if project.mode == "cluster":
        assert run("docker", "wait", project.container("ensure").id) == "0"
    assert_prometheus_sees_all(project)


def assert_prometheus_sees_all(project):
    def ask(path):
        status, body = project.client.get("prometheus", 9090, f"/api/v1/{path}")
        return json.loads(body)["data"] if status == 200 else {}

    def scraped():
        return {it["metric"]["instance"].split(":")[0] for it in ask(query).get("result", [])}

    query = "query?query=standfast_ready==1"
    project.compose("--profile=monitoring", "up", "--detach", "prometheus")
    wait_for("every daemon to be scraped", lambda: scraped() == set(project.daemons))
    assert ask("rules")["groups"]


@pytest.mark.parametrize("mode", ["sentinel", "cluster"])
def test_grafana_is_given_the_dashboards_where_its_provisioning_looks(mode):
    file = ROOT / "deploy/compose" / mode / "compose.yaml"
    model = run("docker-compose", "-f", file, "--profile=monitoring", "config", env=ENVIRONMENT)
    grafana = yaml.safe_load(model)["services"]["grafana"]
    mounts = {it.split(":")[1]: ROOT / it.split(":")[0] for it in grafana["volumes"]}
    (providers,) = (mounts["/etc/grafana/provisioning"] / "dashboards").iterdir()
    (provider,) = yaml.safe_load(providers.read_text())["providers"]
    assert list(mounts[provider["options"]["path"]].glob("*.json"))
    assert grafana["profiles"] == ["monitoring"]
