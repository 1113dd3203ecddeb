"""Telling people what the controller did: in the process's log, and by a webhook."""

import json
import logging
import queue
import threading
from contextlib import suppress
from typing import Any

import urllib3
from pydantic import Field

from twinloop_services import metrics
from twinloop_services.controller.records import Decision
from twinloop_sim.files.documents import Section

_EVENT_OF_ACTION = {
    "propose": "advice_waiting",
    "start": "rollout_begun",
    "complete": "rollout_completed",
    "roll_back": "rollout_rolled_back",
    "abort": "rollout_aborted",
}
_EVENT_OF_HOLD = {"fidelity": "fidelity_lost", "fault": "fidelity_lost", "silent": "fleet_silent"}
_TROUBLES = ("rollout_rolled_back", "fidelity_lost", "fleet_silent")

_MOST_WAITING = 1_000  # events; a further one is dropped
_TIMEOUT_S = 5.0
_PAUSES_S = (0.0, 1.0, 5.0, 25.0)  # before each attempt
_logger = logging.getLogger("twinloop")


class NotifySection(Section):
    """``[notify]``. The address often holds a secret, so it is never logged."""

    webhook: str | None = Field(None, pattern=r"^https?://[^\s/]\S*$", repr=False)


def event_of(fleet: str, decision: Decision) -> dict[str, Any] | None:
    """The event that a decision amounts to, if any."""
    name = _EVENT_OF_ACTION.get(decision.action) or _EVENT_OF_HOLD.get(decision.code)
    if name is None:
        return None
    return {
        "event": name,
        "id": f"{fleet}/{decision.id}",
        "fleet": fleet,
        "time": decision.time,
        "rollout": decision.rollout,
        "code": decision.code,
        "reason": decision.reason,
    }


class Notifier:
    """The webhook has a thread and a bounded queue of its own, so it can hold nothing up."""

    def __init__(self, settings: NotifySection) -> None:
        self._url = settings.webhook
        self._waiting: queue.Queue[dict[str, Any]] = queue.Queue(_MOST_WAITING)
        self._closed = threading.Event()
        if self._url:
            threading.Thread(target=self._run, name="webhook", daemon=True).start()

    def tell(self, fleet: str, decision: Decision) -> None:
        """Log the decision's event on one line, and queue it for the webhook."""
        if (event := event_of(fleet, decision)) is None:
            return
        level = logging.WARNING if event["event"] in _TROUBLES else logging.INFO
        _logger.log(level, "%s", json.dumps(event))
        if self._url:
            try:
                self._waiting.put_nowait(event)
            except queue.Full:
                self._give_up(event, "too many are waiting")

    def _give_up(self, event: dict[str, Any], why: str) -> None:
        metrics.EVENTS_DROPPED.inc()
        _logger.warning("webhook: event %r was not delivered: %s", event["id"], why)

    def _post(self, event: dict[str, Any]) -> str | None:
        """Returns what went wrong. The answer's body is never read."""
        assert self._url is not None
        try:
            with urllib3.PoolManager(timeout=_TIMEOUT_S, retries=False) as pool:
                answer = pool.request("POST", self._url, json=event, preload_content=False)
                answer.close()
        except (urllib3.exceptions.HTTPError, ValueError) as error:
            return type(error).__name__
        return None if 200 <= answer.status < 300 else f"status {answer.status}"

    def _deliver(self, event: dict[str, Any]) -> None:
        problem: str | None = "the twin stopped"
        for pause_s in _PAUSES_S:
            if problem and not self._closed.wait(pause_s):
                problem = self._post(event)
        if problem:
            self._give_up(event, problem)

    def _run(self) -> None:
        while not self._closed.is_set():
            with suppress(queue.Empty):
                self._deliver(self._waiting.get(timeout=1.0))

    def close(self) -> None:
        """Stop, without waiting. Events that have not been delivered are only in the log."""
        self._closed.set()
