import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.kafka import Kafka
from tests.support.servers import Mosquitto
from twinloop_services.cli.process import collect_less_often

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    """Collect garbage as the command line does, and leave out what has been imported."""
    collect_less_often()
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything is installed, so a skip would hide a broken set-up."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def mosquitto():
    with Mosquitto() as broker:
        yield broker


def pytest_make_parametrize_id(val, argname):
    """Bytes make unreadable names, and gzip's hold the time."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as node:
        yield node
