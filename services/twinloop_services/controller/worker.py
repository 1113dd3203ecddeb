"""The controller's role: requests in, and each fleet's decisions and commands out."""

import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from twinloop_services.controller import audit
from twinloop_services.controller.events import Notifier
from twinloop_services.controller.fleet import FleetController
from twinloop_services.controller.records import REQUESTS, Request
from twinloop_services.controller.view import FleetView
from twinloop_streams.clock import Clock
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.twin.calibration import FleetDefinition

# The most requests that are taken in one step, so that a flood cannot hold up rollouts.
_REQUESTS_PER_STEP = 100
# How often ``settle`` looks at a search. It trades delay against time taken from the search.
_SETTLE_POLL_S = 0.02
_TRIM_EVERY_S = 86_400


class ControllerWorker:
    """Runs a controller for each fleet that this process owns, so each fleet has only one.

    :param configured: definitions that it keeps in the log
    :param is_watching: if False, it acts on requests alone
    :param notifier: is told of each decision, once that is stored
    """

    def __init__(
        self,
        log: Log,
        clock: Clock,
        configured: Iterable[FleetDefinition] = (),
        *,
        is_watching: bool = True,
        notifier: Notifier | None = None,
    ) -> None:
        self._notifier = notifier
        self._trimmed_at: dict[str, float] = {}  # each fleet's audit trail
        self._configured = [FLEETS.record(fleet.name, fleet) for fleet in configured]
        self._log = log
        self._clock = clock
        self._is_watching = is_watching
        self._requests = log.reader(REQUESTS, "controller")
        # Searches run apart, so that rollouts and aborts never wait for one.
        self._searches = ThreadPoolExecutor(1, "search")
        self._fleets: dict[str, FleetController] = {}

    @property
    def is_searching(self) -> bool:
        return any(fleet.is_searching for fleet in self._fleets.values())

    def step(self, timeout_s: float = 0.0) -> bool:
        """Handle new requests, and move each fleet on. Return whether there was any work.

        :param timeout_s: how long to wait for a request
        """
        polled = self._requests.poll(_REQUESTS_PER_STEP, timeout_s)
        requests = [REQUESTS.decode(value) for _, value in polled]
        if self._requests.was_reassigned():
            self._log.refresh()
            self._fleets = {}
        self._keep_definitions()
        has_worked = bool(requests)
        for definition in FLEETS.values(self._log):
            view = FleetView(self._log, definition, self._clock())
            if self._requests.owns(definition.name):
                has_worked |= self._step_fleet(view, requests)
        if requests:
            self._requests.commit()
        return has_worked

    def _step_fleet(self, view: FleetView, requests: list[Request]) -> bool:
        """Move one fleet on. Return whether anything was written."""
        name = view.definition.name
        if name not in self._fleets:
            self._fleets[name] = FleetController(self._log, name, self._searches, view.now)
        controller = self._fleets[name]
        controller.audit_settings(view)
        for request in requests:
            if request.fleet == name and time.time() <= request.expires:
                controller.handle(request, view)
        if self._is_watching or controller.is_searching:
            controller.tick(view)
        outputs = controller.flush()
        if abs(view.now - self._trimmed_at.get(name, 0.0)) > _TRIM_EVERY_S:
            outputs += audit.removals(self._log, name)
            self._trimmed_at[name] = view.now
        if outputs:
            self._requests.write(name, outputs)
        for decision in controller.take_decisions():
            if self._notifier:
                self._notifier.tell(name, decision)
        return bool(outputs)

    def _keep_definitions(self) -> None:
        """Store each configured definition that the log does not hold.

        Another role that starts at the same moment may store its own just after ours.
        """
        for record in self._configured:
            is_ours = self._requests.owns(record.key)
            if is_ours and self._log.get(FLEETS, record.key) != record.value:
                self._requests.write(record.key, [record])

    def settle(self) -> None:
        """Step until any search has ended and been acted on."""
        self.step()
        while self.is_searching:
            self.step(_SETTLE_POLL_S)

    @property
    def is_ready(self) -> bool:
        return self._requests.has_joined

    def lag(self) -> int:
        """How many requests wait to be read."""
        return self._requests.lag()

    def close(self) -> None:
        """Cancel the searches, and stop reading."""
        for fleet in self._fleets.values():
            fleet.close()
        self._searches.shutdown(cancel_futures=True)
        self._requests.close()
        if self._notifier:
            self._notifier.close()
