"""Metrics that belong to one process."""

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

MESSAGES = Counter("twinloop_messages", "MQTT messages that the bridge has stored.")
DEAD_LETTERS = Counter("twinloop_dead_letters", "MQTT messages that could not be used.")
EVENTS_DROPPED = Counter("twinloop_events_dropped", "Events that the webhook never took")
COMMANDS = Counter("twinloop_commands", "Commands that the dispatcher has published.")
REFUSED_POINTS = Counter("twinloop_refused_points", "Points that InfluxDB would not take.")
LAG = Gauge("twinloop_lag_records", "Records that a role has yet to process.", ["role"])
READY = Gauge("twinloop_role_ready", "Whether a role can do its work.", ["role"])
FAILURES = Counter("twinloop_role_failures", "Errors that made a role start again.", ["role"])
WHAT_IF_SECONDS = Histogram("twinloop_what_if_duration_seconds", "Time to answer a what-if.")


def observe_role(role: str, *, is_ready: bool, lag: int) -> None:
    """Publish whether a role is ready, and how many records it has yet to process."""
    READY.labels(role).set(is_ready)
    LAG.labels(role).set(lag)
    FAILURES.labels(role)  # so that its first failure shows as a rise from zero
