import math

import pytest

from twinloop_sim.radio.regions import packaged_regions
from twinloop_sim.technologies.lorawan import phy as lora
from twinloop_sim.technologies.wpan import phy as wpan


def test_low_data_rate_optimisation_is_applied_at_sf12():  # fault 12
    assert lora.time_on_air_s(24, 12, coding_rate=3) == pytest.approx(1.810432, abs=1e-9)
    assert lora.time_on_air_s(23, 12) == pytest.approx(1.482752, abs=1e-9)


@pytest.mark.parametrize(("factor", "milliseconds"), [(7, 61.696), (9, 205.824), (11, 823.296)])
def test_a_ten_byte_uplink_takes_the_well_known_time(factor, milliseconds):
    assert 1e3 * lora.time_on_air_s(23, factor) == pytest.approx(milliseconds)


def test_regions_limit_the_payload_by_data_rate():
    assert packaged_regions()["EU868"].spreading_factors(52) == (7, 8, 9)
    assert packaged_regions()["US915"].spreading_factors(11) == (7, 8, 9, 10)
    assert packaged_regions()["US915"].spreading_factors(12) == (7, 8, 9)


def test_fragments_carry_the_whole_payload_in_as_few_frames_as_fit():
    for size in range(1, wpan.MAX_DATAGRAM_BYTES + 1):
        count, first, middle, last = map(int, wpan.fragments(size))
        if size <= 116:
            assert (count, first) == (1, size)
            continue
        data = [first - 4, *[middle - 5] * (count - 2), last - 5]
        assert sum(data) == size
        assert all(part % 8 == 0 for part in data[:-1])
        assert 0 < data[-1] <= 111
        assert count == 2 + max(math.ceil((size - 112 - 111) / 104), 0)
