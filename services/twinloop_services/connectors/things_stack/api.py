"""The Things Stack's HTTP API."""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from itertools import count
from typing import Any
from urllib.parse import quote, urlencode

import urllib3

from twinloop_services.connectors.lorawan.server import NetworkServerSettings
from twinloop_services.connectors.lorawan.steering import (
    ATTEMPTS,
    FIRST_PAUSE_S,
    TIMEOUT_S,
    Finding,
    Listed,
    MacState,
    Steering,
    Target,
    Trial,
)
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_sim.radio.regions import region_called
from twinloop_sim.scenario.geography import Degrees

_PAGE = 1_000
_LONGEST_PAUSE_S = 10.0  # for a rate limit; a longer wait is left to the caller's next try
_MOST_GATEWAYS = 200
# The last two are older ways to say the first, and conflict with it unless they are cleared.
_OWN = ("adr", "use_adr", "adr_margin")
_OWN_PATHS = [f"mac_settings.{name}" for name in _OWN]
_STATE_PATHS = [
    "frequency_plan_id",
    "mac_state.current_parameters",
    "mac_state.rejected_adr_data_rate_indexes",
    "mac_state.rejected_adr_tx_power_indexes",
    "mac_state.recent_uplinks",
]


def _place(location: Mapping[str, Any] | None) -> Degrees | None:
    place = (location or {}).get("latitude", 0.0), (location or {}).get("longitude", 0.0)
    return place if any(place) else None


def _index(value: Any) -> int:
    """A data rate may be written as its number, or as ``DATA_RATE_3``. Zero is left out."""
    return int(str(value or 0).removeprefix("DATA_RATE_"))


def _adr_bit(uplinks: list[Any]) -> bool | None:
    frame = uplinks[-1].get("payload", {}).get("mac_payload") if uplinks else None
    return None if frame is None else frame.get("f_hdr", {}).get("f_ctrl", {}).get("adr", False)


def _pause_s(answer: Any, attempt: int) -> float:
    asked = answer.headers.get("X-Rate-Limit-Retry", "") if answer is not None else ""
    return min(float(asked), _LONGEST_PAUSE_S) if asked.isdigit() else FIRST_PAUSE_S * 2**attempt


class ThingsStackApi(Steering):
    """A target is the ``static`` mode of a device's ADR, which has no guard and never lapses."""

    def __init__(self, settings: NetworkServerSettings) -> None:
        self._url = f"{(settings.api or '').rstrip('/')}/api/v3"
        self._application = f"applications/{quote(settings.application.partition('@')[0], safe='')}"
        self._pool = urllib3.PoolManager(
            headers={"Authorization": f"Bearer {settings.api_key}"},
            timeout=TIMEOUT_S,
            retries=False,
            ca_certs=settings.ca_file,
        )

    def _request(self, method: str, path: str, right: str, body: Any = None, **query: Any) -> Any:
        """:param right: what the key needs for this, to be named if it is refused"""
        url, problem = f"{self._url}/{path}?{urlencode(query)}".removesuffix("?"), ""
        for attempt in range(ATTEMPTS):
            answer = None
            try:
                answer = self._pool.request(method, url, json=body)
            except urllib3.exceptions.HTTPError as error:
                problem = str(error)
            if answer is not None:
                if answer.status == 200:
                    return answer
                problem = f"{answer.status} {answer.data[:200].decode(errors='replace')}"
                if answer.status in (401, 403):
                    raise InputError(f"The Things Stack needs a valid API key with {right}")
                if answer.status != 429 and answer.status < 500:
                    raise InputError(f"The Things Stack refused {method} {path}: {problem}")
            if attempt + 1 < ATTEMPTS:
                time.sleep(_pause_s(answer, attempt))
        raise UnavailableError(f"The Things Stack did not answer {method} {path}: {problem}")

    def _get(self, path: str, paths: Sequence[str], **query: Any) -> dict[str, Any]:
        mask = {"field_mask": ",".join(paths)} if paths else {}
        answer = self._request("GET", path, "RIGHT_APPLICATION_DEVICES_READ", **mask, **query)
        try:
            return dict(answer.json()) | {"total": answer.headers.get("X-Total-Count")}
        except (ValueError, TypeError) as error:
            raise InputError(f"{self._url} is not the API of The Things Stack") from error

    def _path_of(self, device: str) -> str:
        return f"ns/{self._application}/devices/{quote(device, safe='')}"

    @cached_property
    def _band_of_plan(self) -> dict[str, str]:
        plans = self._get("configuration/frequency-plans", []).get("frequency_plans", [])
        return {plan["id"]: plan.get("band_id", "") for plan in plans}

    def devices(self) -> Iterator[Listed]:
        seen = 0
        for number in count(1):
            fields = ["name", "locations", "version_ids"]
            page = self._get(f"{self._application}/devices", fields, limit=_PAGE, page=number)
            for device in page.get("end_devices", []):
                places = map(_place, device.get("locations", {}).values())
                yield Listed(
                    id=device["ids"]["device_id"],
                    name=device.get("name"),
                    place=next(filter(None, places), None),
                    region=region_called(device.get("version_ids", {}).get("band_id", "")),
                )
                seen += 1
            if not page.get("end_devices") or seen >= int(page["total"] or seen + 1):
                return

    def gateways(self) -> dict[str, Degrees]:
        """An application's key can list none. A user's lists those that the user has rights to."""
        found = {}
        with suppress(InputError):
            listed = self._get("gateways", ["antennas"], limit=_MOST_GATEWAYS)
            for gateway in listed.get("gateways", []):
                if place := _place((gateway.get("antennas") or [{}])[0].get("location")):
                    found[gateway["ids"]["gateway_id"]] = place
        return found

    def _mac_state(self, device: str) -> MacState:
        record = self._get(self._path_of(device), _STATE_PATHS)
        plan = record.get("frequency_plan_id", "")
        region = region_called(self._band_of_plan.get(plan) or plan)
        if not (state := record.get("mac_state")):
            return MacState(region=region)  # it has not joined
        current = state.get("current_parameters", {})
        accepted = Target(
            _index(current.get("adr_data_rate_index")),
            _index(current.get("adr_tx_power_index")),
            current.get("adr_nb_trans", 1),
        )
        return MacState(
            accepted=accepted,
            mark=accepted,
            refused_rates=list(map(_index, state.get("rejected_adr_data_rate_indexes", []))),
            refused_powers=list(map(_index, state.get("rejected_adr_tx_power_indexes", []))),
            adr=_adr_bit(state.get("recent_uplinks", [])),
            region=region,
        )

    def mac_states(self, devices: Sequence[str]) -> dict[str, MacState]:
        return {device: self._mac_state(device) for device in devices}

    def own_settings(self, device: str) -> Any:
        settings = self._get(self._path_of(device), _OWN_PATHS).get("mac_settings", {})
        return {name: settings[name] for name in _OWN if name in settings}

    def _put(self, device: str, settings: Mapping[str, Any]) -> None:
        """A path that is masked but not given is cleared."""
        body = {"end_device": {"mac_settings": settings}, "field_mask": {"paths": _OWN_PATHS}}
        self._request("PUT", self._path_of(device), "RIGHT_APPLICATION_DEVICES_WRITE", body)

    def set_target(self, device: str, target: Target, trial: Trial | None) -> None:
        if target.power_index is None or target.nb_trans is None:
            raise InputError(f"the server has not told the power and NbTrans of {device}")
        static = {
            "data_rate_index": target.data_rate,
            "tx_power_index": target.power_index,
            "nb_trans": target.nb_trans,
        }
        self._put(device, {"adr": {"static": static}})

    def release(self, device: str, own_settings: Any) -> bool:
        if own_settings is not None:
            self._put(device, own_settings)
        return own_settings is not None

    def check_rights(self, device: str) -> Iterator[Finding]:
        self.mac_states([device])
        yield Finding("answers", True, "the devices' MAC state can be read")
        self._put(device, self.own_settings(device))
        yield Finding("writing", True, f"device {device} was written back unchanged")

    def stored_uplinks(self, after: float) -> Iterator[dict[str, Any]]:
        path = f"as/{self._application}/packages/storage/uplink_message"
        since = datetime.fromtimestamp(after, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        query = {"after": since, "limit": str(_PAGE), "order": "received_at"}
        while True:
            answer = self._request("GET", path, "RIGHT_APPLICATION_TRAFFIC_READ", **query)
            lines = [line for line in answer.data.splitlines() if line.strip()]
            try:
                yield from [json.loads(line)["result"] for line in lines]
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"a stored uplink cannot be read: {error!r}") from error
            token = answer.headers.get("x-continuation-token")
            if not (lines and token):
                return
            query["continuation_token"] = token

    def close(self) -> None:
        self._pool.clear()
