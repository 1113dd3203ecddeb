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
_building = threading.Lock()  # so that threads which need the same driver compile it once
# How much of a program's complaint goes into an error: enough for the cause, and no screenful.
_COMPILER_CAUSE_CHARACTERS = 160
_DRIVER_CAUSE_CHARACTERS = 300


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "twinloop"


def _first_error(compiler_output: str) -> str:
    """The end of the compiler's first error, or of all its output if no line is marked as one."""
    errors = (line for line in compiler_output.splitlines() if "error" in line)
    return next(errors, compiler_output).strip()[-_COMPILER_CAUSE_CHARACTERS:]


def _compile(command: list[str], program: Path) -> None:
    """Run the compiler in a scratch folder, and move what it builds to ``program``."""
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
            cause = _first_error(done.stderr)
            raise UnavailableError(f"the ns3 engine needs ns-3.37 ({cause}); {_INSTALL}")
        built.replace(program)  # in one step, because another process may be doing the same


def _cached_program(source: Path, modules: tuple[str, ...]) -> Path:
    """The compiled driver, which is built anew when its source, compiler or flags change."""
    flags = shlex.split(os.environ.get("CXXFLAGS", ""))
    flags += [f"-lns3-{module}" for module in modules]
    compiler = shlex.split(os.environ.get("CXX") or "g++")
    digest = hashlib.sha256(source.read_bytes() + repr([compiler, flags]).encode()).hexdigest()
    program = _cache_folder() / f"ns3-{source.stem}-{digest[:16]}"
    with _building:
        if not program.exists():
            _compile([*compiler, "-std=c++17", "-O2", str(source), *flags], program)
    return program


def run_driver(source: Path, modules: tuple[str, ...], request: bytes) -> bytes:
    """Run the C++ program in ``source`` on a request, and return what it prints.

    ``CXX`` and ``CXXFLAGS`` can point at another compiler, or at ns-3 in another place.

    :param modules: The ns-3 libraries to link, such as ``core`` and ``wifi``.
    :param request: The program's standard input.
    """
    program = _cached_program(source, modules)
    done = subprocess.run([program], input=request, capture_output=True, check=False)
    if done.returncode:
        first_line = done.stderr.decode(errors="replace").strip().partition("\n")[0]
        cause = first_line[:_DRIVER_CAUSE_CHARACTERS] or done.returncode
        raise UnavailableError(f"ns-3 failed ({cause}); delete {program} to rebuild it")
    return done.stdout
