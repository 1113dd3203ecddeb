"""The built-in broker, for a first run. It does not redeliver, so it cannot promise no loss."""

import asyncio
import logging
import threading
import warnings

from amqtt.broker import Broker as Amqtt

from twinloop_services.addresses import Address
from twinloop_services.mqtt.connection import Broker
from twinloop_sim.errors import InputError


class BuiltinBroker:
    def __init__(self, listen: Address) -> None:
        if not listen.is_loopback:
            raise InputError(
                "the built-in broker has no passwords, so it listens on loopback only; "
                "for devices on a network, run Mosquitto and give its address with --mqtt"
            )
        with listen.bind("the built-in MQTT broker") as probe:
            port = probe.getsockname()[1]
        self.address = Broker(listen.host, port)
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="broker", daemon=True)
        self._thread.start()
        self._broker = asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()

    async def _start(self) -> Amqtt:
        config = {
            "listeners": {
                "default": {"type": "tcp", "bind": f"{self.address.host}:{self.address.port}"}
            },
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            broker = Amqtt(config)
        await broker.start()
        return broker

    async def _stop(self) -> None:
        await asyncio.wait([asyncio.ensure_future(self._broker.shutdown())], timeout=2)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        if others:
            await asyncio.wait(others, timeout=1)

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
