"""Scenarios from files, shipped examples and ``KEY=VALUE`` assignments."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.arguments import several
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import read_document, validate
from twinloop_sim.files.tables import read_table
from twinloop_sim.radio.learned_loss import read_model
from twinloop_sim.scenario.model import Scenario, merge
from twinloop_sim.scenario.sections import Devices

_EXAMPLES = Path(__file__).parent.parent / "examples"
_LEAST_SPAN_M = 0.2


def example_names() -> list[str]:
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise InputError(unknown("example", name, example_names()))
    return _EXAMPLES / f"{name}.toml"


def load_scenario(source: str | Path, assignments: Iterable[str] = ()) -> Scenario:
    """Read a TOML or JSON scenario file, or a shipped example by its name.

    An assignment is ``section.key=value``. A parameter or a device key needs no section.
    """
    path = Path(source)
    if str(source) in example_names() and not path.is_file():
        path = example_path(str(source))
    document = read_document(path)
    document = merge(document, {"config": document.pop("config", {})})
    for assignment in several(assignments):
        document = merge(document, _parse_assignment(assignment))
    for section in (document.get("devices"), document.get("gateways")):
        if isinstance(section, dict) and "positions_file" in section:
            if "positions_m" in section:
                raise InputError(f"{source}: give positions_m or positions_file, not both")
            file = path.parent / str(section.pop("positions_file"))
            section["positions_m"] = _read_positions(file)
    if isinstance(section := document.get("propagation"), dict) and "model_file" in section:
        section["model"] = read_model(path.parent / str(section.pop("model_file")))
    return validate(Scenario, document, source)


def split_assignment(assignment: str) -> tuple[str, Any]:
    """The key and the value of ``KEY=VALUE``. A value that is not TOML is taken as text.

    >>> split_assignment("confirmed = True")
    ('confirmed', True)
    """
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals and text):
        raise InputError(f"{assignment!r} is not KEY=VALUE")
    try:
        literal = text.lower() if text.lower() in ("true", "false") else text
        value = tomllib.loads(f"value = {literal}")["value"]
    except (ValueError, RecursionError):
        value = text
    return key, value


def _parse_assignment(assignment: str) -> dict[str, Any]:
    key, value = split_assignment(assignment)
    if key.endswith("_file"):  # from where the user is, and not from the scenario's folder
        value = str(Path(str(value)).absolute())
    if "." in key:
        for name in reversed(key.split(".", 2)):
            value = {name: value}
        return value
    if key in Scenario.model_fields and key != "gateways":
        return {key: value}
    return {
        "devices" if key in (*Devices.model_fields, "positions_file") else "config": {key: value}
    }


def _read_positions(path: Path) -> list[list[float]]:
    table = read_table(path, default_names=("x", "y", "z"))
    names = {name.removesuffix("_m"): name for name in table.names}
    if not {"x", "y"} <= names.keys():
        raise InputError(f"{path}: needs columns x and y in metres, but has {', '.join(names)}")
    axes = [table.numbers(names[axis], required=True) for axis in "xyz" if axis in names]
    positions_m = np.column_stack(axes)
    places = np.unique(positions_m[:, :2], axis=0)
    if len(places) > 2 and np.ptp(places, axis=0).max() < _LEAST_SPAN_M < np.abs(places).max():
        raise InputError(f"{path}: all lie within {_LEAST_SPAN_M} m; give metres, not degrees")
    return positions_m.tolist()
