"""Metrics that belong to one process."""

from prometheus_client import Counter, Gauge, Histogram

MESSAGES = Counter("twinloop_messages", "MQTT messages that the bridge has stored.")
DEAD_LETTERS = Counter("twinloop_dead_letters", "MQTT messages that could not be used.")
COMMANDS = Counter("twinloop_commands", "Commands that the dispatcher has published.")
LAG = Gauge("twinloop_lag_records", "Records that a role has yet to process.", ["role"])
READY = Gauge("twinloop_role_ready", "Whether a role can do its work.", ["role"])
FAILURES = Counter("twinloop_role_failures", "Errors that made a role start again.", ["role"])
WHAT_IF_SECONDS = Histogram("twinloop_what_if_duration_seconds", "Time to answer a what-if.")
