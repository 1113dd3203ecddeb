"""A fleet's goals can be given without a scenario, or over its own."""

import pytest

from twinloop_services.serve.settings import load_fleets, load_settings
from twinloop_sim import InputError
from twinloop_streams.twin.inferred import scenario_of


def goals_with(tmp_path, lines):
    path = tmp_path / "twinloop.toml"
    path.write_text(f"[fleets.farm]\n{lines}")
    (definition,) = load_fleets(load_settings(path, {}))
    return {str(goal) for goal in scenario_of(definition, []).parsed_goals}


@pytest.mark.parametrize("scenario", ["", 'scenario = "factory"'])
def test_they_are_the_goals_of_its_twin(tmp_path, scenario):
    goals = goals_with(tmp_path, f'goals = ["delivery_pct > 97", "latency_ms<=50"]\n{scenario}')
    assert goals == {"delivery_pct>97", "latency_ms<=50"}


def test_a_wrong_one_is_refused_at_the_start(tmp_path):
    with pytest.raises(InputError, match="did you mean 'delivery_pct'"):
        goals_with(tmp_path, 'goals = ["delivery>97"]')
