"""Clients on this machine for the servers in containers."""

import functools
import http.client
import itertools
import socket
import ssl
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import redis
from containers import wait_for
from redis.backoff import NoBackoff
from redis.retry import Retry

NODE, SENTINEL = 6379, 26379
TIMEOUT = 3


class Network(Protocol):
    def resolve(self, host: str) -> str:
        """Raises ConnectionError for a name that it does not know."""


class Moved(ConnectionError):
    def __init__(self, host: str) -> None:
        super().__init__(f"moved to {host}")
        self.host = host


@functools.cache
def tls_context(directory: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=directory / "ca.crt")
    context.load_cert_chain(directory / "tls.crt", directory / "tls.key")
    context.check_hostname = False
    return context


class Connection(redis.Connection):
    """The library's own kind for TLS would read all the system's authorities for each request."""

    def __init__(self, tls: ssl.SSLContext | None, **options: Any) -> None:
        super().__init__(**options)  # type: ignore[no-untyped-call]
        self.tls = tls

    def _connect(self) -> socket.socket:
        plain = socket.create_connection((self.host, self.port), TIMEOUT)
        return self.tls.wrap_socket(plain) if self.tls else plain


@dataclass
class Client:
    """Makes a connection for each request, and gives replies as they are on the wire."""

    network: Network
    password: str | None = None
    # A directory with ca.crt, tls.crt and tls.key.
    tls: Path | None = None
    protocol: int = 2

    def call(self, host: str, *words: object, port: int = NODE) -> Any:
        """Raises ConnectionError for an error reply too."""
        options: dict[str, Any] = {
            "host": self.network.resolve(host),
            "port": port,
            "password": self.password,
            "protocol": self.protocol,
            "socket_timeout": TIMEOUT,
            "decode_responses": True,
            "retry": Retry(NoBackoff(), 0),
        }
        connection: Any = Connection(tls_context(self.tls) if self.tls else None, **options)
        try:
            connection.send_command(*words)
            return connection.read_response()
        except redis.exceptions.MovedError as moved:
            raise Moved(moved.host) from moved
        except redis.RedisError as error:
            raise ConnectionError(f"{host}: {words[0]}: {error!r}") from error
        finally:
            connection.disconnect()

    def info(self, host: str, section: str, port: int = NODE) -> dict[str, str]:
        return fields(self.call(host, "INFO", section, port=port))

    def role(self, host: str) -> str:
        return self.info(host, "replication")["role"]

    def sentinel(self, host: str, *words: object) -> Any:
        return self.call(host, "SENTINEL", *words, port=SENTINEL)

    def master(self, sentinel: str, group: str = "mymaster") -> str:
        return str(self.sentinel(sentinel, "get-master-addr-by-name", group)[0])

    def get(self, host: str, port: int, path: str) -> tuple[int, str]:
        connection = http.client.HTTPConnection(self.network.resolve(host), port, timeout=TIMEOUT)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def copies_in_sync(self, nodes: Iterable[str]) -> list[int]:
        """For each master that serves, how many nodes have all that it has acknowledged."""
        infos = [self.info(node, "replication") for node in nodes]
        masters = [info for info in infos if info.get("sync_state") == "serving"]
        return [int(info["sync_replicas"]) + 1 for info in masters]


def fields(text: str) -> dict[str, str]:
    pairs = (line.partition(":") for line in text.splitlines())
    return {name: value for name, _, value in pairs}


# Sends a command to wherever it belongs.
Route = Callable[..., Any]


def through_sentinels(client: Client, sentinels: Iterable[str], group: str = "mymaster") -> Route:
    turns = itertools.cycle(sentinels)
    return lambda *words: client.call(client.master(next(turns), group), *words)


def through_cluster(client: Client, nodes: Iterable[str]) -> Route:
    turns = itertools.cycle(nodes)

    def route(*words: object) -> Any:
        try:
            return client.call(next(turns), *words)
        except Moved as moved:
            return client.call(moved.host, *words)

    return route


class Writer:
    """Appends to three lists in different thirds of the slots, and notes what is acknowledged."""

    KEYS = ("b", "c", "a")

    def __init__(self, route: Route) -> None:
        self.route = route
        self.acknowledged: dict[str, list[str]] = {key: [] for key in self.KEYS}
        self.stopped = threading.Event()

    def write(self, key: str) -> None:
        while not self.stopped.wait(0.05):
            value = uuid.uuid4().hex
            try:
                self.route("RPUSH", key, value)
            except ConnectionError:
                continue
            self.acknowledged[key].append(value)

    def verify(self) -> None:
        """Waits until writes go on, and then looks for each one that was ever acknowledged."""
        for key in self.KEYS:
            self._verify(key)

    def _verify(self, key: str) -> None:
        values = self.acknowledged[key]
        goal = len(values) + 3
        wait_for(f"writes to {key} to be acknowledged", lambda: len(values) >= goal)
        expected = set(values)
        stored = wait_for(f"{key} to be read", lambda: self.route("LRANGE", key, 0, -1))
        lost = expected - set(stored)
        assert not lost, f"{len(lost)} of {len(expected)} acknowledged writes to {key} are lost"


@contextmanager
def writing(route: Route) -> Iterator[Writer]:
    writer = Writer(route)
    threads = [threading.Thread(target=writer.write, args=[key]) for key in writer.KEYS]
    for thread in threads:
        thread.start()
    try:
        writer.verify()
        yield writer
    finally:
        writer.stopped.set()
        for thread in threads:
            thread.join()
