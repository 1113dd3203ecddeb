"""Why a broker would not let us in. aiokafka's clients say only that they cannot bootstrap.

This uses ``aiokafka.conn``, which is outside its documented API.
"""

from typing import Any

from aiokafka.conn import create_conn

_OPTIONS = (
    "request_timeout_ms",
    "security_protocol",
    "ssl_context",
    "sasl_mechanism",
    "sasl_plain_username",
    "sasl_plain_password",
)


async def raise_reason_for_refusal(client_options: dict[str, Any]) -> None:
    """Connect to the first server once more, and let its error through."""
    host, _, port = client_options["bootstrap_servers"].split(",")[0].rpartition(":")
    options = {name: client_options[name] for name in _OPTIONS}
    connection = await create_conn(host.strip("[]"), int(port), **options)
    connection.close()
