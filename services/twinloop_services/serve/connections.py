"""From settings and secrets to an open log."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from twinloop_services.mqtt.connection import Tls, tls_context
from twinloop_services.secrets import secret
from twinloop_services.serve.data_folder import open_data
from twinloop_services.serve.settings import KafkaSection, Settings
from twinloop_sim.errors import InputError
from twinloop_sim.simulation.runs import Runner
from twinloop_streams.log.protocol import Log

if TYPE_CHECKING:
    from twinloop_streams.log.kafka.log import KafkaLog


def _kafka_log(section: KafkaSection) -> "KafkaLog":
    from twinloop_streams.log.kafka.cluster import KafkaSettings
    from twinloop_streams.log.kafka.log import KafkaLog

    username = secret("KAFKA_USERNAME")
    password = secret("KAFKA_PASSWORD")
    if bool(username) != bool(password):
        raise InputError("SASL needs both TWINLOOP_KAFKA_USERNAME and TWINLOOP_KAFKA_PASSWORD")
    settings = KafkaSettings(
        **section.model_dump(exclude={"tls", *Tls.model_fields}),
        tls=tls_context(section) if section.tls or section.ca_file else None,
        username=username,
        password=password,
    )
    return KafkaLog(settings)


@contextmanager
def open_log(settings: Settings, *, is_owner: bool = True) -> Iterator[Log]:
    """Open the log: Kafka if servers are configured, and else SQLite in the data folder.

    :param is_owner: whether to create and lock the data folder; it means nothing on Kafka
    """
    if settings.kafka.servers:
        with closing(_kafka_log(settings.kafka)) as log:
            yield log
    else:
        with open_data(Path(settings.data), is_owner=is_owner) as embedded:
            yield embedded


@contextmanager
def simulation_workers(section: KafkaSection) -> Iterator[Runner]:
    """Yield a runner that hands simulations to the workers behind Kafka."""
    from twinloop_streams.runtime.simulations import KafkaRunner

    with closing(_kafka_log(section)) as log, closing(KafkaRunner(log)) as runner:
        yield runner
