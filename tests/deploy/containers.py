"""Containers on a network of their own, from which nothing is routed anywhere else."""

import ipaddress
import os
import subprocess
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[2]
IMAGE = os.environ.get("STANDFAST_IMAGE", "standfast-test/standfast:latest")
NEIGHBOURS = "standfast-test/neighbours"
LABEL = os.environ.get("STANDFAST_TEST_LABEL", "standfast-test=by-hand")
# Docker passes names that it does not know to this address, where nothing listens.
NO_NAME_SERVER = "127.0.0.1"
DNS_OPTIONS = ["timeout:1", "attempts:1"]
DEADLINE = 90

T = TypeVar("T")


def attempt(
    *command: object, env: Mapping[str, str] | None = None, cwd: Path | None = None
) -> "subprocess.CompletedProcess[str]":
    return subprocess.run(
        [str(word) for word in command],
        env={**os.environ, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=1800,
        check=False,
    )


def run(*command: object, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> str:
    """The output of a command that must succeed."""
    done = attempt(*command, env=env, cwd=cwd)
    assert done.returncode == 0, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def wait_for(what: str, condition: Callable[[], T | None]) -> T:
    """Polls until the condition gives something true. A broken connection counts as not yet."""
    deadline = time.monotonic() + DEADLINE
    while True:
        try:
            if result := condition():
                return result
            last = repr(result)
        except OSError as error:
            last = repr(error)
        assert time.monotonic() < deadline, f"gave up waiting for {what}; last: {last}"
        time.sleep(0.2)


def write_files(directory: Path, files: Mapping[str, str]) -> Path:
    """Makes a directory in which any user of a container may read and write."""
    directory.mkdir(parents=True, exist_ok=True)
    directory.chmod(0o777)
    for name, text in files.items():
        (directory / name).write_text(text)
        (directory / name).chmod(0o666)
    return directory


@dataclass(frozen=True)
class Container:
    id: str
    name: str
    ip: str

    def exec(self, *command: object) -> str:
        return run("docker", "exec", self.id, *command)

    def passes(self, script: str) -> bool:
        return attempt("docker", "exec", self.id, "sh", "-c", script).returncode == 0

    def inspect(self, field: str) -> str:
        return run("docker", "inspect", "--format", "{{" + field + "}}", self.id)

    def logs(self) -> str:
        done = attempt("docker", "logs", "--tail", 80, self.id)
        return done.stdout + done.stderr


def stop(*containers: Container) -> None:
    """Sends SIGTERM, and expects each to exit cleanly by itself."""
    run("docker", "stop", "--time", DEADLINE, *(it.id for it in containers))
    for it in containers:
        assert it.inspect(".State.ExitCode") == "0", it.logs()


def kill(*containers: Container) -> None:
    run("docker", "kill", *(it.id for it in containers))


class Network:
    """An internal Docker network. It gives out addresses itself, and never one twice."""

    def __init__(self) -> None:
        self.name = f"standfast-test-{uuid.uuid4().hex[:8]}"
        create = ("docker", "network", "create", "--internal", "--label", LABEL, self.name)
        # Docker knows which subnet is free, but takes chosen addresses only in one that is named.
        run(*create)
        template = "{{(index .IPAM.Config 0).Subnet}}"
        subnet = run("docker", "network", "inspect", "--format", template, self.name)
        run("docker", "network", "rm", self.name)
        run(*create, "--subnet", subnet)
        self.subnet = ipaddress.ip_network(subnet)
        self.names: dict[str, str] = {}
        self.containers: list[Container] = []
        self._last_host = 99

    def new_address(self) -> str:
        self._last_host += 1
        return str(self.subnet[self._last_host])

    def resolve(self, host: str) -> str:
        """The address of one of our containers. Nothing else is ever dialled."""
        ip = self.names.get(host, host)
        if self.names and ip[:1].isdigit() and ipaddress.ip_address(ip) in self.subnet:
            return ip
        raise ConnectionError(f"{host!r} is not on the test's network")

    def start(
        self,
        name: str,
        *command: object,
        options: Iterable[object] = (),
        aliases: Iterable[str] = (),
        image: str = IMAGE,
        ip: str | None = None,
    ) -> Container:
        ip, names = ip or self.new_address(), [name, *aliases]
        container = run(
            *("docker", "run", "--detach", "--pull=never", "--label", LABEL, "--hostname", name),
            *("--network", self.name, "--ip", ip, "--dns", NO_NAME_SERVER),
            *(f"--dns-option={option}" for option in DNS_OPTIONS),
            *(f"--network-alias={alias}" for alias in names),
            *options,
            image,
            *command,
        )
        self.names.update(dict.fromkeys(names, ip))
        self.containers.append(Container(container, name, ip))
        return self.containers[-1]

    def close(self) -> None:
        """Removes everything. Pytest shows the logs if the test has failed."""
        for container in self.containers:
            print(f"==== {container.name} at {container.ip}\n{container.logs()}")
        if self.containers:
            run("docker", "rm", "--force", "--volumes", *(it.id for it in self.containers))
        self.names.clear()
        run("docker", "network", "rm", self.name)
