"""What ``/metrics`` answers."""

from prometheus_client import generate_latest

from twinloop_streams.log.protocol import Log


def exposition(log: Log | None) -> bytes:
    return generate_latest()
