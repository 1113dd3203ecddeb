"""Asking the controller for something, through the log."""

import time
import uuid
from typing import Any

from twinloop_services.controller.records import JOBS, REQUESTS, Job, Request
from twinloop_sim.errors import ConflictError, UnavailableError
from twinloop_streams.log.protocol import Log

# How long a request stays valid. Longer would outlast a busy controller, but a request could then
# take effect after its sender has stopped expecting it.
_REQUEST_LIFE_S = 10.0
# The further wait for the answer to a request that was taken up at the last moment.
_GRACE_S = 5.0
# How often to look for the answer. It trades delay against reads of the log.
_POLL_S = 0.02


def submit(log: Log, fleet: str, action: Any, **details: Any) -> Request:
    """Put a request in the log, and return it.

    :param details: further fields of the ``Request``
    """
    expires = time.time() + _REQUEST_LIFE_S
    request = Request(uuid.uuid4().hex, fleet, action, expires, **details)
    log.append([REQUESTS.record(fleet, request)])
    return request


def await_answer(log: Log, request: Request) -> Job:
    """Wait until the controller has taken a request up, and return its job.

    Raises ``ConflictError`` if it was refused, and ``UnavailableError`` if no answer came in time.
    """
    while time.time() < request.expires + _GRACE_S:
        if job := JOBS.get(log, f"{request.fleet}/{request.id}"):
            if job.status == "refused":
                raise ConflictError(job.reason)
            log.refresh()
            return job
        time.sleep(_POLL_S)
    raise UnavailableError("no controller answered, so the request has lapsed")
