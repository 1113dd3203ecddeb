import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.kafka import ON_KAFKA
from tests.support.servers import Service, twinloop_json, wait_until
from twinloop_sim import InputError, load_scenario
from twinloop_sim.simulation.simulation import Simulation
from twinloop_streams.log.kafka.log import KafkaLog
from twinloop_streams.runtime.simulations import ANSWERS, KafkaRunner

pytestmark = ON_KAFKA
GATEWAYS = list(range(1, 17))  # 4,608 configurations: dozens of tasks, which outlast the kill
SWEEP = ["optimize", "farm", "--method", "exhaustive", "--set", f"search.gateways={GATEWAYS}"]
LARGE = ["simulate", "factory", "--replications", "1"]
for change in ("count=20000", "gateways=400", "radius_m=600", "duration_s=110"):
    LARGE += ["--set", change]


def test_a_sweep_and_a_run_in_parts_equal_the_local_ones_although_a_worker_is_killed(
    kafka, tmp_path
):
    settings, config = kafka.fresh_settings(), tmp_path / "c.toml"
    config.write_text(f'[kafka]\nprefix = "{settings.prefix}"')
    flags = ["--kafka", kafka.servers, "--config", config]
    serving = config, "--kafka", kafka.servers, "--role", "simulator"
    with (
        Service(*serving) as survivor,
        Service(*serving) as victim,
        closing(KafkaLog(settings)) as log,
        closing(log.tail(ANSWERS)) as answers,
        ThreadPoolExecutor() as pool,
    ):

        def has_tasks(worker):
            lag = re.search(
                r'^twinloop_lag\w*{role="simulator"} (.*)', worker.http.get("/metrics").text, re.M
            )
            return float(lag[1]) > 0

        survivor.wait_until_ready()
        victim.wait_until_ready()
        sweep = pool.submit(twinloop_json, *SWEEP, *flags)
        wait_until(lambda: answers.poll(0.1), 120)
        wait_until(lambda: has_tasks(victim))
        victim.kill()
        assert sweep.result() == twinloop_json(*SWEEP)
        assert twinloop_json(*LARGE, *flags) == twinloop_json(*LARGE)

        with closing(KafkaRunner(log)) as runner, pytest.raises(InputError, match="no LoRaWAN"):
            Simulation(load_scenario("vineyard"), engine="ns3", runner=runner).estimates([{}])
