"""Reaching a broker."""

import ssl
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from twinloop_services.mqtt.bulk_client import BulkClient
from twinloop_services.secrets import secret
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_sim.files.documents import Section

KEEPALIVE_S = 30
_PATIENCE_S = 10.0
_IN_FLIGHT = 100

Client = TypeVar("Client", bound=mqtt.Client)


class Tls(Section):
    ca_file: str | None = None  # default: the system's authorities
    cert_file: str | None = None
    key_file: str | None = None


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str) -> "Broker":
        problem = InputError("an MQTT address looks like mqtt://HOST:PORT or mqtts://HOST:PORT")
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
        except ValueError:
            raise problem from None  # the cause would repeat the address, and so any password
        if parts.scheme not in ("mqtt", "mqtts", "tcp") or not parts.hostname:
            raise problem
        tls = ssl.create_default_context() if parts.scheme == "mqtts" else None
        username, password = (part and unquote(part) for part in (parts.username, parts.password))
        return cls(parts.hostname, port or (8883 if tls else 1883), tls, username, password)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"

    def client(self) -> mqtt.Client:
        return self._configured(mqtt.Client(CallbackAPIVersion.VERSION2))

    def durable_client(self, client_id: str) -> BulkClient:
        """It keeps its session while away, and acknowledges messages by hand."""
        version = CallbackAPIVersion.VERSION2
        return self._configured(
            BulkClient(version, client_id, clean_session=False, manual_ack=True)
        )

    def _configured(self, client: Client) -> Client:
        client.max_inflight_messages_set(_IN_FLIGHT)
        client.reconnect_delay_set(1, 5)
        if self.username:
            client.username_pw_set(self.username, self.password)
        if self.tls:
            client.tls_set_context(self.tls)
        return client

    def connect(self, client: mqtt.Client) -> None:
        try:
            client.connect(self.host, self.port, KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise UnavailableError(f"cannot reach the broker at {self}: {error}") from error


class Connection:
    """A client with a thread of its own, which reconnects and subscribes again by itself."""

    def __init__(
        self,
        broker: Broker,
        subscriptions: Sequence[str] = (),
        on_message: Callable[[str, bytes], None] | None = None,
    ) -> None:
        self._broker, self._subscriptions = broker, subscriptions
        self._answered, self._refusal = threading.Event(), ""
        self._client = client = broker.client()
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self._answered.set()
        if on_message:
            client.on_message = lambda _client, _data, message: on_message(
                message.topic, bytes(message.payload)
            )
        broker.connect(client)
        client.loop_start()
        if not self._answered.wait(_PATIENCE_S) or self._refusal:
            self.close()
            raise UnavailableError(f"the broker at {broker} {self._refusal or 'does not answer'}")

    def _on_connect(
        self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, _: Any
    ) -> None:
        self._refusal = f"refused the connection: {reason}" if reason.is_failure else ""
        if self._subscriptions and not self._refusal:
            client.subscribe([(topic, 1) for topic in self._subscriptions])
        else:
            self._answered.set()

    @property
    def is_connected(self) -> bool:
        return self._client.is_connected()

    def publish(self, topic: str, payload: bytes) -> mqtt.MQTTMessageInfo:
        """Queue a message at QoS 1. It is never retained, so it cannot come back stale."""
        return self._client.publish(topic, payload, qos=1)

    def confirm(self, published: Sequence[mqtt.MQTTMessageInfo]) -> None:
        """Wait until the broker has taken all of these. paho reports a failure by return code."""
        for message in published:
            if message.rc == mqtt.MQTT_ERR_SUCCESS:
                message.wait_for_publish(_PATIENCE_S)
            if message.rc != mqtt.MQTT_ERR_SUCCESS or not message.is_published():
                raise UnavailableError(f"the broker at {self._broker} did not take a message")

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


def tls_context(files: Tls) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=files.ca_file)
        if files.cert_file:
            context.load_cert_chain(files.cert_file, files.key_file)
    except OSError as error:
        named = ", ".join(filter(None, [files.ca_file, files.cert_file, files.key_file]))
        raise InputError(f"{named}: not usable for TLS ({error.strerror})") from error
    return context


def broker_at(url: str, files: Tls | None = None, secrets: str = "MQTT") -> Broker:
    broker = Broker.parse(url)
    return replace(
        broker,
        tls=broker.tls and tls_context(files or Tls()),
        username=secret(f"{secrets}_USERNAME") or broker.username,
        password=secret(f"{secrets}_PASSWORD") or broker.password,
    )
