"""Writing to InfluxDB. Writes are synchronous, because the batching writer only logs a failure."""

from collections.abc import Sequence
from urllib.parse import urlencode

import urllib3
from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from twinloop_services.monitoring.settings import InfluxSection
from twinloop_services.secrets import secret
from twinloop_sim.errors import UnavailableError

_TIMEOUT_S = 10  # trades patience with a slow server against noticing a dead one
_NO_CONTENT = 204  # the HTTP status of a write that succeeded
_BAD_POINT_STATUSES = (400, 413, 422)  # malformed, too large, unprocessable: a retry cannot help
_MOST_REASON_CHARACTERS = 200  # of the server's answer, so that a log line stays readable


class Influx:
    """A connection that writes line protocol to InfluxDB 1.x or 2.x."""

    def __init__(self, settings: InfluxSection) -> None:
        self._settings = settings
        self._url = (settings.url or "").rstrip("/")
        token = secret("INFLUXDB_TOKEN") or ""
        timeout_ms = 1_000 * _TIMEOUT_S
        self._client = InfluxDBClient(self._url, token, org=settings.org, timeout=timeout_ms)
        headers = urllib3.make_headers(basic_auth=token) if token else {}  # 1.x: user:password
        self._http = urllib3.PoolManager(headers=headers, timeout=_TIMEOUT_S, retries=False)

    def _post(self, lines: Sequence[str]) -> tuple[int, str]:
        """Send lines, and return the answer's HTTP status and text.

        Version 1 gets a plain request, because the client speaks only the v2 API, which 1.x
        before 1.8 lacks.
        """
        if self._settings.version == 1:
            query = urlencode({"db": self._settings.bucket, "precision": "ns"})
            body = "\n".join(lines).encode()
            answer = self._http.request("POST", f"{self._url}/write?{query}", body=body)
            return answer.status, answer.data.decode(errors="replace")
        try:
            self._client.write_api(SYNCHRONOUS).write(self._settings.bucket, record=lines)
        except ApiException as error:
            return error.status, str(error.body or error.reason)
        return _NO_CONTENT, ""

    def write(self, lines: Sequence[str]) -> list[tuple[str, str]]:
        """Write lines, and return those that InfluxDB will never take, each with its reason.

        A refused batch is halved until the bad lines stand alone. Good lines may thus be sent
        twice, which does no harm. Any other failure raises UnavailableError.
        """
        if not lines:
            return []
        try:
            status, answer = self._post(lines)
        except urllib3.exceptions.HTTPError as error:
            raise UnavailableError(f"InfluxDB does not answer ({type(error).__name__})") from error
        if status < 300:
            return []
        reason = answer.strip()[:_MOST_REASON_CHARACTERS]
        if status not in _BAD_POINT_STATUSES:
            raise UnavailableError(f"InfluxDB answered {status}: {reason}")
        if len(lines) == 1:
            return [(lines[0], reason)]
        middle = len(lines) // 2
        return self.write(lines[:middle]) + self.write(lines[middle:])

    def close(self) -> None:
        """Close the connections to the server."""
        self._client.close()
        self._http.clear()
