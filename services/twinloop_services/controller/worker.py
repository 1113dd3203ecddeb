"""The controller's role: requests in, and each fleet's decisions and commands out."""

import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from twinloop_services.controller.fleet import FleetController
from twinloop_services.controller.records import REQUESTS
from twinloop_services.controller.view import FleetView
from twinloop_streams.clock import Clock
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.twin.calibration import FleetDefinition


class ControllerWorker:
    def __init__(
        self,
        log: Log,
        clock: Clock,
        configured: Iterable[FleetDefinition] = (),
        *,
        is_watching: bool = True,
    ) -> None:
        """Unless ``is_watching``, it acts on requests alone."""
        self._configured = [FLEETS.record(fleet.name, fleet) for fleet in configured]
        self._log, self._clock, self._is_watching = log, clock, is_watching
        self._requests = log.reader(REQUESTS, "controller")
        # Searches run apart, so that rollouts and aborts never wait for one.
        self._searches = ThreadPoolExecutor(1, "search")
        self._fleets: dict[str, FleetController] = {}

    @property
    def is_searching(self) -> bool:
        return any(fleet.is_searching for fleet in self._fleets.values())

    def step(self, timeout_s: float = 0.0) -> bool:
        requests = [REQUESTS.decode(value) for _, value in self._requests.poll(100, timeout_s)]
        if self._requests.was_reassigned():
            self._log.refresh()
            self._fleets = {}
        self._keep_definitions()
        has_worked = bool(requests)
        for definition in FLEETS.values(self._log):
            name, view = definition.name, FleetView(self._log, definition, self._clock())
            if not self._requests.owns(name):  # one controller is active for each fleet
                continue
            if name not in self._fleets:
                self._fleets[name] = FleetController(self._log, name, self._searches)
            controller = self._fleets[name]
            for request in requests:
                if request.fleet == name and time.time() <= request.expires:
                    controller.handle(request, view)
            if self._is_watching or controller.is_searching:
                controller.tick(view)
            if outputs := controller.flush():
                self._requests.write(name, outputs)
                has_worked = True
        if requests:
            self._requests.commit()
        return has_worked

    def _keep_definitions(self) -> None:
        """Another role that starts at the same moment may store its own just after ours."""
        for record in self._configured:
            if (
                self._requests.owns(record.key)
                and self._log.get(FLEETS, record.key) != record.value
            ):
                self._requests.write(record.key, [record])

    def settle(self) -> None:
        """Step until any search has ended and been acted on."""
        self.step()
        while self.is_searching:
            self.step(0.02)

    @property
    def is_ready(self) -> bool:
        return self._requests.has_joined

    def lag(self) -> int:
        return self._requests.lag()

    def close(self) -> None:
        self._searches.shutdown(cancel_futures=True)
        self._requests.close()
