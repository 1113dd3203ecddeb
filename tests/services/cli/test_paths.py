import os

import pytest
from typer.testing import CliRunner

from twinloop_services.cli import app
from twinloop_services.cli.paths import check_paths
from twinloop_sim import InputError


@pytest.mark.parametrize(
    "command",
    [
        "replay missing --report",
        "optimize missing.toml --report",
        "calibrate energy missing --save",
        "calibrate propagation missing --predictions",
        "calibrate offsets missing --report",
        "calibrate kpi missing --value x --report",
        "calibrate delay missing --report",
    ],
)
def test_a_folder_is_refused_as_output_before_any_input_is_read(command, tmp_path):
    with pytest.raises(InputError, match="this is a folder"):
        CliRunner().invoke(app, [*command.split(), str(tmp_path)], catch_exceptions=False)


def test_an_output_below_a_file_is_refused(tmp_path):
    (tmp_path / "log").touch()
    with pytest.raises(InputError, match="log is not a folder"):
        check_paths([], [tmp_path / "log" / "new" / "report.html"])


def test_an_output_in_a_read_only_folder_is_refused(tmp_path, monkeypatch):
    (tmp_path / "locked").mkdir(mode=0o555)

    def as_its_owner(path, mode):  # root, as CI may be, can write anywhere
        return path.exists() and (path.stat().st_mode >> 6) & mode == mode

    monkeypatch.setattr(os, "access", as_its_owner)
    check_paths([], [tmp_path / "report.html"])
    with pytest.raises(InputError, match="cannot be written"):
        check_paths([], [tmp_path / "locked" / "report.html"])


def test_a_report_cannot_replace_the_recording(tmp_path):
    log = str(tmp_path / "log")
    with pytest.raises(InputError, match="would replace"):
        CliRunner().invoke(app, ["replay", log, "--report", log], catch_exceptions=False)
