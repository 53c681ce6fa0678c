"""`cargo install` and the release archive, and what the archive carries. Both are unoptimised."""

import configparser
import os
import re
import signal
import socket
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest
import redis
from containers import DEADLINE, ROOT, attempt, run, wait_for

PROGRAMS = ["standfast", "standfast-cluster", "standfast-node", "standfast-sentinel"]
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
# Nobody, who has no home and no toolchain.
STRANGER = {"user": 65534, "group": 65534, "extra_groups": []}


@pytest.fixture(scope="module")
def outside():
    """A directory beyond the reach of the checkout's Cargo configuration, open to all users."""
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o777)
        yield Path(directory)
    # Written back later, the builds would hold up the fsync of other tests' servers.
    os.sync()


@pytest.fixture(scope="module")
def target():
    """Shared by both builds, and by the checkout's own, which has compiled most dependencies."""
    return {"CARGO_TARGET_DIR": str(ROOT / "target"), "CARGO_INCREMENTAL": "0"}


@pytest.fixture(scope="module")
def archive(outside, target):
    """The root of a machine on which the archive has been unpacked as the manual says."""
    path = Path(run(ROOT / "deploy/archive", "--profile", "dev", "--output", outside, env=target))
    run("sha256sum", "--check", f"{path.name}.sha256", cwd=outside)
    (prefix := outside / "machine/usr/local").mkdir(parents=True)
    run("tar", "-xzf", path, "-C", prefix, "--strip-components=1", "--no-overwrite-dir")
    return prefix


@pytest.fixture(scope="module")
def cargo_install(outside, target):
    """Runs the manual's command on the last commit."""
    manual = (ROOT / "docs/guides/installing.md").read_text()
    command = re.search(
        r"^CFLAGS=.*\\\n.*cargo install.*--git URL standfast$", manual, re.MULTILINE
    )
    (repository := outside / "repository").mkdir()
    run("git", "init", "--quiet", "--bare", "--initial-branch=main", repository)
    run("git", "fetch", "--quiet", "--update-shallow", ROOT, "HEAD:main", cwd=repository)
    line = command[0].replace("URL", repository.as_uri()) + " --debug --root cargo"
    run("sh", "-c", line, env=target, cwd=outside)
    return outside / "cargo"


@pytest.fixture(params=["cargo_install", "archive"])
def programs(request):
    return request.getfixturevalue(request.param) / "bin"


def free_ports(count):
    """The first of some consecutive ports, which are free along with those derived from them."""

    def is_free(port):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) != 0

    derived = [i + offset for i in range(count) for offset in [0, 1000, 10000]]
    return next(base for base in range(4100, 4900, 10) if all(is_free(base + it) for it in derived))


def test_all_four_programs_are_there_with_the_allocators_options(programs):
    assert sorted(path.name for path in programs.iterdir()) == PROGRAMS
    for program in PROGRAMS:
        assert run(programs / program, "--version").split()[:2] == [program, VERSION]
    verbose = attempt(programs / "standfast-node", "--version", env={"MIMALLOC_VERBOSE": "1"})
    assert "'allow_thp': 2" in verbose.stderr


def test_the_manual_gives_the_allocators_options_in_full():
    options = tomllib.loads((ROOT / ".cargo/config.toml").read_text())["env"]["CFLAGS"]
    assert f'CFLAGS="{options}"' in (ROOT / "docs/guides/installing.md").read_text()


def test_up_works_outside_the_checkout(programs, outside):
    port, directory = free_ports(6), Path(tempfile.mkdtemp(dir=outside))
    directory.chmod(0o777)
    log = directory / "output"
    with log.open("w") as output:
        command = [programs / "standfast", "up", "--base-port", str(port)]
        up = subprocess.Popen(command, cwd=directory, env={}, stdout=output, **STRANGER)
    try:
        wait_for("up", lambda: "Ready." in log.read_text() or up.poll() is not None)
        master = redis.Sentinel([("127.0.0.1", port + 3)]).master_for("mymaster")
        assert master.set("key", "value") and master.get("key") == b"value"
        up.send_signal(signal.SIGINT)
        assert up.wait(DEADLINE) == 0, log.read_text()
    finally:
        up.kill()


@pytest.mark.parametrize("daemon", ["node", "sentinel", "cluster"])
def test_a_units_command_reports_readiness_and_stops_cleanly(archive, daemon):
    root, unit = archive.parents[1], configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(archive / f"lib/systemd/system/standfast-{daemon}.service")
    service, port = unit["Service"], free_ports(1)
    assert service["Type"] == "notify"
    assert service["WorkingDirectory"] == f"/var/lib/{service['StateDirectory']}"
    program, config, *flags = service["ExecStart"].split()
    program, config, state = (
        root / it[1:] for it in [program, config, service["WorkingDirectory"]]
    )
    config.parent.mkdir(parents=True, exist_ok=True)
    # A file that was written for Debian's Redis asks to be a daemon.
    config.write_text(f"bind 127.0.0.1\nport {port}\ndaemonize yes\n")
    state.mkdir(parents=True)
    state.chmod(0o777)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{state}")
        systemd.settimeout(DEADLINE)
        env = {"NOTIFY_SOCKET": f"@{state}"}
        process = subprocess.Popen([program, config, *flags], cwd=state, env=env, **STRANGER)
        try:
            assert b"READY=1" in systemd.recv(1024)
            assert redis.Redis("127.0.0.1", port).info("server")["process_id"] == process.pid
            process.terminate()
            assert b"STOPPING=1" in systemd.recv(1024)
            assert process.wait(DEADLINE) == 0
        finally:
            process.kill()
    assert list(state.iterdir())


def test_systemd_accepts_the_units_and_makes_their_user(archive, tmp_path):
    for unit in (archive / "lib/systemd/system").iterdir():
        text = unit.read_text().replace("ExecStart=/usr/local", f"ExecStart={archive}")
        (tmp_path / unit.name).write_text(text)
    verdict = attempt("systemd-analyze", "verify", *tmp_path.glob("*.service"))
    assert verdict.returncode == 0 and "standfast" not in verdict.stderr, verdict.stderr
    root = archive.parents[1]
    (root / "etc").mkdir(exist_ok=True)
    run("systemd-sysusers", f"--root={root}")
    assert (root / "etc/passwd").read_text().startswith("standfast:")


@pytest.mark.parametrize(
    ("typed", "completed"),
    [("standfast cluster ens", "ensure"), ("standfast-node --maxmemory-p", "--maxmemory-policy")],
)
def test_shells_complete(archive, typed, completed):
    program, share = typed.split()[0], archive / "share"
    bash = f"""source {share}/bash-completion/completions/{program}
        COMP_WORDS=({typed}) COMP_CWORD={typed.count(" ")}
        function=$(complete -p {program} | sed 's/.*-F //; s/ .*//')
        "$function" {program} "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
        echo "${{COMPREPLY[@]}}" """
    assert run("bash", "-c", bash) == completed
    fish = f"source {share}/fish/vendor_completions.d/{program}.fish; complete -C '{typed}'"
    assert run("fish", "--no-config", "-c", fish).split("\t")[0] == completed
    run("zsh", "-n", share / f"zsh/site-functions/_{program}")
