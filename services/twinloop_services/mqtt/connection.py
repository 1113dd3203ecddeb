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

QOS = 1  # at least once (MQTT 3.1.1, 4.3.2)
KEEPALIVE_S = 30  # a shorter one notices a dead connection sooner, and sends more pings
_PATIENCE_S = 10.0  # for the broker to answer: a longer one allows a slower broker, and fails later
_IN_FLIGHT = 100  # unconfirmed publications: more go faster, and more are repeated after a break
_RECONNECT_DELAYS_S = (1, 5)  # the first and the longest: a quick return, against futile attempts
# The ports that IANA has registered for MQTT.
_PORT = 1883
_TLS_PORT = 8883

Client = TypeVar("Client", bound=mqtt.Client)


class Tls(Section):
    """The files for TLS: the authorities to trust, and our own certificate and key, if any."""

    ca_file: str | None = None  # default: the system's authorities
    cert_file: str | None = None
    key_file: str | None = None


@dataclass(frozen=True)
class Broker:
    """Where an MQTT broker is, and how to log in to it. As text it shows no credentials."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str) -> "Broker":
        """Read a URL, in which the scheme, the credentials and the port are optional.

        >>> print(Broker.parse("user:password@localhost"))
        mqtt://localhost:1883
        """
        problem = InputError("an MQTT address looks like mqtt://HOST:PORT or mqtts://HOST:PORT")
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port
        except ValueError:
            raise problem from None  # the cause would repeat the address, and so any password
        if parts.scheme not in ("mqtt", "mqtts", "tcp") or not parts.hostname:
            raise problem
        tls = ssl.create_default_context() if parts.scheme == "mqtts" else None
        default_port = _TLS_PORT if tls else _PORT
        username = parts.username and unquote(parts.username)
        password = parts.password and unquote(parts.password)
        return cls(parts.hostname, port or default_port, tls, username, password)

    def __str__(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        return f"{scheme}://{self.host}:{self.port}"

    def client(self) -> mqtt.Client:
        """A client for this broker, not yet connected, whose session ends with its connection."""
        return self._configured(mqtt.Client(CallbackAPIVersion.VERSION2))

    def durable_client(self, client_id: str) -> BulkClient:
        """A client, not yet connected, that keeps its session while away and acknowledges by hand.

        :param client_id: the name under which the broker keeps the session
        """
        version = CallbackAPIVersion.VERSION2
        client = BulkClient(version, client_id, clean_session=False, manual_ack=True)
        return self._configured(client)

    def _configured(self, client: Client) -> Client:
        client.max_inflight_messages_set(_IN_FLIGHT)
        client.reconnect_delay_set(*_RECONNECT_DELAYS_S)
        if self.username:
            client.username_pw_set(self.username, self.password)
        if self.tls:
            client.tls_set_context(self.tls)
        return client

    def connect(self, client: mqtt.Client) -> None:
        """Open a client's connection. The broker's answer comes later, to its ``on_connect``."""
        try:
            client.connect(self.host, self.port, KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise UnavailableError(f"cannot reach the broker at {self}: {error}") from error


class Connection:
    """A client with a thread of its own, which reconnects and subscribes again by itself.

    :param subscriptions: topic filters, each taken at QoS 1
    :param on_message: called on that thread, with each message's topic and payload
    """

    def __init__(
        self,
        broker: Broker,
        subscriptions: Sequence[str] = (),
        on_message: Callable[[str, bytes], None] | None = None,
    ) -> None:
        self._broker = broker
        self._subscriptions = subscriptions
        self._answered = threading.Event()
        self._refusal = ""
        client = broker.client()
        self._client = client
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        if on_message:

            def deliver(_client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
                on_message(message.topic, bytes(message.payload))

            client.on_message = deliver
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
            client.subscribe([(topic, QOS) for topic in self._subscriptions])
        else:
            self._answered.set()

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, reasons: Any, _: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refusal = f"refused a subscription to {self._subscriptions}"
        self._answered.set()

    @property
    def is_connected(self) -> bool:
        return self._client.is_connected()

    def publish(self, topic: str, payload: bytes) -> mqtt.MQTTMessageInfo:
        """Queue a message at QoS 1. It is never retained, so it cannot come back stale."""
        return self._client.publish(topic, payload, qos=QOS)

    def confirm(self, published: Sequence[mqtt.MQTTMessageInfo]) -> None:
        """Wait until the broker has taken all of these. paho reports a failure by return code."""
        for message in published:
            if message.rc == mqtt.MQTT_ERR_SUCCESS:
                message.wait_for_publish(_PATIENCE_S)
            if message.rc != mqtt.MQTT_ERR_SUCCESS or not message.is_published():
                raise UnavailableError(f"the broker at {self._broker} did not take a message")

    def close(self) -> None:
        """Disconnect, and stop the thread."""
        self._client.disconnect()
        self._client.loop_stop()


def tls_context(files: Tls) -> ssl.SSLContext:
    """A client's TLS context, made from the given files."""
    try:
        context = ssl.create_default_context(cafile=files.ca_file)
        if files.cert_file:
            context.load_cert_chain(files.cert_file, files.key_file)
    except OSError as error:
        named = ", ".join(filter(None, [files.ca_file, files.cert_file, files.key_file]))
        raise InputError(f"{named}: not usable for TLS ({error.strerror})") from error
    return context


def broker_at(url: str, files: Tls | None = None, secrets: str = "MQTT") -> Broker:
    """The broker at a URL, with its TLS files and its credentials.

    :param files: they are used only if the URL asks for TLS
    :param secrets: the ``X`` of ``TWINLOOP_X_USERNAME`` and ``TWINLOOP_X_PASSWORD``, which take the
        place of any credentials in the URL
    """
    broker = Broker.parse(url)
    return replace(
        broker,
        tls=tls_context(files or Tls()) if broker.tls else None,
        username=secret(f"{secrets}_USERNAME") or broker.username,
        password=secret(f"{secrets}_PASSWORD") or broker.password,
    )
