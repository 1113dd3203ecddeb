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


class CalibratedWorld(World):
    """Nothing is hidden here. Until there is a calibration, it is the scenario as written."""

    def __init__(self, scenario: Scenario, seed: int, api_url: str, fleet: str) -> None:
        super().__init__(scenario, seed)
        self.network = self._nominal = Network.from_scenario(scenario, seed)
        self._departures = np.random.default_rng([seed, 9]).standard_normal((len(self.network), 1))
        self._url, self.version = f"{api_url.rstrip('/')}/v1/fleets/{quote(fleet, safe='')}", 0

    def _fetch(self) -> dict[str, Any] | None:
        token = secret("READ_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        try:
            answer = urllib3.request("GET", self._url, headers=headers, timeout=3, retries=False)
            return answer.json()["calibration"]
        except (urllib3.exceptions.HTTPError, ValueError, KeyError, TypeError):
            _logger.warning("no calibration from %s; keeping the last", self._url)
            return None

    def _follow(self, calibration: dict[str, Any]) -> None:
        nominal, links = self._nominal, calibration["links"]
        ratios = [each["mean"] / each["nominal"] for each in calibration["currents_ma"].values()]
        reference_db = nominal.path_loss.reference_loss_db + links["excess_loss_db"]
        self.version = calibration["version"]
        self.network = replace(
            nominal,
            loss_db=nominal.loss_db
            + links["excess_loss_db"]
            + links["shadowing_db"] * self._departures,
            path_loss=replace(nominal.path_loss, reference_loss_db=reference_db),
            fading_db=np.full(len(nominal), calibration["fading_db"]),
            currents_ma=nominal.currents_ma * [ratios[0], *ratios],
            interference=Interference(**calibration["interference"]),
        )

    def live(self, settings: Settings, seconds: float) -> Outcome:
        if (calibration := self._fetch()) and calibration["version"] > self.version:
            self._follow(calibration)
        return super().live(settings, seconds)
