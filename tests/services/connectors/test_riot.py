"""Stock RIOT in the loop: its shell, the sweep, its logs and late power traces."""

import json
import re
import shlex
import sys
from contextlib import closing

import msgspec
import numpy as np
import pytest

from tests.support.needs import ROOT, shared
from tests.support.rig import FLEET, Rig
from tests.support.riot import DEFAULTS, RiotNodes, node_list
from tests.support.servers import TWINLOOP, Process, free_port, twinloop, wait_until
from twinloop_services.connectors.iotlab.experiment import Experiment, listed_nodes
from twinloop_services.connectors.iotlab.meters import Meter
from twinloop_services.connectors.iotlab.riot.node import ABILITIES
from twinloop_services.connectors.iotlab.riot.output import read_interface, read_parent
from twinloop_services.connectors.iotlab.sweep import Sweep
from twinloop_services.connectors.native.messages import decode_command
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import Control
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay
from twinloop_sim import InputError, calibrate_offsets, optimize
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.messages.device import Ack, Command, Report


class Lab:
    def __init__(self, folder, *changes, is_old=False, spacing_m=6):
        listed = listed_nodes(node_list(folder, spacing_m=spacing_m), None)
        self.experiment = Experiment.of(listed, "m3-1", None, changes)
        self.nodes = RiotNodes(self.experiment, is_old)
        timing = {"clock": self.nodes.clock, "sleep": self.nodes.sleep}
        self.testbed = self.experiment.open(self.nodes.open, None, 10.0, 1, **timing)

    def run(self, seconds):
        messages, end = [], self.nodes.clock() + seconds
        while self.nodes.clock() < end:
            messages += self.testbed.step()
        return messages

    def last(self, seconds):
        return {node: each for node, each in self.run(seconds) if isinstance(each, Report)}

    def tell(self, node, *command, **options):
        self.testbed.queue_command(node, Command(*command, **options))
        return [each.status for _, each in self.run(3) if isinstance(each, Ack)]


@pytest.mark.parametrize("is_old", [False, True])
def test_each_arrival_counts_once_and_the_shell_is_never_overrun(is_old, tmp_path):
    lab = Lab(tmp_path, "payload_bytes=50", is_old=is_old, spacing_m=14)
    reports = lab.last(205)
    assert (len(reports), lab.nodes.overflows) == (5, 0)
    assert min(each.delivered / each.sent for each in reports.values()) < 0.9
    for node, report in reports.items():  # the last few seconds are not counted yet
        open_packets = lab.nodes.sent[node] - report.sent
        assert 0 <= lab.nodes.arrived[node] - report.delivered <= open_packets < 20
        assert report.sent / report.uptime_s == pytest.approx(1, rel=0.25)
        assert report.payload_bytes < 50


def test_a_trial_lapses_a_confirmed_change_outlives_a_reboot_and_a_clamp_is_refused(tmp_path):
    lab = Lab(tmp_path)
    first = lab.last(15)["m3-2"]
    for refused in ({"frame_retries": 9}, {"tx_power_dbm": 20}, {"min_be": 2}):
        assert lab.tell("m3-2", 1, refused) == ["rejected"]
    assert not any(" set " in line for _, line in lab.nodes.typed)
    assert lab.tell("m3-2", 1, {"frame_retries": 6}) == ["applied"]
    assert lab.tell("m3-2", 2, {"tx_power_dbm": -7}, revert_after_s=30) == ["applied"]
    assert lab.tell("m3-2", 1, {"frame_retries": 0}) == []
    assert lab.tell("m3-2", 3, {"frame_retries": 0}, expires=5) == []
    lab.nodes.reboot("m3-2")
    lab.run(3)
    assert lab.nodes.values["m3-2"] == DEFAULTS | {"retrans": 6, "power": -7}
    last = lab.last(45)["m3-2"]
    assert lab.nodes.values["m3-2"] == DEFAULTS | {"retrans": 6}
    assert last.boot != first.boot
    assert last.config == first.config | {"frame_retries": 6}

    lab.nodes.values["m3-2"] = dict(DEFAULTS)  # a reboot whose banner was missed
    lab.run(65)
    assert lab.tell("m3-2", 3, {"csma_backoffs": 1}, revert_after_s=900) == ["applied"]
    lab.testbed.close()
    assert lab.nodes.values["m3-2"] == DEFAULTS | {"retrans": 6}


@pytest.mark.parametrize("fault", ["reboot", "unseen reboot", "cut off"])
def test_a_sink_that_is_away_is_not_radio_loss(fault, tmp_path):
    lab = Lab(tmp_path, spacing_m=1)
    lab.run(25)
    if fault == "reboot":
        lab.nodes.reboot("m3-1")
    lab.nodes.is_serving = fault == "cut off"
    lab.nodes.cut_off = {"m3-1"} if fault == "cut off" else set()
    lab.run(30)
    lab.nodes.cut_off = set()
    reports = lab.last(60).values()
    assert len(reports) == 5
    assert sum(each.delivered for each in reports) > 0.98 * sum(each.sent for each in reports)


def test_nothing_that_a_node_prints_becomes_a_command(tmp_path):
    lab = Lab(tmp_path)
    lab.nodes.address = lambda *_: "fe80::1%;m3-2;reboot\ninet6 addr: ;reboot"
    for text in ("m3-3;reboot", "> udp send [::1]:1 0.;reboot", "00000000  3B  72", "Iface 7;x"):
        lab.nodes.say("m3-1", text, 4)
    lab.run(20)
    assert lab.tell("m3-2", 1, {"power 0;reboot": 1}) == ["rejected"]
    allowed = r"ifconfig|udp send|udp server start 8888|udp send \[fe80::1\]:8888 [0-9a-f]+\.x*"
    assert len(lab.nodes.typed) > 50
    assert all(re.fullmatch(allowed, line) for _, line in lab.nodes.typed)


def test_the_recorded_ifconfig_of_the_host_build_is_read():
    log = shared("iotlab/shells/riot-mesh.log").read_text()
    found = read_interface("\n".join(re.findall(r";m3-3;(.*)", log)))
    assert (found.number, found.values) == (6, {"tx_power_dbm": 0})
    assert set(map(str, found.addresses)) == {"fe80::3", "2001:db8::3"}


class RiotRig(Rig):
    def __init__(self, lab):
        super().__init__()
        self.lab, self.clock, self.scenario = lab, lab.nodes.clock, lab.experiment.scenario
        control = Control(dwell_s=40, budget=16, surrogate="sklearn")
        self.definition = define_fleet(self.log, FLEET, self.scenario, control, ABILITIES)
        self.fleet = self
        self.start_on(self.log)

    def receive(self, device, payload):
        self.lab.testbed.queue_command(device, decode_command(payload))
        return []

    def run(self, intervals=1):
        for _ in range(2 * intervals):
            self.ingest(
                (node, "ack" if isinstance(each, Ack) else "up", msgspec.json.encode(each))
                for node, each in self.lab.run(5)
            )
            self.control()


def test_the_loop_learns_rolls_out_and_rolls_back(tmp_path):
    lab = Lab(tmp_path, "period_s=0.2", spacing_m=9)
    for values in lab.nodes.values.values():
        values |= {"retrans": 0, "power": -17}
    rig = RiotRig(lab)
    rig.run_until(lambda: rig.rollouts)
    assert {"min_be", "max_be"}.isdisjoint(n for s in rig.rollouts[0].steps for n in s.target)
    rig.ask("approve", rollout=1)
    assert rig.finish_rollout().status == "completed"
    good = json.dumps(lab.nodes.values)
    assert lab.nodes.values["m3-6"]["power"] > -17

    rig.run(5)
    lab.nodes.deadly = "retrans", 7  # a fault that the twin cannot foresee
    rig.ask("create", config={"frame_retries": 7})
    rig.ask("approve", rollout=rig.rollouts[-1].id)
    assert rig.finish_rollout().status == "rolled_back"
    assert json.dumps(lab.nodes.values) == good


@pytest.mark.parametrize(
    ("budget", "strategy"), [(None, "online"), (3, "online"), (3, "cost-aware")]
)
def test_a_sweep_finds_the_best_and_writes_what_the_other_commands_read(budget, strategy, tmp_path):
    lab = Lab(tmp_path, "period_s=0.25", spacing_m=9)
    configs = [{"tx_power_dbm": p, "frame_retries": n} for p in (-17, 3) for n in (0, 1)]
    experiment, out = lab.experiment, tmp_path / "out"
    sweep = Sweep(experiment.scenario, experiment.space(configs), experiment.names, 30, out, False)
    with closing(lab.testbed):
        result = sweep.run(lab.testbed, sweep.prepare(budget, strategy, 1), budget, strategy)
    assert (result.evaluations, result.config["tx_power_dbm"]) == (budget or 4, 3)
    truth = lab.nodes.world.live(lab.nodes.settings() | result.config, 600).kpis()
    assert result.kpis["delivery_pct"] == pytest.approx(truth["delivery_pct"], abs=4)
    assert result.kpis["latency_ms"] == pytest.approx(truth["latency_ms"], rel=0.2)
    assert all(values == DEFAULTS for values in lab.nodes.values.values())
    assert optimize(out / "runs.csv", method="exhaustive", goals=["delivery_pct>90"]).config == (
        result.config
    )
    assert calibrate_offsets(out / "samples.csv").wasserstein["simulator"] > 0
    with pytest.raises(InputError, match="exists already"):
        Sweep(experiment.scenario, experiment.space(configs), experiment.names, 30, out, False)


def test_one_command_gives_a_live_twin_and_another_a_sweep(tmp_path):
    nodes = node_list(tmp_path, 3)
    stand_in = f"import os; os.chdir({str(ROOT)!r}); from tests.support.riot import main; main()"
    way = [nodes, "--gateway", "m3-1", "--aggregator"]
    way.append(shlex.join([sys.executable, "-c", stand_in, str(nodes)]))
    assert "cannot set" in twinloop("iotlab", "sweep", *way, "--try", "min_be=1").stderr
    tries = ["--try", "tx_power_dbm=0", "--try", "tx_power_dbm=3", "--seconds", "2", "--json"]
    swept = twinloop("iotlab", "sweep", *way, *tries, "--out", tmp_path / "out")
    assert json.loads(swept.stdout)["evaluations"] == 2

    config, url = tmp_path / "twin.toml", f"127.0.0.1:{free_port()}"
    config.write_text(f'window_s = 2\n[mqtt]\nlisten = "127.0.0.1:{free_port()}"\n')

    def fleet():
        answer = twinloop("status", "lab", "--url", f"http://{url}", "--json")
        return json.loads(answer.stdout or "{}")

    with Process([*TWINLOOP, "iotlab", "up", *way, "--config", config, "--http", url]):
        wait_until(lambda: fleet().get("devices") == 3, 90)
        assert "min_be" not in fleet()["abilities"]["settable"]
        asked = twinloop("what-if", "lab", "--url", f"http://{url}", "--json")
        assert json.loads(asked.stdout)["kpis"]["power_mw"] == pytest.approx(165, abs=2)


@pytest.mark.parametrize(
    ("name", "sent", "delivered", "warnings"),
    [
        ("iotlab/shells/riot-mesh.log", [20, 20, 25, 20], [20, 20, 24, 20], ["node_rebooted m3-4"]),
        (
            "iotlab/shells/riot-relay-dies.log",
            [10, 20, 25, 20],
            [6, 6, 6, 5],
            ["node_crashed m3-2", "node_crashed m3-3", "node_rebooted m3-4"],
        ),
        ("awkward/serial/riot-2026-udp.log", [30, 30], [30, 30], []),
        ("awkward/serial/late-duplicates.log", [30, 30], [30, 20], []),
        ("awkward/serial/sink-port-closes.log", [15, 15], [15, 15], ["sink_absent m3-1"]),
    ],
)
def test_logs_replay_with_their_true_counts(name, sent, delivered, warnings):
    result = replay(read_recordings([shared(name)]))
    assert [each.sent for each in result.devices] == sent
    assert [each.delivered for each in result.devices] == delivered
    assert [f"{each.code} {each.device}" for each in result.warnings if each.device] == warnings


@pytest.mark.parametrize(
    ("receipt", "code"), [("got one", "no_receipts"), ("source address: fd00::2", "unknown_sender")]
)
def test_receipts_that_cannot_be_placed_give_a_warning_and_no_delivery(receipt, code, tmp_path):
    path = tmp_path / "slow.log"
    line = "{0}.0;m3-2;Success: sent 5 byte(s)\n{0}.5;m3-1;{1}\n"
    path.write_text("".join(line.format(1_790_000_000 + n, receipt) for n in range(9)))
    result = replay(read_recordings([path]))
    assert result.devices[0].delivery_pct is None
    assert code in {each.code for each in result.warnings}


@pytest.mark.parametrize("period_s", [0.07, 0.53, 1.06, 4.2])
@pytest.mark.parametrize("has_hole", [False, True])
def test_power_from_a_trace_in_blocks_is_right_or_absent(period_s, has_hole, tmp_path):
    rig, meter, path = Rig(), Meter(tmp_path, "m3-7"), tmp_path / "m3_7.oml"
    start, length_s = rig.clock(), max(700 * period_s, 200)
    times = np.arange(0, length_s, period_s)
    if has_hole:
        times = times[np.abs(times / length_s - 0.5) > 0.1]
    row = "0.123456\t1\t1234\t{:.0f}\t{:.0f}\t0.165000\t3.300000\t0.050000\n"
    rows = [row.format(start + t // 1, t % 1 * 1e6) for t in times]
    text, ends = "".join(rows), np.cumsum([0, *map(len, rows)])
    reports = []
    for seq, now in enumerate(np.arange(10.0, length_s, 10)):
        path.write_text(text[: ends[times.searchsorted(now)] // 8_192 * 8_192])
        meter.hold(Report("a", seq, time=start + now, uptime_s=float(now)))
        reports += meter.release(start + now)
    rig.ingest([("m3-7", "up", msgspec.json.encode(each, enc_hook=float)) for each in reports])
    evidence = DEVICE_STATE.get(rig.log, f"{FLEET}/m3-7").evidence
    assert evidence.metered_s > 0.15 * length_s
    assert evidence.energy_j / evidence.metered_s == pytest.approx(0.165, rel=0.01)


def test_nodes_of_a_mesh_report_their_parents_and_a_change_of_parent(tmp_path):
    lab = Lab(tmp_path)
    lab.nodes.parents = {f"m3-{n + 1}": f"m3-{n}" for n in range(1, 6)}
    assert {node: each.parent for node, each in lab.last(45).items()} == lab.nodes.parents
    lab.nodes.parents["m3-6"] = "m3-2"
    report = lab.last(30)["m3-6"]
    assert (report.parent, lab.nodes.overflows) == ("m3-2", 0)
    assert report.delivered > 0


def test_the_parents_in_real_riot_output_are_the_recorded_routes():
    lines = shared("iotlab/shells/riot-mesh.log").read_text().splitlines()
    texts = {f"m3-{n}": "\n".join(x for x in lines if f";m3-{n};" in x) for n in range(1, 6)}
    parents = [read_parent(text) for text in texts.values()]
    assert [each and str(each) for each in parents] == [None, *(f"fe80::{n}" for n in (1, 2, 3, 2))]
