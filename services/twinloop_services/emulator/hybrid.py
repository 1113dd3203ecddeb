"""The simulated part of a hybrid fleet, which follows what the twin learned from the real part."""

import logging
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import numpy as np
import urllib3

from twinloop_services.emulator.world import World
from twinloop_services.secrets import secret
from twinloop_sim.engine.network import Interference, Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.scenario.model import Scenario

_logger = logging.getLogger("twinloop")

# Mixed into the seed, so that these random numbers differ from the world's and the fleet's.
_RANDOM_STREAM = 9
# How long to wait for the calibration. The fleet's next reports wait as well.
_FETCH_TIMEOUT_S = 3


class CalibratedWorld(World):
    """A world that fetches the twin's calibration before each interval, and follows it.

    Nothing is hidden here. Until there is a calibration, it is the scenario as written.
    """

    def __init__(self, scenario: Scenario, seed: int, api_url: str, fleet: str) -> None:
        super().__init__(scenario, seed)
        self._nominal = Network.from_scenario(scenario, seed)
        self.network = self._nominal
        self.version = 0  # of the calibration that it follows
        random = np.random.default_rng([seed, _RANDOM_STREAM])
        # Each device's shadowing, in standard deviations. It is kept as the calibration changes.
        self._shadowing = random.standard_normal((len(self.network), 1))
        self._url = f"{api_url.rstrip('/')}/v1/fleets/{quote(fleet, safe='')}"

    def _fetch(self) -> dict[str, Any] | None:
        token = secret("READ_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        try:
            answer = urllib3.request(
                "GET", self._url, headers=headers, timeout=_FETCH_TIMEOUT_S, retries=False
            )
            return answer.json()["calibration"]
        except (urllib3.exceptions.HTTPError, ValueError, KeyError, TypeError):
            _logger.warning("no calibration from %s; keeping the last", self._url)
            return None

    def _follow(self, calibration: dict[str, Any]) -> None:
        nominal = self._nominal
        links = calibration["links"]
        loss_db = (
            nominal.loss_db + links["excess_loss_db"] + links["shadowing_db"] * self._shadowing
        )
        reference_db = nominal.path_loss.reference_loss_db + links["excess_loss_db"]
        ratios = [each["mean"] / each["nominal"] for each in calibration["currents_ma"].values()]
        tx_ratio = ratios[0]  # the calibration has one transmit current; the network has two
        self.version = calibration["version"]
        self.network = replace(
            nominal,
            loss_db=loss_db,
            path_loss=replace(nominal.path_loss, reference_loss_db=reference_db),
            fading_db=np.full(len(nominal), calibration["fading_db"]),
            currents_ma=nominal.currents_ma * [tx_ratio, *ratios],
            interference=Interference(**calibration["interference"]),
        )

    def live(self, settings: Settings, seconds: float) -> Outcome:
        """Take up a newer calibration if there is one, and then simulate the fleet."""
        calibration = self._fetch()
        if calibration and calibration["version"] > self.version:
            self._follow(calibration)
        return super().live(settings, seconds)
