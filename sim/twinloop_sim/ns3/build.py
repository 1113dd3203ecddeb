"""Compiles a driver on first use, and keeps it in the user's cache."""

import hashlib
import os
import shlex
import subprocess
import tempfile
import threading
from pathlib import Path

from twinloop_sim.errors import UnavailableError

_INSTALL = "on Debian 12, run: sudo apt-get install g++ libns3-dev libgsl-dev libsqlite3-dev"
_building = threading.Lock()


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "twinloop"


def _compile(command: list[str], program: Path) -> None:
    try:
        program.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=program.parent)
    except OSError as error:
        raise UnavailableError(f"{program.parent}: {error.strerror}; set XDG_CACHE_HOME") from error
    with scratch:
        built = Path(scratch.name) / program.name
        try:
            done = subprocess.run(
                [*command, "-o", built], capture_output=True, text=True, check=False
            )
        except OSError as error:
            raise UnavailableError(f"the ns3 engine needs a C++ compiler; {_INSTALL}") from error
        if done.returncode:
            cause = next(
                (line for line in done.stderr.splitlines() if "error" in line), done.stderr
            )
            raise UnavailableError(
                f"the ns3 engine needs ns-3.37 ({cause.strip()[-160:]}); {_INSTALL}"
            )
        built.replace(program)  # in one step, because another process may be doing the same


def run_driver(source: Path, modules: tuple[str, ...], request: bytes) -> bytes:
    """Run the C++ program in ``source`` on a request, and return what it prints.

    ``CXX`` and ``CXXFLAGS`` can point at another compiler, or at ns-3 in another place.
    """
    flags = [
        *shlex.split(os.environ.get("CXXFLAGS", "")),
        *(f"-lns3-{module}" for module in modules),
    ]
    compiler = shlex.split(os.environ.get("CXX") or "g++")
    digest = hashlib.sha256(source.read_bytes() + repr([compiler, flags]).encode()).hexdigest()
    program = _cache_folder() / f"ns3-{source.stem}-{digest[:16]}"
    with _building:
        if not program.exists():
            _compile([*compiler, "-std=c++17", "-O2", str(source), *flags], program)
    done = subprocess.run([program], input=request, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().partition("\n")[0][:300]
        raise UnavailableError(
            f"ns-3 failed ({cause or done.returncode}); delete {program} to rebuild it"
        )
    return done.stdout
