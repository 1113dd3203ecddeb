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

_TIMEOUT_S = 10
_BAD_POINTS = (400, 413, 422)


class Influx:
    def __init__(self, settings: InfluxSection) -> None:
        self._settings, self._url = settings, (settings.url or "").rstrip("/")
        token = secret("INFLUXDB_TOKEN") or ""
        self._client = InfluxDBClient(
            self._url, token, org=settings.org, timeout=1_000 * _TIMEOUT_S
        )
        headers = urllib3.make_headers(basic_auth=token) if token else {}  # 1.x: user:password
        self._http = urllib3.PoolManager(headers=headers, timeout=_TIMEOUT_S, retries=False)

    def _post(self, lines: Sequence[str]) -> tuple[int, str]:
        """The client speaks only the v2 API, which 1.x before 1.8 lacks."""
        if self._settings.version == 1:
            query = urlencode({"db": self._settings.bucket, "precision": "ns"})
            answer = self._http.request(
                "POST", f"{self._url}/write?{query}", body="\n".join(lines).encode()
            )
            return answer.status, answer.data.decode(errors="replace")
        try:
            self._client.write_api(SYNCHRONOUS).write(self._settings.bucket, record=lines)
        except ApiException as error:
            return error.status, str(error.body or error.reason)
        return 204, ""

    def write(self, lines: Sequence[str]) -> list[tuple[str, str]]:
        """Returns the lines that it will never take, with its reasons. A repeat does no harm."""
        try:
            status, reason = self._post(lines) if lines else (204, "")
        except urllib3.exceptions.HTTPError as error:
            raise UnavailableError(f"InfluxDB does not answer ({type(error).__name__})") from error
        if status < 300:
            return []
        if status not in _BAD_POINTS:
            raise UnavailableError(f"InfluxDB answered {status}: {reason.strip()[:200]}")
        if len(lines) == 1:
            return [(lines[0], reason.strip()[:200])]
        return self.write(lines[: len(lines) // 2]) + self.write(lines[len(lines) // 2 :])

    def close(self) -> None:
        self._client.close()
        self._http.clear()
