import threading
from contextlib import closing

from tests.support.deployment import FLEET, Deployment, numbered_report
from tests.support.faults import fault_run
from tests.support.servers import Mosquitto, twinloop_json, wait_until
from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.topics import Topics
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_services.serve.supervisor import Supervisor
from twinloop_services.transport.bridge import Bridge
from twinloop_sim.errors import UnavailableError
from twinloop_streams.clock import wall_clock
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.workers import DeviceWorker, drain


def send(broker, numbers, device="d"):
    with closing(Connection(broker)) as connection:
        connection.confirm(
            [connection.publish(f"twin/plant/{device}/up", numbered_report(n)) for n in numbers]
        )


def test_no_report_is_lost_or_counted_twice_when_the_embedded_runtime_is_killed(
    mosquitto, tmp_path
):
    with Deployment(tmp_path, mosquitto, control='mode = "auto"') as twin:
        tally = fault_run(twin, mosquitto, None, reports=10_000, devices=100, rounds=2)
    assert (tally.counted, tally.wrong_devices, tally.reused_versions) == (10_000, 0, 0)


def test_acknowledgements_follow_the_write_in_order_and_never_cross_connections(
    mosquitto,
):  # fault 1
    class FailingLog(SqliteLog):
        """Its third write stalls and fails. Its sixth succeeds, but the bridge dies unaware."""

        writes = 0

        def append(self, records):
            self.writes += 1
            if self.writes == 3:
                all_sent.wait(60)
                raise UnavailableError("the log stalled")
            super().append(records)
            if self.writes == 6:
                raise UnavailableError("killed")
            histories[-1]["written"] += len(records)

    def start_bridge():
        bridge, history = (
            Bridge(log, broker, Native(Topics()), wall_clock, "bridge"),
            {"in": [], "acked": [], "written": 0},
        )
        client = bridge._client
        receive, acknowledge = client.receive, client.acknowledge

        def checked(ids):
            history["acked"] += ids
            assert len(history["acked"]) <= history["written"]
            acknowledge(ids)

        def noted(timeout_s):
            is_connected, messages = receive(timeout_s)
            history["in"] += [number for _, _, number in messages]
            return is_connected, messages

        client.receive, client.acknowledge = noted, checked
        histories.append(history)
        return bridge

    def reports():
        drain(stage)
        return [state.totals.reports for state in DEVICE_STATE.values(log)]

    log, broker, histories, all_sent = (
        FailingLog(),
        Broker.parse(mosquitto.url),
        [],
        threading.Event(),
    )
    stage = DeviceWorker(log)
    with closing(Supervisor("bridge", start_bridge)) as supervisor:
        wait_until(lambda: supervisor.problem is None)
        send(broker, range(1, 10_001))
        all_sent.set()
        wait_until(lambda: reports() == [10_000])
    (state,) = DEVICE_STATE.values(log)
    assert (state.totals.sent, state.totals.missed, state.totals.duplicates > 0) == (
        100_000,
        0,
        True,
    )
    assert len(histories) == 3
    assert all(history["acked"] == history["in"][: len(history["acked"])] for history in histories)


def test_an_overflow_of_the_brokers_queue_is_reported_but_is_not_radio_loss(tmp_path):  # fault 2
    with (
        Mosquitto("allow_anonymous true\nmax_queued_messages 20") as mosquitto,
        Deployment(tmp_path, mosquitto) as twin,
    ):
        broker = Broker.parse(mosquitto.url)
        twin.api.kill()
        send(broker, range(1, 101))
        twin.api.start().wait_until_ready()
        twin.wait_for_reports(20)
        send(broker, range(101, 105))
        (device,) = twin.wait_for_reports(24)
        assert (device["missed"], device["totals"]["sent"], device["delivery_pct"]) == (
            80,
            1_040,
            90,
        )
        assert {
            w["observed"]["delivery_pct"]
            for w in wait_until(lambda: twin.api.get(f"{FLEET}/windows")["windows"])
        } == {90}


def test_a_congested_log_leaves_messages_with_the_broker(mosquitto):
    log, broker, congested = SqliteLog(), Broker.parse(mosquitto.url), []
    with closing(
        Bridge(
            log,
            broker,
            Native(Topics()),
            wall_clock,
            "bridge",
            None,
            lambda: bool(congested),
        )
    ) as bridge:
        wait_until(lambda: bridge.step(0.1) or bridge.is_ready)
        congested.append(True)
        send(broker, range(1, 51))
        assert not any(bridge.step(0.01) for _ in range(10))
        congested.clear()
        wait_until(lambda: bridge.step(0.1) and bridge.received == 50)


def test_a_device_past_the_limit_is_a_dead_letter_until_the_limit_is_raised(mosquitto, tmp_path):
    with Deployment(tmp_path, mosquitto, settings="max_devices = 1") as twin:
        for device in ("a", "b"):
            send(Broker.parse(mosquitto.url), [1], device)
        mosquitto.publish("twin/plant/c/up", "{}")
        letters = wait_until(
            lambda: (
                len(found := twinloop_json("dead-letters", twin.config)["dead_letters"]) == 2
                and found
            )
        )
        assert any("already has 1 devices" in letter["reason"] for letter in letters)
        twin.api.stop()
        twin.config.write_text(twin.config.read_text().replace("max_devices = 1", ""))
        twin.api.start()
        assert twinloop_json("dead-letters", twin.config, "--retry") == {"retried": 1, "failed": 1}
        assert len(twin.wait_for_reports(2)) == 2
        twinloop_json("dead-letters", twin.config, "--drop")
        assert twinloop_json("dead-letters", twin.config) == {"dead_letters": []}
