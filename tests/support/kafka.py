import uuid

import pytest

from tests.support.needs import ROOT, program
from tests.support.servers import Process, free_port, wait_until
from twinloop_sim.errors import UnavailableError
from twinloop_streams.log.kafka.cluster import KafkaSettings
from twinloop_streams.log.kafka.log import KafkaLog

ON_KAFKA = pytest.mark.xdist_group("kafka")  # so that these tests share one node


class Kafka(Process):
    def __init__(self, folder):
        program("java")
        program("mvn")
        port = free_port()
        self.servers = f"127.0.0.1:{port}"
        super().__init__([ROOT / "deploy/kafka/local-kafka", folder, port, free_port()], port)

    def fresh_settings(self, **options):
        """Topics of its own for each test."""
        return KafkaSettings(servers=self.servers, prefix=f"t{uuid.uuid4().hex[:8]}", **options)

    def start(self, *, wait=True):
        def answers():
            try:
                KafkaLog(KafkaSettings(servers=self.servers, prefix="probe", partitions=1)).close()
            except UnavailableError:
                return False
            return True

        super().start(wait=wait)
        if wait:
            wait_until(answers, 120, "Kafka")
        return self
