"""The commands and the configuration that the chart renders, started in containers."""

import base64
import itertools

import pytest
from chart import render
from clients import Client, through_cluster, through_sentinels, writing
from containers import IMAGE, NEIGHBOURS, wait_for
from kubelet import Kubelet

REPOSITORY, _, TAG = IMAGE.partition(":")
IMAGES = {
    "image": {"repository": REPOSITORY, "tag": TAG or "latest"},
    "proxy": {"image": NEIGHBOURS, "maxConnections": 100},
}
TLS = {"tls": {"enabled": True, "existingSecret": "tls", "authClients": True}}


@pytest.fixture
def kubelet(network, tmp_path):
    return Kubelet(network, tmp_path)


def install(kubelet, values, certificates):
    """Returns a client with the password that the chart has made up."""
    data = {it.name: base64.b64encode(it.read_bytes()).decode() for it in certificates.iterdir()}
    secret = {"kind": "Secret", "metadata": {"name": "tls"}, "data": data}
    kubelet.apply([secret, *render({**IMAGES, **values})])
    kubelet.await_ready()
    has_password = values.get("auth", {}).get("enabled", True)
    password = kubelet.secret("db-standfast-auth")["password"] if has_password else None
    return Client(kubelet.network, password, certificates if "tls" in values else None)


def await_copies(kubelet, client, copies):
    nodes = kubelet.names("node")
    wait_for(f"{copies} copies in sync", lambda: client.copies_in_sync(nodes) == copies)


def a_master(kubelet, client):
    return next(name for name in kubelet.names("node") if client.role(name) == "master")


def through_service(kubelet, client):
    turns = itertools.cycle(kubelet.endpoints("db-standfast"))
    return lambda *words: client.call(next(turns), *words)


@pytest.mark.parametrize("values", [{}, TLS], ids=["default", "tls"])
def test_the_service_leads_to_the_master_of_a_group(kubelet, certificates, values):
    client = install(kubelet, values, certificates)
    nodes, sentinels = kubelet.names("node"), kubelet.endpoints("db-standfast-sentinel")
    await_copies(kubelet, client, [3])
    with pytest.raises(ConnectionError, match="Authentication"):
        Client(kubelet.network, tls=client.tls).call(nodes[0], "PING")

    with writing(through_service(kubelet, client)) as writer:
        kubelet.lose(a_master(kubelet, client))
        writer.verify()
        await_copies(kubelet, client, [3])
        for crash in [True, False]:
            master = a_master(kubelet, client)
            kubelet.replace(master, crash=crash)
            writer.verify()
            await_copies(kubelet, client, [3])
            assert crash or a_master(kubelet, client) != master
        kubelet.replace(*nodes, *sentinels, crash=True)
        kubelet.await_ready()
        writer.verify()
    route = through_sentinels(client, sentinels)
    assert wait_for("the sentinels", lambda: route("ROLE")[0] == "master")


def test_a_group_runs_with_every_option_off(kubelet, certificates):
    off, bare = {"enabled": False}, {"persistence": {"enabled": False}}
    values = {"auth": off, "sync": off, "proxy": off, "node": bare, "sentinel": bare}
    client = install(kubelet, {**values, "group": {"name": "shop", "replicas": 1}}, certificates)
    with writing(through_sentinels(client, kubelet.names("sentinel"), "shop")) as writer:
        kubelet.replace(a_master(kubelet, client))
        kubelet.await_ready()
        writer.verify()


def test_a_cluster_is_formed_grown_shrunk_and_mended(kubelet, certificates):
    def upgrade(revision, **cluster):
        kubelet.apply(render({**IMAGES, "mode": "cluster", "cluster": cluster}, revision=revision))

    client = install(kubelet, {"mode": "cluster"}, certificates)
    await_copies(kubelet, client, [2] * 3)
    with writing(through_cluster(client, kubelet.endpoints("db-standfast"))) as writer:
        upgrade(2, shards=4)
        kubelet.await_ready()
        await_copies(kubelet, client, [2] * 4)
        writer.verify()

        upgrade(3, shards=3, leavingPods=2)
        kubelet.await_job()
        upgrade(4, shards=3)
        kubelet.await_ready()
        await_copies(kubelet, client, [2] * 3)
        writer.verify()

        kubelet.lose(a_master(kubelet, client))
        upgrade(5, shards=3)
        kubelet.await_ready()
        await_copies(kubelet, client, [2] * 3)
        writer.verify()


def test_a_cluster_with_tls_outlives_its_pods(kubelet, certificates):
    client = install(kubelet, {"mode": "cluster", **TLS}, certificates)
    await_copies(kubelet, client, [2] * 3)
    with writing(through_cluster(client, kubelet.endpoints("db-standfast"))) as writer:
        kubelet.replace(a_master(kubelet, client))
        await_copies(kubelet, client, [2] * 3)
        writer.verify()
        kubelet.replace(*kubelet.names("node"), crash=True)
        kubelet.await_ready()
        writer.verify()
