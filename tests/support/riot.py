"""Stand-ins for M3 nodes with RIOT's gnrc_networking. Their radio is our simulator.

Run as a program, it stands in for serial_aggregator too: `python -m tests.support.riot NODES`.
"""

import heapq
import json
import re
import select
import sys
import time
from itertools import count, cycle
from pathlib import Path

import numpy as np

from twinloop_services.connectors.iotlab.experiment import Experiment, listed_nodes
from twinloop_services.emulator.world import World
from twinloop_sim.engine.outcome import DELIVERED
from twinloop_streams.clock import ManualClock

DEFAULTS = {"retrans": 3, "csma_retries": 4, "power": 0}
IFCONFIG = """\
Iface  7  HWaddr: 5D:02  Channel: 26  NID: 0x23  PHY: O-QPSK
          Long HWaddr: 15:11:6B:10:65:F6:5D:02
           TX-Power: {power}dBm  State: IDLE  max. Retrans.: {retrans}  CSMA Retries: {csma_retries}
          Link type: wireless
          inet6 addr: {address}  scope: link  VAL{routed}
          inet6 group: ff02::1

          Statistics for Layer 2
            TX packets {frames} (Multicast: 3)  bytes 121
            TX succeeded {frames} errors 0
          Statistics for IPv6
            TX packets {frames} (Multicast: 3)  bytes 121
            TX succeeded {frames} errors 0
"""


def node_list(folder, devices=5, spacing_m=6):
    """Writes a list with m3-1 at one end of a row of nodes."""
    items = [
        {"network_address": f"m3-{n + 1}.lille.iot-lab.info", "x": n * spacing_m, "y": 0, "z": 1}
        for n in range(devices + 1)
    ]
    path = folder / "nodes.json"
    path.write_text(json.dumps({"items": items}))
    return path


class RiotNodes:
    """A link to all the nodes, on a clock of its own."""

    def __init__(self, experiment, is_old=False, now=1.8e9):
        self.clock, self.is_old = ManualClock(now), is_old
        self.sink, self.names = experiment.sink.name, experiment.names
        self.world = World(experiment.scenario, 1)
        self.values = {name: dict(DEFAULTS) for name in (self.sink, *self.names)}
        self.typed, self.cut_off, self.overflows = [], set(), 0
        self.sent, self.arrived = dict.fromkeys(self.names, 0), dict.fromkeys(self.names, 0)
        self.is_serving = False
        self.parents = {}  # by name; with any, the nodes have joined a mesh
        self.deadly = None  # a setting under which a node loses every packet
        self._busy_until = dict.fromkeys(self.values, 0.0)
        self._lines, self._order, self._fates = [], count(), {}

    def open(self, on_line, on_end):
        self._on_line = on_line
        return self

    def close(self):
        pass

    def sleep(self, seconds):
        """Goes on to the next line, or by at least 20 ms, so that idle time costs little."""
        next_line_s = self._lines[0][0] - self.clock() if self._lines else 1.0
        self.clock.advance(max(min(next_line_s, 0.02), 1e-6))
        self.flush()

    def flush(self):
        while self._lines and self._lines[0][0] <= self.clock():
            _, _, node, text = heapq.heappop(self._lines)
            if node not in self.cut_off:
                self._on_line(node, text)

    def say(self, node, text, after_s=0.001):
        for line in text.split("\n"):
            heapq.heappush(self._lines, (self.clock() + after_s, next(self._order), node, line))

    def reboot(self, node):
        self.values[node] = dict(DEFAULTS)
        self.is_serving &= node != self.sink
        self.say(node, "\nmain(): This is RIOT! (Version: 2024.10)\nAll up, running the shell now")

    def address(self, node, prefix="fe80"):
        return f"{prefix}::1711:6b10:65f6:5d{int(node[3:]):02x}"

    def settings(self):
        names = {"frame_retries": "retrans", "csma_backoffs": "csma_retries"}
        names |= {"tx_power_dbm": "power"}
        ours = {n: np.array([self.values[d][key] for d in self.names]) for n, key in names.items()}
        return {"min_be": 3, "max_be": 5, **ours}

    def send(self, node, line):
        self.typed.append((node, line))
        if len(line) >= 64 or self.clock() < self._busy_until[node]:
            self.overflows += 1
        elif node not in self.cut_off:
            self._busy_until[node] = self.clock() + 0.0009
            self.say(node, f"> {line}\n{self._answer(node, line)}")

    def _answer(self, node, line):
        form = r"udp send (\S+) 8888 (\S+)" if self.is_old else r"udp send \[(\S+)\]:8888 (\S+)"
        if found := re.fullmatch(form, line):
            self._transmit(node, *found.groups())
            return f"Success: sent {len(found[2])} byte(s) to [{found[1]}]:8888"
        if line == "ifconfig":
            frames = (2**32 - 9 + self.sent.get(node, 0)) % 2**32
            routed = f"\n inet6 addr: {self.address(node, 'fd00')}" if self.parents else ""
            fields = {"address": self.address(node), "routed": routed, "frames": frames}
            return IFCONFIG.format(**fields, **self.values[node])
        if line == "rpl":
            parent = self.address(self.parents[node])
            return f"instance table:\t[X]\n\t\tparent [addr: {parent} | rank: 256]"
        if found := re.fullmatch(r"ifconfig 7 set (retrans|csma_retries|power) (-?\d+)", line):
            key, value = found[1], int(found[2])
            if key == "csma_retries" and value > 5:
                return "error: unable to set CSMA retries"
            self.values[node][key] = min(value, 7) if key == "retrans" else value
            return f"success: set {key} on interface 7 to {value}"
        if line == "udp server start 8888":
            was_serving, self.is_serving = self.is_serving, True
            return "Error: server already running" if was_serving else "Success: started UDP server"
        if line == "udp send":
            return f"usage: udp send {'<addr> <port>' if self.is_old else '<addr>:<port>'} <data>"
        return "Error: unable to parse destination address"

    def _next_latency_s(self, node):
        key = str(self.values)
        if key not in self._fates:
            outcome = self.world.live(self.settings(), 600)
            fates = np.where(outcome.uplink["fate"] == DELIVERED, outcome.uplink["latency"], -1.0)
            each = np.split(fates / 1e6, outcome.traffic.uplink.first[1:-1])
            self._fates[key] = dict(zip(self.names, map(cycle, each), strict=True))
        return float(next(self._fates[key][node]))

    def _transmit(self, node, address, payload):
        self.sent[node] += 1
        latency_s = -1 if self.deadly in self.values[node].items() else self._next_latency_s(node)
        sink = self.address(self.sink, "fd00" if self.parents else "fe80")
        if latency_s < 0 or address != sink or not self.is_serving:
            return
        self.arrived[node] += 1
        data = payload.encode()
        dump = "\n".join(
            f"{start:08X}  " + "  ".join(f"{byte:02X}" for byte in data[start : start + 16])
            for start in range(0, len(data), 16)
        )
        text = f"> Received UDP data from [{self.address(node)}%7]:50000\n{dump}"
        if self.is_old:
            text = f"PKTDUMP: data received:\n{dump}\nsource address: {self.address(node)}"
        for copy in range(1 + (self.sent[node] % 3 == 0)):
            self.say(self.sink, text, 0.001 + latency_s + 0.3 * copy)


def main():
    experiment = Experiment.of(listed_nodes(Path(sys.argv[1]), None), "m3-1", None, ())
    nodes = RiotNodes(experiment, now=time.time())
    nodes.open(lambda node, text: print(f"{time.time()};{node};{text}", flush=True), None)
    with open(0, "rb", buffering=0) as typed:
        while True:
            is_typed, _, _ = select.select([typed], [], [], 0.01)
            nodes.clock.advance(time.time() - nodes.clock())
            nodes.flush()
            if is_typed:
                if not (line := typed.readline().decode().strip()):
                    return
                nodes.send(*line.split(";"))


if __name__ == "__main__":
    main()
