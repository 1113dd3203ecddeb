"""Each module that reaches into another library, against the version that is installed."""

import asyncio
import inspect
import subprocess
import sys
from collections import defaultdict
from types import SimpleNamespace
from unittest.mock import AsyncMock

import numpy as np
import paho.mqtt.client as mqtt
import pytest
from aiokafka import AIOKafkaClient, AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.conn import create_conn
from faust.transport.consumer import Consumer

from twinloop_services.mqtt.connection import Broker
from twinloop_sim.compiling import kernel, step
from twinloop_streams.log.kafka.followed_topics import follow_topic
from twinloop_streams.log.kafka.refusals import _OPTIONS
from twinloop_streams.runtime.faust_offsets import commit_past_markers


def test_faust_still_chooses_its_offset_as_we_replace_it():
    source = inspect.getsource(Consumer)
    assert all(
        f"self.{name}" in source for name in ("_new_offset(", "_acked[", "_acked_index", "_gap[")
    )
    consumer = SimpleNamespace(
        _acked={"p": [3, 5, 7]}, _acked_index=defaultdict(set), _gap=defaultdict(list)
    )
    commit_past_markers(consumer)
    assert (consumer._new_offset("p"), consumer._new_offset("p")) == (8, None)


@pytest.mark.parametrize("kind", [AIOKafkaProducer, AIOKafkaConsumer])
def test_aiokafka_still_has_a_client_that_follows_topics(kind, monkeypatch):
    followed = []
    assert list(inspect.signature(AIOKafkaClient.add_topic).parameters) == ["self", "topic"]
    monkeypatch.setattr(AIOKafkaClient, "add_topic", AsyncMock(side_effect=followed.append))

    async def follow():
        owner = kind(bootstrap_servers="127.0.0.1:1")  # it is never started
        await follow_topic(owner, "t")
        await owner.stop()

    asyncio.run(follow())
    assert followed == ["t"]


def test_aiokafka_still_opens_one_connection_with_the_options_that_we_pass():
    assert {"host", "port", *_OPTIONS} <= set(inspect.signature(create_conn).parameters)


def test_paho_still_reads_and_queues_packets_as_the_bulk_client_expects():
    assert list(inspect.signature(mqtt.Client._sock_recv).parameters) == ["self", "bufsize"]
    queueing = list(inspect.signature(mqtt.Client._packet_queue).parameters)
    assert queueing[:5] == ["self", "command", "packet", "mid", "qos"]
    assert Broker("127.0.0.1", 1).durable_client("unused")._in_packet["command"] == 0


def test_numba_still_inlines_steps_into_a_kernel_that_counts_no_references():
    @step
    def doubled(values, place):
        return 2 * values[place]

    @kernel
    def total(values):
        return doubled(values, 0) + doubled(values, 1)

    assert total(np.array([1.0, 2.0])) == 6.0
    assert total.targetoptions["_nrt"] is False
    assert type(total.stats.cache_path) is str


def test_numba_still_loads_a_cached_kernel_without_setting_up_its_compiler():
    program = (
        "import sys, twinloop_sim; twinloop_sim.simulate('factory', replications=1); "
        "print('numba.np.arraymath' in sys.modules)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", program], text=True) for _ in range(2)]
    assert runs[-1] == "False\n"
