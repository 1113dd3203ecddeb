import subprocess
import sys

import pytest

from tests.support.servers import free_port, twinloop, twinloop_json


def test_help_imports_nothing_heavy():
    check = "import sys, twinloop_services.cli; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"


def test_a_new_user_can_init_simulate_and_optimize(tmp_path):
    scenario = twinloop_json("init", "vineyard", cwd=tmp_path)["scenario"]
    assert "already there" in twinloop("init", "vineyard", cwd=tmp_path).stderr
    near, far = (
        twinloop_json("simulate", scenario, "--set", f"radius_m={r}", cwd=tmp_path)
        for r in (1_000, 8_000)
    )
    assert near["kpis"]["delivery_pct"] > 95 > 60 > far["kpis"]["delivery_pct"]
    best = twinloop_json(
        "optimize",
        scenario,
        "--budget",
        15,
        "--goal",
        "delivery_pct>95",
        "--surrogate",
        "sklearn",
        cwd=tmp_path,
    )
    assert (best["evaluations"], best["kpis"]["delivery_pct"] > 95, 0 < best["score"] <= 1) == (
        15,
        True,
        True,
    )
    assert "delivery_pct" in twinloop("simulate", scenario, cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "missing.toml"], "missing.toml: No such file"),
        (["simulate", "factory", "--set", "min_be=9"], "min_be must be"),
        (["optimize"], "either a SCENARIO or --table"),
        (["optimize", "factory", "--goal", "speed>3"], "unknown KPI 'speed'"),
        (["init", "factroy"], "did you mean 'factory'"),
        (["serve", "--fleet", "a/b=factory"], "a fleet name has"),
        (
            ["emulate", "factory", "--mqtt", f"mqtt://me:secret@127.0.0.1:{free_port()}"],
            "cannot reach the broker",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_bad_input_exits_2_with_one_message(arguments, message, tmp_path):
    done = twinloop(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr
    assert "secret" not in done.stderr


def test_a_parameter_that_is_set_is_not_searched():
    arguments = "--set", "tx_power_dbm=-5", "--method", "random", "--budget", 6
    found = twinloop_json("optimize", "factory", *arguments)
    assert {each["config"]["tx_power_dbm"] for each in found["best"]} == {-5}


def test_a_report_cannot_replace_the_measurements(tmp_path):
    (trace := tmp_path / "trace.csv").write_text(text := "time_s,power_w\n0,1\n1,1\n2,1\n")
    done = twinloop("calibrate", "energy", trace, "--report", "./trace.csv", cwd=tmp_path)
    assert (done.returncode, "would replace" in done.stderr, trace.read_text()) == (2, True, text)
