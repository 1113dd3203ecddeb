import gzip

import pytest

from twinloop_sim import InputError, load_scenario, simulate
from twinloop_sim.errors import LimitError
from twinloop_sim.scenario.load import example_names

LEAST = 'technology = "802.15.4"\n[devices]\ncount = 5\nradius_m = 10\nperiod_s = 1\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, *assignments):
        path = tmp_path / "s.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path, assignments)

    return write_and_load


@pytest.mark.parametrize("name", example_names())
def test_every_example_simulates(name):
    briefly = ["duration_s=600"] if name == "city" else []
    assert 0 < simulate(load_scenario(name, briefly), replications=1).kpis["delivery_pct"] <= 100


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_the_encoding_and_line_ends_do_not_matter(load, encoding):
    saved = ("# caf\u00e9\n" + LEAST).replace("\n", "\r\n").encode(encoding)
    assert load(saved) == load(gzip.compress(saved)) == load(LEAST)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("perod_s = 2", "s.toml: devices: unknown key 'perod_s'; did you mean 'period_s'"),
        ("[gateway]\ncount = 2", "did you mean 'gateways'"),
        ("[config]\nminbe = 2", "config: unknown parameter 'minbe'; did you mean 'min_be'"),
        ("[config]\nmin_be = 6", r"min_be \(6\) must be at most max_be \(5\)"),
        ("[config]\nframe_retries = 9", "frame_retries must be a whole number from 0 to 7, not 9"),
        ("[config]\nframe_retries = true", "frame_retries must be a whole number"),
        ('[goals]\ndelivery_pct = "high"', "write it like"),
        ('[goals]\ndelivery = ">90"', "did you mean 'delivery_pct'"),
        ('hardware = "sx127x"', "unknown 802.15.4 hardware"),
        ("battery_mah = nan", "devices.battery_mah: input should be"),
        ("[search]\ngateways = [0]", "search: gateways must be"),
        ("oops", "line 6"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, extra, message):
    with pytest.raises(InputError, match=message):
        load(LEAST + extra + "\n")


def test_assignments_find_their_section(load):
    scenario = load(
        LEAST, "min_be=1", "count=7", "gateways=3", "propagation.environment=Urban", "duration_s=5"
    )
    assert (scenario.device_config()["min_be"], scenario.devices.number) == (1, 7)
    assert (scenario.gateways.number, scenario.path_loss.exponent, scenario.run_s) == (3, 3.3, 5)


def test_a_payload_that_a_data_rate_cannot_carry_is_refused():
    with pytest.raises(InputError, match="from 7 to 9 for 100 bytes in this region"):
        load_scenario("vineyard", ["payload_bytes=100", "spreading_factor=12"])


@pytest.mark.parametrize("change", ["period_s=0.0001", "count=6000", "peak.count=100000"])
def test_a_runaway_scenario_is_refused(load, change):
    with pytest.raises(LimitError, match="the limit is"):
        load(LEAST, "duration_s=1000", change)


def test_positions_come_from_a_file_beside_the_scenario(load, tmp_path):
    (tmp_path / "p.csv").write_text("Floor plan\n\nName;X (m);Y (m)\na;1,5;2\nb;-3;4,25\n;;\n")
    scenario = load('technology = "lorawan"\n[devices]\nperiod_s = 60\npositions_file = "p.csv"')
    assert scenario.devices.positions_m == ((1.5, 2, 0), (-3, 4.25, 0))
