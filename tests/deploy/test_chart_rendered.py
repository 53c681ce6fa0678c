"""What the chart renders, and what it refuses to."""

import base64
import shutil
import tomllib

import helm_python as helm
import kubernetes_validate
import pytest
import yaml
from chart import CHART, find, of_kind, render, selects
from containers import ROOT

CLUSTER = {"mode": "cluster"}
POD = {
    "antiAffinity": "hard",
    "nodeSelector": {"disk": "fast"},
    "tolerations": [{"key": "dedicated", "operator": "Exists"}],
    "topologySpreadConstraints": [
        {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}
    ],
    "priorityClassName": "high",
    "podLabels": {"team": "42"},
    "podAnnotations": {"note": "a: b"},
}
DAEMON = {
    **POD,
    "config": "loglevel verbose\ntimeout 9",
    "persistence": {"storageClass": "fast"},
    "extraEnv": [{"name": "A", "value": "b"}],
    "extraVolumes": [{"name": "users", "secret": {"secretName": "users"}}],
    "extraVolumeMounts": [{"name": "users", "mountPath": "/users"}],
}
EVERYTHING = {
    "auth": {"existingSecret": "123"},
    "tls": {"enabled": True, "existingSecret": "tls", "authClients": True},
    "imagePullSecrets": [{"name": "registry"}],
    "serviceAccountName": "db",
    "service": {"type": "LoadBalancer", "annotations": {"internal": "true"}},
    "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    "node": DAEMON,
    "sentinel": {**DAEMON, "count": 5},
    "proxy": POD,
}
OFF = {"enabled": False}
BARE = {"persistence": OFF, "antiAffinity": "none", "resources": None}
NOTHING = {
    **dict.fromkeys(["auth", "sync", "proxy", "networkPolicy", "podDisruptionBudget"], OFF),
    "node": {**BARE, "persistence": {}},
    "sentinel": BARE,
}
VARIANTS = {
    f"{mode}-{name}": {"mode": mode, **values}
    for mode in ["sentinel", "cluster"]
    for name, values in {"default": {}, "everything": EVERYTHING, "nothing": NOTHING}.items()
}
each_variant = pytest.mark.parametrize("values", VARIANTS.values(), ids=VARIANTS)


def workloads(objects):
    return of_kind(objects, "StatefulSet", "Deployment", "Job")


def selected(objects, selector):
    templates = {it["metadata"]["name"]: it["spec"]["template"] for it in workloads(objects)}
    return {name for name, it in templates.items() if selects(selector, it["metadata"]["labels"])}


def node_config(values):
    config = find(render(values), "ConfigMap", "db-standfast-node")["data"]["standfast.conf"]
    return config.splitlines()


@each_variant
def test_it_passes_the_linter_and_the_schemas_of_kubernetes(values):
    report = helm.lint(CHART, values, strict=True, kube_version="v1.30.0")
    assert not report["errors"] and all(it["severity"] < 2 for it in report["messages"]), report
    for found in render(values):
        # Its schema belongs to the Prometheus operator.
        if found["kind"] != "ServiceMonitor":
            for version in ["1.25", "1.37"]:
                kubernetes_validate.validate(found, version, strict=True)


@each_variant
def test_each_selector_picks_one_workload_of_this_release_only(values):
    objects = render(values)
    both = objects + render(values, name="other")
    for found in of_kind(objects, "Service", "StatefulSet", "Deployment", "PodDisruptionBudget"):
        selector = found["spec"]["selector"]
        (name,) = selected(both, selector.get("matchLabels", selector))
        assert name.startswith(found["metadata"]["name"])


def test_the_service_monitor_covers_every_daemon():
    objects = render(EVERYTHING)
    (monitor,) = of_kind(objects, "ServiceMonitor")
    (endpoint,) = monitor["spec"]["endpoints"]
    scraped = {
        service["metadata"]["name"]
        for service in of_kind(objects, "Service")
        if selects(monitor["spec"]["selector"]["matchLabels"], service["metadata"]["labels"])
        and endpoint["port"] in [port["name"] for port in service["spec"]["ports"]]
    }
    assert scraped == {"db-standfast-node", "db-standfast-sentinel"}
    assert monitor["metadata"]["labels"]["release"] == "prometheus"
    assert endpoint["relabelings"][0]["replacement"] == "standfast/shop/db"


def test_only_the_release_reaches_the_bus_and_no_peers_admit_nobody():
    objects = render(CLUSTER)
    (policy,) = of_kind(objects, "NetworkPolicy")
    own, *others = policy["spec"]["ingress"]
    everyone = {it["metadata"]["name"] for it in workloads(objects)}
    assert selected(objects, own["from"][0]["podSelector"]["matchLabels"]) == everyone
    assert {it["port"] for rule in others for it in rule["ports"]} == {6379, 7379, 26379, 27379}
    closed = render({"networkPolicy": {"clients": [], "monitoring": []}})
    assert of_kind(closed, "NetworkPolicy")[0]["spec"]["ingress"] == [own]


def test_replication_is_synchronous_and_survives_the_loss_of_one_pod():
    assert {"sync-replication yes", "min-sync-replicas 1"} <= set(node_config({}))
    assert {"sync-replication yes", "min-sync-replicas 0"} <= set(node_config(CLUSTER))
    assert "sync-replication yes" not in node_config(NOTHING)
    assert "cluster-node-timeout 2000000" in node_config({**CLUSTER, "failureTimeoutMs": 2000000})


def test_pods_restart_for_new_settings_but_not_for_more_shards():
    def template(values):
        return find(render({**CLUSTER, **values}), "StatefulSet", "db-standfast-node")["spec"][
            "template"
        ]

    assert template({}) == template({"cluster": {"shards": 4}})
    assert template({}) != template({"node": {"config": "maxmemory 1gb"}})


def test_a_job_never_changes_under_its_name():
    def name(values, revision):
        (job,) = of_kind(render({**CLUSTER, **values}, revision=revision), "Job")
        return job["metadata"]["name"]

    assert len({name({}, 1), name({}, 2), name({"cluster": {"shards": 4}}, 1)}) == 3


def test_a_password_is_kept_as_given_and_only_in_the_secret():
    objects = render({"auth": {"password": 'p"a: #ss'}})
    (secret,) = of_kind(objects, "Secret")
    assert base64.b64decode(secret["data"]["password"]) == b'p"a: #ss'
    assert "#ss" not in str(objects)
    assert of_kind(render({}), "Secret") != of_kind(render({}), "Secret")


def test_long_release_names_stay_short_and_distinct():
    releases = [render(values, name="x" * 52 + end) for values in [{}, CLUSTER] for end in "ab"]
    names = [{it["metadata"]["name"] for it in objects} for objects in releases]
    assert not names[0] & names[1] and max(map(len, set.union(*names))) <= 63
    assert all(len(it["metadata"]["name"]) <= 52 for it in of_kind(releases[0], "StatefulSet"))


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"mode": "ring"}, "mode"),
        ({"replicas": 3}, "replicas"),
        ({"node": {"confg": ""}}, "confg"),
        ({"sentinel": {"count": 2}}, "count"),
        ({"cluster": {"shards": 2}}, "shards"),
        ({"group": {"name": "a\nrequirepass b"}}, "name"),
        ({"sync": {"minReplicas": 3}}, "no write would be taken"),
        ({**CLUSTER, "node": BARE}, "needs node.persistence"),
        ({"sentinel": BARE}, "needs sentinel.persistence"),
        ({"tls": {"enabled": True}}, "tls.existingSecret"),
    ],
)
def test_bad_values_are_refused(values, reason):
    with pytest.raises(helm.HelmError, match=reason):
        render(values)


def test_an_upgrade_that_would_strand_data_is_refused(tmp_path):
    def upgrade(old, new):
        """Renders with a stand-in for `lookup`, which finds nothing without Kubernetes."""
        chart = shutil.copytree(CHART, tmp_path / "standfast", dirs_exist_ok=True)
        installed = find(render(old), "StatefulSet", "db-standfast-node")
        (chart / "installed.yaml").write_text(yaml.safe_dump(installed))
        nodes = chart / "templates/nodes.yaml"
        lookup = 'lookup "apps/v1" "StatefulSet" .Release.Namespace $name'
        nodes.write_text(
            nodes.read_text().replace(lookup, '.Files.Get "installed.yaml" | fromYaml')
        )
        render(new, path=chart)

    four = {**CLUSTER, "cluster": {"shards": 4}}
    draining = {**CLUSTER, "cluster": {"leavingPods": 2}}
    for old, new in [(CLUSTER, four), (four, draining), (draining, CLUSTER)]:
        upgrade(old, new)
    with pytest.raises(helm.HelmError, match="leavingPods=2"):
        upgrade(four, CLUSTER)
    with pytest.raises(helm.HelmError, match="sentinel mode"):
        upgrade({}, CLUSTER)
    upgrade({"sentinel": {"count": 5}}, {})
    for old, reason in [
        ({"sentinel": {"count": 6}}, "sentinel.count to 4 first"),
        ({"auth": OFF}, "auth.enabled cannot change"),
        ({"tls": EVERYTHING["tls"]}, "tls.enabled cannot change"),
        ({"group": {"name": "shop"}}, "group.name cannot change"),
    ]:
        with pytest.raises(helm.HelmError, match=reason):
            upgrade(old, {})


def test_the_job_and_the_scrapes_can_have_credentials_of_their_own():
    env, token = [{"name": "STANDFAST_USER", "value": "tool"}], {"name": "http", "key": "token"}
    monitor = {"enabled": True, "token": token}
    objects = render({**CLUSTER, "ensure": {"env": env}, "serviceMonitor": monitor})
    [job], [scrapes] = of_kind(objects, "Job"), of_kind(objects, "ServiceMonitor")
    assert job["spec"]["template"]["spec"]["containers"][0]["env"] == env
    assert scrapes["spec"]["endpoints"][0]["authorization"] == {"credentials": token}


def test_the_chart_names_the_version_of_the_programs():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version
