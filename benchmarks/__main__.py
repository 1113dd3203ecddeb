"""Runs every benchmark, or those named: ``make bench ONLY=search``."""

import sys
from importlib import import_module

NAMES = (
    "real_links",
    "worlds",
    "simulator_speed",
    "ns3_agreement",
    "mesh_ns3",
    "mesh_links",
    "search",
    "closed_loop",
    "steering",
    "controller_peers",
    "whole_twin",
    "long_replay",
    "faults",
    "calibration",
    "bridging",
    "hybrid",
    "scale",
    "levels",
    "delay",
)

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES:
            sys.exit(f"unknown benchmark {name!r}; choose from {', '.join(NAMES)}")
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {name}: {(module.__doc__ or '').splitlines()[0]}\n", flush=True)
        module.main()
