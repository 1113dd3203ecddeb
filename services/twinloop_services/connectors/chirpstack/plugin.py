"""Our ADR plugin for ChirpStack, and the device variables through which it is told its targets."""

from pathlib import Path

from twinloop_services.connectors.lorawan.steering import Target, Trial

ALGORITHM = "twinloop"
_TARGET = ("twinloop_dr", "twinloop_tx_power_index", "twinloop_nb_trans")
_TRIAL = "twinloop_trial"
VARIABLES = (*_TARGET, _TRIAL)


def plugin_source() -> str:
    """The JavaScript module that ChirpStack loads."""
    return Path(__file__).with_name("twinloop-adr.js").read_text(encoding="utf-8")


def _fields(target: Target) -> tuple[int | None, ...]:
    return target.data_rate, target.power_index, target.nb_trans


def variables_for(target: Target, trial: Trial | None) -> dict[str, str]:
    """The variables that tell the plugin of a target.

    >>> variables_for(Target(3, None, 1), Trial(Target(2, None, 1), 40, 900))
    {'twinloop_dr': '3', 'twinloop_nb_trans': '1', 'twinloop_trial': '40 900 2 - 1'}
    """
    pairs = zip(_TARGET, _fields(target), strict=True)
    variables = {name: str(value) for name, value in pairs if value is not None}
    if trial:
        numbers = (trial.first_counter, trial.last_counter, *_fields(trial.fallback))
        variables[_TRIAL] = " ".join("-" if each is None else str(each) for each in numbers)
    return variables
