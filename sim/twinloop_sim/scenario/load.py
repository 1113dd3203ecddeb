"""Scenarios from files, shipped examples and ``KEY=VALUE`` assignments."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.arguments import several
from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import read_document, validate
from twinloop_sim.files.tables import read_table
from twinloop_sim.radio.learned_loss import read_model
from twinloop_sim.scenario.model import Scenario, merge
from twinloop_sim.scenario.sections import Devices

_EXAMPLES = Path(__file__).parent.parent / "examples"
# Positions that all lie closer together than this are taken to be in degrees by mistake.
# A judgement: 0.2 degrees of latitude is 22 km, and no real site is 0.2 m across.
_LEAST_SPAN_M = 0.2


def example_names() -> list[str]:
    """The names of the scenarios that come with Twinloop."""
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def example_path(name: str) -> Path:
    """The file of the example with this name."""
    if name not in example_names():
        raise InputError(unknown("example", name, example_names()))
    return _EXAMPLES / f"{name}.toml"


def load_scenario(source: str | Path, assignments: Iterable[str] = ()) -> Scenario:
    """Read and check a scenario. Its keys are described in docs/scenarios.md.

    :param source: the path of a TOML or JSON file, or the name of an example that comes with
        Twinloop, such as ``"vineyard"``. A file of that name takes precedence over the example.
    :param assignments: changes to lay over the file, each written ``section.key=value``. A device
        parameter, or a key of ``[devices]``, needs no section. A file named here is relative to
        the current folder, and one named in the scenario is relative to the scenario.
    :returns: a frozen scenario, to pass to ``simulate`` or ``optimize``.
    :raises InputError: if the file cannot be read, or a value is wrong or past a limit.

    >>> scenario = load_scenario("vineyard", ["spreading_factor=9", "devices.count=40"])
    >>> scenario.technology, scenario.devices.count, scenario.config["spreading_factor"]
    ('lorawan', 40, 9)
    """
    path = Path(source)
    if str(source) in example_names() and not path.is_file():
        path = example_path(str(source))
    document = read_document(path)
    # Merging moves a ``gateways`` key of [config] into the [gateways] section.
    config = document.pop("config", {})
    document = merge(document, {"config": config})
    for assignment in several(assignments):
        document = merge(document, _parse_assignment(assignment))
    _inline_positions(document, path.parent, source)
    _inline_propagation_model(document, path.parent)
    return validate(Scenario, document, source)


def _inline_positions(document: dict[str, Any], folder: Path, source: str | Path) -> None:
    """Replace each ``positions_file`` with the positions that it holds."""
    for section in (document.get("devices"), document.get("gateways")):
        if isinstance(section, dict) and "positions_file" in section:
            if "positions_m" in section:
                raise InputError(f"{source}: give positions_m or positions_file, not both")
            file = folder / str(section.pop("positions_file"))
            section["positions_m"] = _read_positions(file)


def _inline_propagation_model(document: dict[str, Any], folder: Path) -> None:
    """Replace ``model_file`` with the text that it holds."""
    section = document.get("propagation")
    if isinstance(section, dict) and "model_file" in section:
        file = folder / str(section.pop("model_file"))
        section["model"] = read_model(file)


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
    """Turn an assignment into a document that holds only that change.

    >>> _parse_assignment("spreading_factor=9")
    {'config': {'spreading_factor': 9}}
    """
    key, value = split_assignment(assignment)
    if key.endswith("_file"):  # from where the user is, and not from the scenario's folder
        value = str(Path(str(value)).absolute())
    if "." in key:
        for name in reversed(key.split(".", 2)):
            value = {name: value}
        return value
    if key in Scenario.model_fields and key != "gateways":
        return {key: value}
    if key in Devices.model_fields or key == "positions_file":
        return {"devices": {key: value}}
    return {"config": {key: value}}


def _read_positions(path: Path) -> list[list[float]]:
    """Read rows of x, y and perhaps z from a table."""
    table = read_table(path, default_names=("x", "y", "z"))
    names = {name.removesuffix("_m"): name for name in table.names}
    if not {"x", "y"} <= names.keys():
        raise InputError(f"{path}: needs columns x and y in metres, but has {', '.join(names)}")
    axes = [table.numbers(names[axis], required=True) for axis in "xyz" if axis in names]
    positions_m = np.column_stack(axes)
    if _look_like_degrees(positions_m):
        raise InputError(f"{path}: all lie within {_LEAST_SPAN_M} m; give metres, not degrees")
    return positions_m.tolist()


def _look_like_degrees(positions_m: Floats) -> bool:
    """Whether three or more places lie very close together, and away from the origin."""
    places = np.unique(positions_m[:, :2], axis=0)
    if len(places) <= 2:
        return False
    span_m = np.ptp(places, axis=0).max()
    return bool(span_m < _LEAST_SPAN_M < np.abs(places).max())
