"""Does with rendered objects a small part of what Kubernetes would: it runs their pods."""

import base64
import re
from dataclasses import dataclass
from pathlib import Path

from chart import NAMESPACE, Object, find, of_kind, selects
from clients import Client
from containers import Container, Network, kill, run, stop, wait_for, write_files

DOMAIN = f"{NAMESPACE}.svc.cluster.local"


@dataclass
class Pod:
    workload: Object
    container: Container

    @property
    def spec(self) -> Object:
        (spec,) = self.workload["spec"]["template"]["spec"]["containers"]
        return dict(spec)

    def port(self, name: str) -> int:
        return int(next(it["containerPort"] for it in self.spec["ports"] if it["name"] == name))


class Kubelet:
    def __init__(self, network: Network, directory: Path) -> None:
        self.network, self.directory = network, directory
        self.objects: list[Object] = []
        self.pods: dict[str, Pod] = {}

    def apply(self, objects: list[Object]) -> None:
        """Starts and stops pods to match. Secrets stay as they are, which `lookup` would see to."""
        secrets = of_kind(self.objects or objects, "Secret")
        self.objects = secrets + [it for it in objects if it["kind"] != "Secret"]
        # The Job starts first, as it may in Kubernetes.
        workloads = of_kind(objects, "Job") + of_kind(objects, "StatefulSet", "Deployment")
        wanted = {
            f"{workload['metadata']['name']}-{ordinal}": workload
            for workload in workloads
            for ordinal in range(workload["spec"].get("replicas", 1))
        }
        for name in self.pods.keys() - wanted.keys():
            stop(self.pods.pop(name).container)
        for name, workload in wanted.items():
            if name not in self.pods:
                self.pods[name] = Pod(workload, self._start(name, workload))

    def names(self, component: str) -> list[str]:
        def is_of(pod: Pod) -> bool:
            labels = pod.workload["metadata"]["labels"]
            return bool(labels["app.kubernetes.io/component"] == component)

        return [name for name, pod in self.pods.items() if is_of(pod)]

    def replace(self, *names: str, crash: bool = False) -> None:
        """Ends pods, and starts them again with their claims and at new addresses."""
        (kill if crash else stop)(*(self.pods[name].container for name in names))
        for name in names:
            self.pods[name].container = self._start(name, self.pods[name].workload)

    def lose(self, name: str) -> None:
        """Replaces a pod whose machine has failed, along with its claim."""
        kill(self.pods[name].container)
        run("rm", "-r", self.directory / name)
        self.pods[name].container = self._start(name, self.pods[name].workload)

    def passes(self, name: str, probe: str) -> bool:
        pod = self.pods[name]
        request = pod.spec[probe]["httpGet"]
        return Client(self.network).get(name, pod.port(request["port"]), request["path"])[0] == 200

    def await_job(self) -> None:
        (name,) = self.names("ensure")
        job = self.pods[name].container
        wait_for("the Job", lambda: job.inspect(".State.Status") == "exited")
        assert job.inspect(".State.ExitCode") == "0", job.logs()

    def await_ready(self) -> None:
        """Waits for any Job to succeed, and for the other pods to pass their probes."""
        if self.names("ensure"):
            self.await_job()
        probed = [name for name, pod in self.pods.items() if "readinessProbe" in pod.spec]
        wait_for("readiness", lambda: all(self.passes(it, "readinessProbe") for it in probed))
        assert all(self.passes(name, "livenessProbe") for name in probed)

    def endpoints(self, service: str) -> list[str]:
        """The pods behind a Service, which must all have its ports."""
        spec = find(self.objects, "Service", service)["spec"]
        pods = {
            name: pod
            for name, pod in self.pods.items()
            if selects(spec["selector"], pod.workload["spec"]["template"]["metadata"]["labels"])
        }
        for pod in pods.values():
            assert all(pod.port(port["targetPort"]) == port["port"] for port in spec["ports"])
        return list(pods)

    def secret(self, name: str) -> dict[str, str]:
        data = find(self.objects, "Secret", name)["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def _start(self, name: str, workload: Object) -> Container:
        pod = workload["spec"]["template"]["spec"]
        (spec,) = pod["containers"]
        env = {it["name"]: self._value(name, it) for it in spec.get("env", [])}
        words = [*spec["command"], *spec.get("args", [])]
        program, *args = (re.sub(r"\$\((\w+)\)", lambda it: env[it[1]], word) for word in words)
        options = [
            f"--entrypoint={program}",
            "--no-healthcheck",
            *(f"--env={variable}={value}" for variable, value in env.items()),
            *(self._mount(name, workload, mount) for mount in spec.get("volumeMounts", [])),
            *_rights(pod["securityContext"], spec["securityContext"]),
        ]
        aliases = self._dns_names(name, workload)
        return self.network.start(
            name, *args, options=options, aliases=aliases, image=spec["image"]
        )

    def _value(self, pod: str, variable: Object) -> str:
        match variable:
            case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                return pod
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                return self.secret(name)[key]
        return str(variable["value"])

    def _mount(self, pod: str, workload: Object, mount: Object) -> str:
        claims = workload["spec"].get("volumeClaimTemplates", [])
        volumes = [{"name": claim["metadata"]["name"], "claim": {}} for claim in claims]
        volumes += workload["spec"]["template"]["spec"].get("volumes", [])
        (volume,) = (it for it in volumes if it["name"] == mount["name"])
        source = self.directory / pod / mount["name"]
        match volume:
            case {"configMap": {"name": name}}:
                write_files(source, find(self.objects, "ConfigMap", name)["data"])
            case {"secret": {"secretName": name}}:
                write_files(source, self.secret(name))
            case {"emptyDir": _}:
                run("rm", "-rf", source)
                write_files(source, {})
            case _:
                assert "claim" in volume
                write_files(source, {})
        return f"--volume={source}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"

    def _dns_names(self, pod: str, workload: Object) -> list[str]:
        """Those that a headless Service gives a pod before it is ready."""
        if workload["kind"] != "StatefulSet":
            return []
        name = workload["spec"]["serviceName"]
        service = find(self.objects, "Service", name)["spec"]
        assert service["clusterIP"] == "None" and service["publishNotReadyAddresses"]
        assert selects(service["selector"], workload["spec"]["template"]["metadata"]["labels"])
        return [f"{pod}.{name}.{DOMAIN}", f"{name}.{DOMAIN}"]


def _rights(pod: Object, container: Object) -> list[str]:
    options = [f"--user={pod['runAsUser']}:{pod['runAsGroup']}"]
    options += [f"--cap-drop={name}" for name in container["capabilities"]["drop"]]
    if container["readOnlyRootFilesystem"]:
        options.append("--read-only")
    if not container["allowPrivilegeEscalation"]:
        options.append("--security-opt=no-new-privileges")
    return options
