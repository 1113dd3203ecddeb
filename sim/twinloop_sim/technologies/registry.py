"""The technologies by name."""

from functools import cache
from importlib import import_module

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.technologies.protocol import BuiltInRule, Technology

# These are imported on first use, because they in turn import the engine. The first is the one
# that a fleet is taken to be while nothing tells.
_BUILT_IN_FOLDERS = ("wpan", "lorawan")
_registered: dict[str, Technology] = {}


@cache
def _built_in() -> dict[str, Technology]:
    modules = (import_module(f"{__package__}.{folder}.technology") for folder in _BUILT_IN_FOLDERS)
    return {module.TECHNOLOGY.name: module.TECHNOLOGY for module in modules}


def technologies() -> dict[str, Technology]:
    """All of them, the built-in ones first.

    >>> list(technologies())[:2]
    ['802.15.4', 'lorawan']
    """
    return _built_in() | _registered


def technology_named(name: str) -> Technology:
    """The technology, or an error that lists the known ones."""
    found = _built_in().get(name) or _registered.get(name)
    if found is None:
        raise InputError(unknown("technology", name, technologies()))
    return found


def register(technology: Technology) -> None:
    """Let scenarios name one more technology, in this process."""
    if technology.name in _built_in():
        raise InputError(f"there is already a technology {technology.name!r}")
    _registered[technology.name] = technology


def built_in_rules() -> dict[str, BuiltInRule]:
    """The local rules of all technologies."""
    return {name: rule for each in technologies().values() for name, rule in each.rules.items()}
