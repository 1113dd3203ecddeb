import json
import signal
from contextlib import closing

import pytest
from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from tests.support.deployment import FLEET, Deployment, numbered_report
from tests.support.faults import fault_run
from tests.support.kafka import ON_KAFKA
from tests.support.rig import Rig
from tests.support.servers import TWINLOOP, Process, Service, twinloop_json, wait_until
from twinloop_services.transport.bridge import to_record
from twinloop_streams.log.catalogue import CALIBRATION, DEVICE_STATE, FLEETS, SUMMARIES, TELEMETRY
from twinloop_streams.log.kafka.cluster import started
from twinloop_streams.log.kafka.log import KafkaLog
from twinloop_streams.log.kafka.mirror import read_to_end
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.devices import Devices
from twinloop_streams.runtime.faust_app import FaustFleetWorker
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.runtime.workers import FLEET_READER, DeviceWorker, drain

pytestmark = ON_KAFKA
SHRINKING = {
    "compacted": {
        "cleanup.policy": "compact",
        "segment.ms": "100",
        "min.cleanable.dirty.ratio": "0",
    },
    "trimmed": {"cleanup.policy": "compact,delete"},
}


def telemetry(first, last, devices=200):
    return [
        to_record(f"twin/plant/d{device}/up", numbered_report(seq, device), 1.8e9 + seq)
        for seq in range(first, last + 1)
        for device in range(devices)
    ]


def states_after(records):
    log = SqliteLog()
    log.append(records)
    drain(DeviceWorker(log))
    return log.scan(DEVICE_STATE)


def test_the_loop_closes_with_each_role_in_its_own_process(kafka, mosquitto, tmp_path):
    emulate = [
        *TWINLOOP,
        "emulate",
        "factory",
        "--fleet",
        "plant",
        "--mqtt",
        mosquitto.url,
        "--speed",
        "30",
    ]
    with (
        Deployment(tmp_path, mosquitto, kafka, control='mode = "auto"\nbudget = 24') as twin,
        Process(emulate),
    ):
        rollouts = f"{FLEET}/rollouts"
        wait_until(
            lambda: [r for r in twin.api.get(rollouts)["rollouts"] if r["status"] == "completed"],
            150,
        )
        assert twin.api.get(FLEET)["observed"]["delivery_pct"] > 85
        assert all(device["desired"] == device["reported"] for device in twin.devices())

        mosquitto.publish("twin/plant/odd/up", "not JSON")
        (letter,) = wait_until(lambda: twinloop_json("dead-letters", twin.config)["dead_letters"])
        assert letter["topic"] == "twin/plant/odd/up"
        assert [service.stop() for service in twin.roles.values()] == [0] * 6


def test_the_same_telemetry_gives_the_same_totals_and_estimates_in_both_runtimes(kafka):
    rig = Rig()
    rig.controller = None
    with closing(KafkaLog(kafka.fresh_settings())) as log:
        log.append([FLEETS.record("plant", rig.definition)])
        with closing(DeviceWorker(log)) as devices:
            for life in range(2):  # the Faust app starts again midway, from its tables
                with closing(FaustFleetWorker(log)) as fleets:
                    for interval in range(5 * life + 1, 5 * life + 6):
                        rig.clock.advance(30)
                        messages = rig.fleet.live()[1]
                        rig.ingest(messages)
                        log.append(
                            [
                                to_record(f"twin/plant/{d}/up", body, rig.clock())
                                for d, _, body in messages
                            ]
                        )
                        wait_until(
                            lambda: (
                                not devices.step(0.05)
                                and log.scan(DEVICE_STATE) == rig.log.scan(DEVICE_STATE)
                            )
                        )
                        assert interval == next(DEVICE_STATE.values(log)).totals.reports
                    wait_until(
                        lambda: (
                            fleets.step()
                            or log.get(CALIBRATION, "plant") == rig.log.get(CALIBRATION, "plant")
                        )
                    )
        wait_until(lambda: load_twin(log, rig.definition).members == rig.twin.members)


def test_a_worker_joins_one_freezes_and_one_is_killed_under_load(kafka, tmp_path):  # fault 10
    settings, records = kafka.fresh_settings(), telemetry(1, 60)
    (tmp_path / "c.toml").write_text(
        f'[kafka]\nservers = "{kafka.servers}"\nprefix = "{settings.prefix}"'
    )
    first, second = (Service(tmp_path / "c.toml", "--role", "device") for _ in range(2))

    def has_caught_up(count):
        return lambda: sum(state.totals.reports for state in DEVICE_STATE.values(log)) == count

    with closing(KafkaLog(settings)) as log, first:
        log.append(records[:2_000])
        wait_until(has_caught_up(2_000))
        with second:
            log.append(records[2_000:5_000])
            wait_until(has_caught_up(5_000))
            log.append(records[5_000:8_000])
            first.process.send_signal(signal.SIGSTOP)
            wait_until(has_caught_up(8_000))
            first.process.send_signal(signal.SIGCONT)
            log.append(records[8_000:])
            second.kill()
            wait_until(has_caught_up(12_000))
        assert log.scan(DEVICE_STATE) == states_after(records)


@pytest.mark.parametrize("state", ["empty", "compacted", "trimmed"])
def test_recovery_ends_whatever_is_left_of_the_state_topic(kafka, state):  # fault 9
    async def shrink():
        admin = await started(AIOKafkaAdminClient(bootstrap_servers=kafka.servers))
        name = log.cluster.name(DEVICE_STATE)
        await admin.alter_configs(
            [ConfigResource(ConfigResourceType.TOPIC, name, SHRINKING[state])]
        )
        if state == "trimmed":
            await admin.delete_records({TopicPartition(name, 0): RecordsToDelete(-1)})
        await admin.close()

    async def has_shrunk():
        await log._append([DEVICE_STATE.record("x/y", None)])  # a write rolls the segment over
        stored = read_to_end(log.cluster, log.cluster.partitions_of(DEVICE_STATE))
        return len([record async for record in stored if record.value]) < 15

    def run_to(seq, count):
        with closing(DeviceWorker(log)) as worker:
            log.append(telemetry(seq, seq, 5))
            wait_until(lambda: worker.step(0.1))
        assert [s.totals.reports for s in DEVICE_STATE.values(log)] == [count] * 5
        assert {s.totals.sent for s in DEVICE_STATE.values(log)} == {10 * seq}

    with closing(KafkaLog(kafka.fresh_settings(partitions=1))) as log:
        log.cluster.call(log.cluster.create([DEVICE_STATE, SUMMARIES, TELEMETRY]))
        if state == "empty":
            return run_to(1, 1)
        for seq in (1, 2, 3):
            run_to(seq, seq)
        log.cluster.call(shrink())
        wait_until(lambda: log.cluster.call(has_shrunk()))
        # Counters run from boot, so even lost state costs only the count of reports.
        run_to(4, 4 if state == "compacted" else 1)
    return None


def test_no_report_is_lost_or_counted_twice_whatever_is_killed(
    kafka, mosquitto, tmp_path
):  # faults 1, 19
    with Deployment(tmp_path, mosquitto, kafka, control='mode = "auto"') as twin:
        tally = fault_run(twin, mosquitto, kafka, reports=10_000, devices=100, rounds=1)
    assert (tally.counted, tally.wrong_devices, tally.reused_versions) == (10_000, 0, 0)
    assert tally.command_versions > 1


def test_two_bridges_share_a_subscription(kafka, mosquitto, tmp_path):
    with (
        Deployment(
            tmp_path, mosquitto, kafka, roles=["bridge", "device", "api"], mqtt='share = "twinloop"'
        ) as twin,
        Service(twin.config, "--role", "bridge", "--client-id", "second") as second,
    ):
        second.wait_until_ready()
        mosquitto.publish(
            "twin/plant/d/up", *(json.loads(numbered_report(seq)) for seq in range(1, 101))
        )
        (device,) = twin.wait_for_reports(100)
        assert (device["totals"]["sent"], device["duplicates"]) == (1_000, 0)
        assert "twinloop_messages_total 50.0" in second.http.get("/metrics").text


def test_the_fleet_stages_position_keeps_up_with_many_small_transactions(kafka):
    settings = kafka.fresh_settings()
    with closing(KafkaLog(settings)) as log, closing(FaustFleetWorker(log)) as fleets:
        writer = log.reader(TELEMETRY, "writer")
        wait_until(lambda: writer.poll(1, 0.05) or writer.has_joined)
        for summary in Devices().process((r.key, r.value) for r in telemetry(1, 1, 100))[:100]:
            writer.write("plant", [summary])
        writer.close()

        async def positions():
            admin = await started(AIOKafkaAdminClient(**settings.client_options()))
            found = await admin.list_consumer_group_offsets(f"{settings.prefix}.{FLEET_READER}")
            await admin.close()
            return [position.offset for position in found.values()]

        # Each record is followed by its transaction's marker.
        wait_until(lambda: fleets.step(0.5) or 199 in log.cluster.call(positions()), 40)
