"""The throughput of 802.11a links in ns-3, which is how the P-MLPL paper checks its model."""

from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import on_threads
from twinloop_sim.ns3.build import run_driver

_DRIVER = Path(__file__).with_suffix(".cc")
_MODULES = ("core", "network", "mobility", "propagation", "wifi")


def wifi_throughput_mbps(level_dbm: Floats, fading_db: Floats) -> Floats:
    """Simulate a saturated link at each mean received level, and return its throughput.

    :param fading_db: Equally likely values of the extra loss, of which each frame draws one.
    """
    requests = [np.append(level, fading_db).tobytes() for level in level_dbm]
    replies = on_threads(lambda request: run_driver(_DRIVER, _MODULES, request), requests)
    return np.frombuffer(b"".join(replies))
