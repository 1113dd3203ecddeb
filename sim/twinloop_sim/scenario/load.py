"""Scenarios from files, shipped examples and ``KEY=VALUE`` assignments."""

import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.arguments import several
from twinloop_sim.errors import InputError, unknown, warn
from twinloop_sim.files.documents import read_document, validate
from twinloop_sim.radio.learned import read_learned
from twinloop_sim.radio.learned_loss import read_model
from twinloop_sim.scenario.geography import Degrees
from twinloop_sim.scenario.merging import merge
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.routing import parents_named
from twinloop_sim.scenario.sections import OWN_KEYS, Devices, Named, Origin
from twinloop_sim.scenario.site_files import SiteFile

_EXAMPLES = Path(__file__).parent.parent / "examples"


def example_names() -> list[str]:
    """The names of the scenarios that come with Twinloop."""
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def example_path(name: str) -> Path:
    """The file of the example with this name."""
    if name not in example_names():
        raise InputError(unknown("example", name, example_names()))
    return _EXAMPLES / f"{name}.toml"


def load_scenario(
    source: str | Path | Mapping[str, Any], assignments: Iterable[str] = ()
) -> Scenario:
    """Read and check a scenario. Its keys are described in docs/scenarios.md.

    :param source: the path of a TOML or JSON file, a dictionary with the same keys, or the name of
        an example such as ``"vineyard"``. A file of that name takes precedence over the example.
    :param assignments: changes to lay over the file, each written ``section.key=value``. A device
        parameter, or a key of ``[devices]``, needs no section. A file named here is relative to
        the current folder, and one named in the scenario is relative to the scenario.
    :returns: a frozen scenario, to pass to ``simulate`` or ``optimize``.
    :raises InputError: if the file cannot be read, or a value is wrong or past a limit.

    >>> scenario = load_scenario("vineyard", ["spreading_factor=9", "devices.count=40"])
    >>> scenario.technology, scenario.devices.count, scenario.config["spreading_factor"]
    ('lorawan', 40, 9)
    """
    if isinstance(source, Mapping):
        document, folder, label = deepcopy(dict(source)), Path(), "the scenario"
    else:
        path, label = Path(source), str(source)
        if label in example_names() and not path.is_file():
            path = example_path(label)
        document, folder = read_document(path), path.parent
    # Merging moves a ``gateways`` key of [config] into the [gateways] section.
    config = document.pop("config", {})
    document = merge(document, {"config": config})
    assigned = set()
    for assignment in several(assignments):
        document = merge(document, _parse_assignment(assignment))
        assigned.add(split_assignment(assignment)[0].rpartition(".")[2])
    _inline_sites(document, folder, label, assigned)
    _inline_propagation_model(document, folder)
    if "calibration_file" in document:
        document["calibration"] = read_learned(folder / str(document.pop("calibration_file")))
    scenario = validate(Scenario, document, label)
    for goal in scenario.parsed_goals:
        goal.warn_if_a_share()
    return scenario


def as_scenario(source: "Scenario | str | Path | Mapping[str, Any]") -> Scenario:
    """A scenario as it is, or whatever ``load_scenario`` makes of the source."""
    return source if isinstance(source, Scenario) else load_scenario(source)


def _origin(document: dict[str, Any], files: dict[str, SiteFile]) -> Degrees | None:
    """As stated; or else the first gateway that is given in degrees, or the middle device."""
    in_degrees = {key: file.places for key, file in files.items() if file.is_in_degrees}
    if "origin_deg" in document or not in_degrees:
        return validate(
            Origin, {"origin_deg": document.get("origin_deg")}, "the scenario"
        ).origin_deg
    if "gateways" in in_degrees:
        latitude, longitude = in_degrees["gateways"][0].tolist()
    else:
        latitude, longitude = np.median(in_degrees["devices"], axis=0).tolist()
        warn(
            f"no gateway is given in degrees, so (0, 0) is the middle of the devices, "
            f"{latitude:.5f}, {longitude:.5f}; give the gateways a file, or set origin_deg"
        )
    document["origin_deg"] = latitude, longitude
    return latitude, longitude


def _own_keys(document: dict[str, Any], source: str) -> set[str]:
    """What a row may give its device."""
    devices = {"count": 1, "radius_m": 1, "period_s": 1, "payload_bytes": 1}
    bare = {"technology": document.get("technology", ""), "devices": devices}
    return {*OWN_KEYS, *validate(Scenario, bare, source).parameters}


def _inline_sites(document: dict[str, Any], folder: Path, source: str, assigned: set[str]) -> None:
    """Replace each ``positions_file`` with what it holds.

    :param assigned: the keys that the user has just set, for all devices alike
    """
    files = {}
    for key in ("devices", "gateways"):
        section = document.get(key)
        if isinstance(section, dict) and "positions_file" in section:
            if "positions_m" in section:
                raise InputError(f"{source}: give positions_m or positions_file, not both")
            files[key] = SiteFile.read(folder / str(section.pop("positions_file")))
    origin = _origin(document, files)
    for key, file in files.items():
        section = document[key]
        section |= {"positions_m": file.positions_m(origin), **file.names()}
        if key == "devices":
            section["own"] = file.own_values(_own_keys(document, source) - assigned)
            if periods_s := [each for each in section["own"].get("period_s", []) if each]:
                section.setdefault("period_s", float(np.median(periods_s)))
    if "devices" in files:
        _inline_parents(document, files["devices"])
    for file in files.values():
        file.name_the_unused()


def _inline_parents(document: dict[str, Any], file: SiteFile) -> None:
    """Make the file's ``parent`` column the tree, unless ``[routing]`` has one of its own."""
    routing = document.get("routing", {})
    has_tree = not isinstance(routing, dict) or routing.get("parents") or routing.get("method")
    if has_tree or "parent" not in file.table.names:
        return
    file.used.add("parent")
    devices, gateways = (
        Named.model_construct(names=section.get("names"), aliases=section.get("aliases"))
        for section in (document["devices"], document.get("gateways", {}))
    )
    try:
        parents = parents_named(file.table.texts("parent"), devices, gateways)
    except InputError as error:
        raise InputError(f"{file.table.path}: {error}") from error
    document["routing"] = routing | {"parents": parents}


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
    if key in (*Scenario.model_fields, "calibration_file") and key != "gateways":
        return {key: value}
    if key in Devices.model_fields or key == "positions_file":
        return {"devices": {key: value}}
    return {"config": {key: value}}
