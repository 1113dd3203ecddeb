import json

import numpy as np
import pytest

from tests.support.servers import twinloop, twinloop_json
from twinloop_sim import InputError
from twinloop_sim.backhaul.detailed import detailed_delays_ms, read_routed
from twinloop_sim.backhaul.generate import generate_topology, generate_traffic
from twinloop_sim.backhaul.gensim import Topology, Trace, read_gensim, write_gensim


def host(name, other):
    edge = {"type": "edge", "id": f"{name}_{other}", "source": name, "destination": other}
    return {"type": "host", "id": name, "edges": [edge | {"bandwidth": 1_000_000_000}]}


PAIR = {"type": "topology", "id": "Pair", "nodes": [host("a", "b"), host("b", "a")]}
ARRIVAL = {
    "type": "arrival",
    "id": "x",
    "time": 0.01,
    "source": "a",
    "destination": "b",
    "size": 1000,
}
TRAFFIC = {"type": "traffic", "id": "Pair-Traffic", "arrivals": [ARRIVAL]}


def saved(path, document):
    path.write_text(document if isinstance(document, str) else json.dumps(document))
    return path


def test_files_in_the_shape_of_the_thesis_load_and_run(tmp_path):
    routed = read_routed(saved(tmp_path / "a", PAIR), saved(tmp_path / "b", TRAFFIC))
    assert detailed_delays_ms(routed) == pytest.approx([0.008])


@pytest.mark.parametrize(("kind", "document"), [(Topology, PAIR), (Trace, TRAFFIC)])
def test_json_to_xml_and_back_changes_nothing_even_with_markup_in_a_name(kind, document, tmp_path):
    document = document | {"id": '<é & "x">'}
    write_gensim(tmp_path / "b.xml", read_gensim(saved(tmp_path / "a.json", document), kind))
    write_gensim(tmp_path / "c.json", read_gensim(tmp_path / "b.xml", kind))
    assert json.loads((tmp_path / "c.json").read_text()) == document


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (PAIR | {"nodes": [host("a", "b")]}, "must lead from 'a' to another"),
        (PAIR | {"nodes": [host("a", "b"), *PAIR["nodes"]]}, "two nodes are named 'a'"),
        (json.dumps(PAIR).replace("1000000000", "0"), r"nodes\[0\].edges\[0\].bandwidth"),
        (TRAFFIC, "'traffic'"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><topology id="&a;"/>', "DOCTYPE"),
        ('<topology id="t">' * 60 + "</topology>" * 60, "more than 50 deep"),
        ('<topology id="t">' * 9_000 + "</topology>" * 9_000, "nested too deeply"),
        ('<topology id="t"><host id="a">', "line 1"),
    ],
    ids=range(8),
)
def test_a_faulty_topology_is_explained(document, message, tmp_path):
    with pytest.raises(InputError, match=f"net.txt: .*{message}"):
        read_gensim(saved(tmp_path / "net.txt", document), Topology)


def test_connectedness_is_the_share_of_pairs_that_are_linked():
    def edges(shape, connectedness):
        made = generate_topology(
            shape, 60, name="n", connectedness=connectedness, bandwidth_bps=1e6
        )
        made.check()
        return len(made.edges())

    assert (edges("mesh", 1), edges("mesh", 0), edges("star", 1)) == (60 * 59, 0, 120)
    assert edges("mesh", 0.3) == pytest.approx(0.3 * 60 * 59, rel=0.1)


def test_traffic_is_even_random_or_bursty():
    star = generate_topology("star", 4, name="n", connectedness=1, bandwidth_bps=1e6)

    def spread(pattern):
        trace = generate_traffic(star, pattern, 5_000, interval_s=0.1, sizes=(10, 20))
        assert all(each.source != each.destination for each in trace.arrivals)
        gaps_s = np.diff([each.time for each in trace.arrivals])
        return gaps_s.std() / gaps_s.mean()

    assert [spread("constant"), spread("poisson")] == pytest.approx([0, 1], abs=0.05)
    assert spread("train") > 2


def test_the_commands_nest_convert_and_check(tmp_path):
    def run(line):
        return twinloop_json(*line.split(), cwd=tmp_path)

    run("topology generate mesh rack.json --count 3")
    run("topology generate star site.json --count 2 --of rack.json")
    run("topology convert site.json site.xml")
    assert run("topology check site.xml") == {"id": "site", "hosts": 6, "switches": 1, "edges": 24}
    run("traffic generate site.xml load.xml --count 40")
    assert run("traffic simulate site.json load.xml")["messages"] == 40
    refused = twinloop("traffic", "check", "load.xml", "--topology", "rack.json", cwd=tmp_path)
    assert (refused.returncode, "no route leads from" in refused.stderr) == (2, True)
