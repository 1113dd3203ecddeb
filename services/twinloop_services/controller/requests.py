"""Asking the controller for something, through the log."""

import time
import uuid
from typing import Any

from twinloop_services.controller.records import JOBS, REQUESTS, Job, Request
from twinloop_sim.errors import ConflictError, UnavailableError
from twinloop_streams.log.protocol import Log

_REQUEST_LIFE_S = 10.0
_GRACE_S = 5.0


def submit(log: Log, fleet: str, action: Any, **details: Any) -> Request:
    request = Request(uuid.uuid4().hex, fleet, action, time.time() + _REQUEST_LIFE_S, **details)
    log.append([REQUESTS.record(fleet, request)])
    return request


def await_answer(log: Log, request: Request) -> Job:
    """The job, once the controller has taken the request up."""
    while time.time() < request.expires + _GRACE_S:
        if job := JOBS.get(log, f"{request.fleet}/{request.id}"):
            if job.status == "refused":
                raise ConflictError(job.reason)
            log.refresh()
            return job
        time.sleep(0.02)
    raise UnavailableError("no controller answered, so the request has lapsed")
