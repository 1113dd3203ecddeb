import re
from pathlib import Path

from benchmarks import closed_loop
from tests.support.servers import twinloop_json


def test_the_demo_fixes_a_fleet_twice_and_writes_a_self_contained_report(tmp_path):
    result = twinloop_json("demo", "--seed", 3, "--out", tmp_path)
    delivery = [
        result[stage]["delivery_pct"] for stage in ("before", "tuned", "disturbed", "after")
    ]
    assert [value > 90 for value in delivery] == [False, True, False, True]
    actions = [decision["action"] for decision in result["decisions"]]
    assert "roll_back" not in actions
    assert 100 <= result["commands_applied"] <= 100 * actions.count("start")
    page = re.sub(
        r"<script>.*?</script>", "", Path(result["report"]).read_text(), count=1, flags=re.S
    )
    assert page.count("Plotly.newPlot") == 2
    assert not re.search(r'(src|href)="(?!data:)', page)


def test_a_lorawan_fleet_ends_near_the_best_of_its_hidden_truth():
    marks = closed_loop.run("vineyard", 1)
    assert marks.passes, marks
    assert marks.rollouts.split("/")[1] == "0", "none is rolled back"
    assert marks.uncalibrated_error_points > 2 * marks.delivery_error_points
