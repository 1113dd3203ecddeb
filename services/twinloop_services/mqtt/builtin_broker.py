"""The built-in broker, for a first run. It does not redeliver, so it cannot promise no loss."""

import asyncio
import logging
import threading
import warnings

from amqtt.broker import Broker as Amqtt

from twinloop_services.addresses import Address
from twinloop_services.mqtt.connection import Broker
from twinloop_sim.errors import InputError

# When closing. Longer waits would let more clients leave cleanly, and delay the exit.
_SHUTDOWN_TIMEOUT_S = 2
_CANCEL_TIMEOUT_S = 1


class BuiltinBroker:
    """An MQTT broker on a thread of its own, which listens on loopback from when it is made.

    :param listen: with port 0 it takes a free one, which ``address`` then shows
    """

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
        listener = {"type": "tcp", "bind": f"{self.address.host}:{self.address.port}"}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        config = {"listeners": {"default": listener}, "plugins": plugins}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            broker = Amqtt(config)
        await broker.start()
        return broker

    async def _stop(self) -> None:
        """Shut the broker down, and cancel any tasks that it leaves behind."""
        shutdown = asyncio.ensure_future(self._broker.shutdown())
        await asyncio.wait([shutdown], timeout=_SHUTDOWN_TIMEOUT_S)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        if others:
            await asyncio.wait(others, timeout=_CANCEL_TIMEOUT_S)

    def close(self) -> None:
        """Stop the broker and its thread."""
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
