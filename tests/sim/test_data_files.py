"""Hardware profiles and regions, as a user would write them."""

import pytest

from twinloop_sim import InputError
from twinloop_sim.radio.hardware import packaged_hardware, read_hardware
from twinloop_sim.radio.regions import read_region


def test_a_profile_takes_from_its_base_what_it_does_not_give(tmp_path):
    (tmp_path / "mine.toml").write_text('base = "iotlab-m3-contiki"\nrx_ma = 4.6', "utf-16")
    mine, base = read_hardware(tmp_path / "mine.toml"), packaged_hardware()["iotlab-m3"]
    assert (mine.rx_ma, mine.tx_curve, mine.backoff_unit_us) == (4.6, base.tx_curve, 10_000)


@pytest.mark.parametrize(
    ("read", "text", "problem"),
    [
        (read_hardware, 'base = "sx127"', "did you mean 'sx127x'"),
        (read_hardware, 'base = "ns3"\nrx_mA = 1', "did you mean 'rx_ma'"),
        (read_hardware, 'base = "ns3"\ntx_ma = { "0" = 9, "3" = 8 }', "must rise"),
        (read_hardware, "rx_ma = 1", "technology: is required"),
        (read_region, "data_rates = [13]", "data_rates.0"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, read, text, problem):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=problem):
        read(tmp_path / "mine.toml")
