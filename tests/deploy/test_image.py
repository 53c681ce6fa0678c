"""The image by itself."""

import pytest
from clients import Client
from containers import IMAGE, attempt, run, stop, wait_for, write_files

OFTEN = ["--health-interval=500ms"]


def once(*command, options=()):
    return attempt("docker", "run", "--rm", "--network=none", *options, IMAGE, *command)


def await_health(container, status):
    wait_for(f"it to be {status}", lambda: container.inspect(".State.Health.Status") == status)


def test_it_is_not_root_and_has_every_program():
    programs = "standfast standfast-node standfast-sentinel standfast-cluster redis-server"
    script = f"id -u; for p in {programs} redis-sentinel redis-cli; do $p --version; done"
    first_words = [line.split()[0] for line in once("sh", "-ec", script).stdout.splitlines()]
    assert first_words == ["999", *programs.split()[:4], "Redis", "Redis", "redis-cli"]


def test_the_allocator_was_built_with_its_options():
    assert "'allow_thp': 2" in once("--version", options=["--env=MIMALLOC_VERBOSE=1"]).stderr


@pytest.mark.parametrize(
    ("command", "port", "mode"),
    [
        ("", 6379, "standalone"),
        ("--port 7000 --bind 127.0.0.1", 7000, "standalone"),
        ("redis-server --cluster-enabled yes", 6379, "cluster"),
        ("redis-server /conf/cluster.conf", 7001, "cluster"),
        ("redis-server /conf/sentinel.conf --sentinel", 26379, "sentinel"),
        ("redis-sentinel /conf/sentinel.conf", 26379, "sentinel"),
    ],
)
def test_each_daemon_gets_healthy_and_stops_cleanly(network, tmp_path, command, port, mode):
    files = {
        "cluster.conf": "port 7001\ncluster-enabled yes",
        "sentinel.conf": "sentinel monitor mymaster 127.0.0.1 6379 2",
    }
    options = [*OFTEN, "--read-only", f"--volume={write_files(tmp_path, files)}:/conf:ro"]
    container = network.start("server", *command.split(), options=options)
    await_health(container, "healthy")
    assert f"redis_mode:{mode}" in container.exec("redis-cli", "-p", port, "info", "server")
    stop(container)


def test_the_health_check_copes_with_tls_and_a_chosen_port_and_can_fail(network, certificates):
    flags = "--port 0 --tls-port 6379 --tls-auth-clients no --http-tls yes --http-port 9121"
    flags += " --tls-cert-file /tls/tls.crt --tls-key-file /tls/tls.key --requirepass secret"
    options = [*OFTEN, "--health-start-period=1ms", f"--volume={certificates}:/tls:ro"]
    told = [*options, "--env=STANDFAST_HTTP=localhost:9121"]
    await_health(network.start("told", *flags.split(), options=told), "healthy")
    await_health(network.start("untold", *flags.split(), options=options), "unhealthy")


def test_only_redis_server_serves_other_machines_without_a_password(network):
    client = Client(network)
    ours = network.start("ours")
    network.start("theirs", "redis-server")
    wait_for("redis-server", lambda: client.call("theirs", "PING"))
    wait_for("standfast-node", lambda: ours.passes("standfast health --ready"))
    assert "protected mode" in ours.exec("redis-cli", "-h", ours.ip, "ping")


def test_data_outlives_the_container_under_any_user(network):
    first = network.start("first", options=["--user=1234:1234"])
    wait_for("the node", lambda: first.passes("redis-cli set key value | grep OK"))
    stop(first)
    second = network.start("second", options=["--user=1234:1234", f"--volumes-from={first.id}"])
    wait_for("the data", lambda: second.passes("redis-cli get key | grep value"))
    assert "dump.rdb" in run("docker", "exec", second.id, "ls")
