"""Renders the Helm chart."""

from pathlib import Path
from typing import Any

import helm_python as helm
import yaml
from containers import ROOT

CHART = ROOT / "deploy/helm/standfast"
NAMESPACE = "shop"

# A Kubernetes object, or a part of one.
Object = dict[str, Any]


def render(values: Object, name: str = "db", revision: int = 1, path: Path = CHART) -> list[Object]:
    with helm.Chart.load(path) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name=name, namespace=NAMESPACE, revision=revision)
    texts = [text for file, text in files.items() if file.endswith(".yaml")]
    return [found for text in texts for found in yaml.safe_load_all(text) if found]


def of_kind(objects: list[Object], *kinds: str) -> list[Object]:
    return [it for it in objects if it["kind"] in kinds]


def find(objects: list[Object], kind: str, name: str) -> Object:
    (found,) = (it for it in of_kind(objects, kind) if it["metadata"]["name"] == name)
    return found


def selects(selector: dict[str, str], labels: dict[str, str]) -> bool:
    return selector.items() <= labels.items()
