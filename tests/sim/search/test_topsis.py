import numpy as np
import pytest

from twinloop_sim.kpis import Goal
from twinloop_sim.search.topsis import Criteria, Scale

WEIGHTS = {"delivery_pct": 1.0, "cost": 1.0}


def merit(rows, *goals, weights=WEIGHTS):
    criteria = Criteria(weights, tuple(map(Goal.parse, goals)))
    values = np.array(rows, dtype=float)
    return Scale.over(values, criteria).merit(values)


def test_closeness_matches_a_case_worked_by_hand():
    # Normalised: (0.6, 0.28) and (0.8, 0.96). Each is ideal on one KPI, by 0.68 and 0.2.
    assert merit([[60, 7], [80, 24]]) == pytest.approx([0.68 / 0.88, 0.2 / 0.88])


def test_weights_shift_the_balance():
    assert merit([[60, 7], [80, 24]], weights={"delivery_pct": 4, "cost": 1}).argmax() == 1


def test_meeting_the_goals_comes_before_any_score():
    assert merit([[60, 7], [80, 24]], "delivery_pct>70").argmax() == 1


def test_if_nothing_meets_the_goals_the_nearest_leads():
    ranks = merit([[60, 7], [80, 24], [np.nan, 1]], "delivery_pct>90")
    assert (ranks < 0).all()
    assert np.argsort(-ranks).tolist() == [1, 0, 2]
