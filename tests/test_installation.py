"""The wheel, and what earlier releases stored."""

import json
import os
import shutil
import site
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.support.lorawan import Device, events, telemetry, true_delivery_pct
from tests.support.needs import ROOT
from tests.support.servers import Service, free_port, twinloop_json, wait_until
from twinloop_services.serve.data_folder import open_data
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS, TELEMETRY
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.runtime.workers import DeviceWorker, FleetWorker, drain
from twinloop_streams.twin.what_if import what_if

PACKAGES = ("sim/twinloop_sim", "streams/twinloop_streams", "services/twinloop_services")


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(
            [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
            cwd=ROOT,
            check=True,
        )
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            wheel.extractall(folder / "installed")
            sources = (
                path
                for package in PACKAGES
                for path in (ROOT / package).rglob("*")
                if path.is_file()
            )
            wanted = {
                "/".join(path.relative_to(ROOT).parts[1:])
                for path in sources
                if "__pycache__" not in path.parts
            }
            assert wanted <= set(wheel.namelist())

        # Without site, the libraries can be found but the checkout cannot.
        env = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(folder / "installed"), *site.getsitepackages()])
        }
        for arguments in (
            ["init", "vineyard"],
            [
                "optimize",
                "vineyard.toml",
                "--method",
                "random",
                "--budget",
                "3",
                "--report",
                "r.html",
            ],
        ):
            subprocess.run(
                [sys.executable, "-S", "-m", "twinloop_services", *arguments],
                cwd=folder,
                env=env,
                check=True,
            )
        assert (folder / "r.html").exists()


def holds(answer, expected):
    """A later release may say more."""
    if isinstance(expected, dict):
        return all(holds(answer[key], value) for key, value in expected.items())
    if isinstance(expected, list):
        return all(holds(*pair) for pair in zip(answer, expected, strict=True))
    return answer == expected


def test_a_data_folder_of_format_1_opens_whole(tmp_path):
    """It holds a finished rollout, a dead letter, and a report that was stored but not yet read."""
    fixture = ROOT / "tests/fixtures/format-1"
    shutil.copytree(fixture, tmp_path / "data")
    (tmp_path / "c.toml").write_text(f'data = "data"\n[mqtt]\nlisten = "127.0.0.1:{free_port()}"')
    with Service(tmp_path / "c.toml") as service:
        wait_until(lambda: service.get("/v1/fleets/plant/devices/late"))
        for path, expected in json.loads((fixture / "answers.json").read_text()).items():
            answer = service.get(f"/v1/fleets/plant{path}")
            assert holds(answer, expected), path
        assert service.http.post("/v1/fleets/plant/what-if").json()["kpis"]["delivery_pct"] > 90
    (letter,) = twinloop_json("dead-letters", tmp_path / "c.toml")["dead_letters"]
    assert letter["topic"] == "twin/plant/broken/up"


def test_a_lorawan_fleet_of_format_1_goes_on_learning(tmp_path):
    """It holds 105 frames of two devices, the last ten of which were stored but not yet read."""
    shutil.copytree(ROOT / "tests/fixtures/format-1-lorawan", tmp_path / "data")
    weak = Device(-7, fading_db=3)
    with open_data(tmp_path / "data") as log:
        before = load_twin(log, FLEETS.get(log, "site"))
        assert before.calibration.version == 4
        assert 60 < what_if(before, {}, {}).kpis["delivery_pct"] < 95

        later = [event for event in events(weak, Device(), frames=400) if event["fCnt"] >= 105]
        log.append([TELEMETRY.record(f"site/{m.device}", m) for m in telemetry(later)])
        drain(DeviceWorker(log), FleetWorker(log))
        after = load_twin(log, FLEETS.get(log, "site"))
        assert DEVICE_STATE.get(log, "site/d1").totals.sent == 400
    assert after.calibration.version >= 17
    truth = (true_delivery_pct(weak) + 100) / 2
    assert what_if(after, {}, {}).kpis["delivery_pct"] == pytest.approx(truth, abs=3)
