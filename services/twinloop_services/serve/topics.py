"""Every topic of the log."""

from typing import Any

from twinloop_services.controller import audit, pauses, records
from twinloop_services.monitoring import sink
from twinloop_services.steering.records import STEERED
from twinloop_streams.log import catalogue
from twinloop_streams.log.protocol import Topic
from twinloop_streams.runtime import simulations

TOPICS: list[Topic[Any]] = [
    catalogue.TELEMETRY,
    catalogue.DEAD_LETTERS,
    catalogue.DEVICE_STATE,
    catalogue.SUMMARIES,
    catalogue.FLEETS,
    catalogue.MEMBERS,
    catalogue.CALIBRATION,
    catalogue.WINDOWS,
    records.COMMANDS,
    records.REQUESTS,
    records.DESIRED,
    records.CONTROL_STATE,
    records.ROLLOUTS,
    records.DECISIONS,
    records.JOBS,
    pauses.PAUSES,
    audit.AUDIT,
    STEERED,
    sink.PROGRESS,
    simulations.TASKS,
    simulations.ANSWERS,
]
