"""Run these tests with .ci/deployment, which makes the images that they need."""

from collections.abc import Iterator
from pathlib import Path

import pytest
from containers import Network, run


@pytest.fixture
def network() -> Iterator[Network]:
    made = Network()
    yield made
    made.close()


@pytest.fixture(scope="session")
def certificates(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """A directory with the files of a Secret that cert-manager has made."""
    directory = tmp_path_factory.mktemp("tls")
    new = "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    run(*f"{new} -subj /CN=authority -keyout ca.key -out ca.crt".split(), cwd=directory)
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    run(*f"{new} {signed} -subj /CN=standfast -keyout tls.key -out tls.crt".split(), cwd=directory)
    (directory / "ca.key").unlink()
    (directory / "tls.key").chmod(0o644)
    directory.chmod(0o755)
    return directory
