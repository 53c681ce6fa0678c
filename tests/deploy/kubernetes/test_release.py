"""What only Kubernetes itself can show. Run these tests with .ci/kubernetes."""

import pytest
from clients import Client, through_cluster, through_sentinels, writing
from containers import wait_for
from release import Release

NEW_SETTING = {"node": {"config": "slowlog-max-len 77"}}


@pytest.fixture
def release(tmp_path):
    made = Release(tmp_path)
    yield made
    made.close()


def await_copies(release, client, copies):
    def in_sync():
        return client.copies_in_sync(release.addresses("node").values()) == copies

    wait_for(f"{copies} copies in sync", in_sync)


def a_master(release, client):
    nodes = release.addresses("node")
    return next(name for name, address in nodes.items() if client.role(address) == "master")


def roll_out(release, client):
    release.upgrade(NEW_SETTING)
    for address in release.addresses("node").values():
        assert client.call(address, "CONFIG", "GET", "slowlog-max-len")[1] == "77"


def test_a_group_outlives_upgrades_drains_and_crashes(release):
    release.install({"sentinel": {"minReadySeconds": 5}})
    client = Client(release, release.password())
    await_copies(release, client, [3])
    service = release.service("db-standfast")
    with writing(lambda *words: client.call(service, *words)) as writer:

        def recovers(copies=3):
            writer.verify()
            await_copies(release, client, [copies])

        roll_out(release, client)
        recovers()
        release.upgrade({"failureTimeoutMs": 4000, "group": {"replicas": 3}})
        recovers(4)
        master = a_master(release, client)
        wait_for("the budget to allow a drain", lambda: release.may_evict(master))
        assert not release.may_evict(next(pod for pod in release.pods("node") if pod != master))
        recovers(4)
        release.crash(a_master(release, client))
        recovers(4)
        release.lose(a_master(release, client))
        recovers(4)
        release.crash(*release.pods("node"), *release.pods("sentinel"))
        recovers(4)
    route = through_sentinels(client, [release.service("db-standfast-sentinel")])
    assert wait_for("the sentinels", lambda: route("ROLE")[0] == "master")
    assert "mode" in release.refusal({"mode": "cluster"})
    assert "auth.enabled" in release.refusal({"auth": {"enabled": False}})


def test_a_cluster_with_tls_is_upgraded_grown_shrunk_and_mended(release, certificates):
    release.kubectl("create", "secret", "generic", "tls", f"--from-file={certificates}")
    tls = {"enabled": True, "existingSecret": "tls", "authClients": True}
    release.install({"mode": "cluster", "tls": tls, "node": {"minReadySeconds": 10}})
    client = Client(release, release.password(), certificates)
    await_copies(release, client, [2] * 3)
    with writing(through_cluster(client, [release.service("db-standfast")])) as writer:

        def recovers(shards=3):
            writer.verify()
            await_copies(release, client, [2] * shards)

        roll_out(release, client)
        recovers()
        release.upgrade({"cluster": {"shards": 4}})
        recovers(4)

        assert "leavingPods" in release.refusal({"cluster": {"shards": 3}})
        release.upgrade({"cluster": {"shards": 3, "leavingPods": 2}}, wait=False)
        release.kubectl("wait", "--for=condition=complete", "--timeout=5m", "job", "--all")
        release.upgrade({"cluster": {"leavingPods": 0}})
        recovers()

        release.lose(a_master(release, client))
        release.upgrade({})
        recovers()
        release.crash(*release.pods("node"))
        recovers()
