"""A release of the chart, in a namespace of its own on the Kubernetes that `node` has started."""

import base64
import json
import socket
import uuid
from pathlib import Path
from typing import Any

from chart import CHART, Object
from containers import NEIGHBOURS, attempt, run

VOLUMES = 12
# The node has two cores for all pods.
MODEST = {"resources": {"requests": {"cpu": "10m"}}}
VALUES: Object = {
    "image": {"repository": "standfast-test/standfast", "tag": "latest"},
    "proxy": {"image": f"{NEIGHBOURS}:latest", "maxConnections": 100, **MODEST},
    "node": MODEST,
}


class Release:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.namespace = f"test-{uuid.uuid4().hex[:8]}"
        self.kubectl("create", "namespace", self.namespace)
        volumes = [self._volume(f"{self.namespace}-{n}") for n in range(VOLUMES)]
        self.kubectl(
            "create", "-f", self._file({"apiVersion": "v1", "kind": "List", "items": volumes})
        )

    def _file(self, content: Object) -> Path:
        path = self.directory / f"{uuid.uuid4().hex}.json"
        path.write_text(json.dumps(content))
        return path

    def _volume(self, name: str) -> Object:
        (self.directory / name).mkdir()
        anywhere = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]}
        spec = {
            "capacity": {"storage": "8Gi"},
            "accessModes": ["ReadWriteOnce"],
            "local": {"path": str(self.directory / name)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [anywhere]}},
        }
        return {
            "apiVersion": "v1",
            "kind": "PersistentVolume",
            "metadata": {"name": name},
            "spec": spec,
        }

    def kubectl(self, *words: object) -> str:
        return run("kubectl", "--namespace", self.namespace, *words)

    def get(self, *words: object) -> Any:
        return json.loads(self.kubectl("get", "--output=json", *words))

    def _helm(self, verb: str, values: Object, *flags: object) -> list[object]:
        target = ["db", CHART, "--namespace", self.namespace]
        return ["helm", verb, *target, "--values", self._file(values), *flags]

    def install(self, values: Object) -> None:
        command = self._helm("install", VALUES, "--values", self._file(values))
        run(*command, "--wait", "--wait-for-jobs")

    def upgrade(self, values: Object, wait: bool = True) -> None:
        flags = ["--wait", "--wait-for-jobs", "--timeout=10m"] if wait else []
        run(*self._helm("upgrade", values, "--reuse-values", *flags))

    def refusal(self, values: Object) -> str:
        """What Helm says about an upgrade that must fail."""
        done = attempt(*self._helm("upgrade", values, "--reuse-values"))
        assert done.returncode != 0, f"{values} was accepted"
        return done.stderr

    def password(self) -> str:
        return base64.b64decode(self.get("secret/db-standfast-auth")["data"]["password"]).decode()

    def pods(self, component: str) -> dict[str, Object]:
        found = self.get("pods", f"--selector=app.kubernetes.io/component={component}")["items"]
        return {pod["metadata"]["name"]: pod for pod in found}

    def addresses(self, component: str) -> dict[str, str]:
        return {name: pod["status"].get("podIP", "") for name, pod in self.pods(component).items()}

    def service(self, name: str) -> str:
        return f"{name}.{self.namespace}.svc.cluster.local"

    def resolve(self, host: str) -> str:
        try:
            return socket.gethostbyname(host)
        except OSError as error:
            raise ConnectionError(f"{host}: {error}") from error

    def crash(self, *pods: str) -> None:
        """Kills the pods' daemons and replaces the pods, which gives them new addresses."""
        for pod in pods:
            (status,) = self.get(f"pod/{pod}")["status"]["containerStatuses"]
            container = status["containerID"].removeprefix("containerd://")
            run("ctr", "--namespace=k8s.io", "task", "kill", "--signal=KILL", container)
        self.kubectl("delete", "pod", "--now", *pods)

    def lose(self, pod: str) -> None:
        """Replaces a pod together with its volume."""
        self.kubectl("delete", f"persistentvolumeclaim/data-{pod}", "--wait=false")
        self.crash(pod)

    def may_evict(self, pod: str) -> bool:
        """Asks for an eviction, as a drain does."""
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        route = f"/api/v1/namespaces/{self.namespace}/pods/{pod}/eviction"
        done = attempt("kubectl", "create", "--raw", route, "-f", self._file(eviction))
        assert done.returncode == 0 or "disruption budget" in done.stderr, done.stderr
        return done.returncode == 0

    def close(self) -> None:
        """Prints what a failed test needs, and removes the release."""
        print(self.kubectl("get", "pods", "--output=wide"))
        for pod in self.kubectl("get", "pods", "--output=name").split():
            print(pod, attempt("kubectl", "-n", self.namespace, "logs", "--tail=40", pod).stdout)
        self.kubectl("delete", "namespace", self.namespace)
        self.kubectl("delete", "persistentvolumes", "--all")
