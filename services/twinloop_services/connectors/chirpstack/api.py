"""ChirpStack's gRPC API."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import grpc
from chirpstack_api import api, common
from google.protobuf.empty_pb2 import Empty

from twinloop_services.connectors.chirpstack import plugin
from twinloop_services.connectors.chirpstack.frame_log import read_frame_log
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
from twinloop_sim.errors import InputError, TwinloopError, UnavailableError
from twinloop_sim.radio.regions import region_called
from twinloop_sim.scenario.geography import Degrees

_PAGE = 100
_FRAME_LOG_S = 1.0  # the stream replays the last frames and then waits, so it is cut off
_CODES = grpc.StatusCode
_PASSING = (_CODES.UNAVAILABLE, _CODES.DEADLINE_EXCEEDED, _CODES.RESOURCE_EXHAUSTED)


def _error_of(error: Any, doing: str) -> TwinloopError:
    """A tenant's key gets the same empty refusal for an unknown id as for a missing right."""
    code, details = error.code(), error.details() or ""
    if code in _PASSING or (code == _CODES.INTERNAL and "locked" in details):
        return UnavailableError(f"ChirpStack did not answer when asked to {doing}: {details}")
    if code == _CODES.UNAUTHENTICATED and details:
        return InputError(f"ChirpStack does not know the API key ({details}); make a new one")
    if code == _CODES.UNAUTHENTICATED:
        details = "the id is unknown, or the key is read-only or of another tenant"
    if code == _CODES.INVALID_ARGUMENT:
        details += "; an application is given by its id, and not by its name"
    return InputError(f"ChirpStack refused to {doing}: {details or code.name}")


def _open_channel(settings: NetworkServerSettings) -> grpc.Channel:
    url = urlsplit(settings.api or "")
    is_secure = url.scheme == "https"
    address = url.netloc if url.port else f"{url.netloc}:{443 if is_secure else 80}"
    if not is_secure:
        return grpc.insecure_channel(address)
    authority = Path(settings.ca_file).read_bytes() if settings.ca_file else None
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(authority))


class ChirpStackApi(Steering):
    """Targets are variables of a device, which our plugin reads. Nothing else is ever changed."""

    def __init__(self, settings: NetworkServerSettings) -> None:
        self._application = settings.application
        self._metadata = [("authorization", f"Bearer {settings.api_key}")]
        self._channel = _open_channel(settings)
        self._devices = api.DeviceServiceStub(self._channel)
        self._profiles = api.DeviceProfileServiceStub(self._channel)

    def _call(self, method: Callable[..., Any], request: Any, doing: str) -> Any:
        attempt = 0
        while True:
            try:
                return method(request, metadata=self._metadata, timeout=TIMEOUT_S)
            except grpc.RpcError as error:
                problem = _error_of(error, doing)
                if not isinstance(problem, UnavailableError) or attempt + 1 == ATTEMPTS:
                    raise problem from error
            time.sleep(FIRST_PAUSE_S * 2**attempt)
            attempt += 1

    def _pages(self, method: Callable[..., Any], request: Any, doing: str) -> Iterator[Any]:
        request.limit = _PAGE
        while True:
            page = self._call(method, request, doing)
            yield from page.result
            request.offset += len(page.result)
            if not page.result or request.offset >= page.total_count:
                return

    @cached_property
    def _tenant(self) -> str:
        request = api.GetApplicationRequest(id=self._application)
        method = api.ApplicationServiceStub(self._channel).Get
        return self._call(method, request, "read the application").application.tenant_id

    def _has_plugin(self) -> bool:
        found = self._call(self._profiles.ListAdrAlgorithms, Empty(), "list its ADR algorithms")
        return any(each.id == plugin.ALGORITHM for each in found.result)

    def devices(self) -> Iterator[Listed]:
        has_plugin = self._has_plugin()  # a profile may name an algorithm that is not there
        profiles: dict[str, Any] = {}
        request = api.ListDevicesRequest(application_id=self._application)
        for device in self._pages(self._devices.List, request, "list the devices"):
            if (key := device.device_profile_id) not in profiles:
                asked = api.GetDeviceProfileRequest(id=key)
                profiles[key] = self._call(self._profiles.Get, asked, "read a device profile")
            profile = profiles[key].device_profile
            is_ours = has_plugin and profile.adr_algorithm_id == plugin.ALGORITHM
            yield Listed(
                id=device.dev_eui,
                name=device.name,
                region=region_called(common.Region.Name(profile.region)),
                obstacle="" if is_ours else "no_plugin",
            )

    def gateways(self) -> dict[str, Degrees]:
        request = api.ListGatewaysRequest(tenant_id=self._tenant)
        listed = self._pages(api.GatewayServiceStub(self._channel).List, request, "list gateways")
        places = {g.gateway_id: (g.location.latitude, g.location.longitude) for g in listed}
        return {name: place for name, place in places.items() if any(place)}

    def mac_states(self, devices: Sequence[str]) -> dict[str, MacState]:
        method = api.InternalServiceStub(self._channel).StreamDeviceFrames
        requests = {name: api.StreamDeviceFramesRequest(dev_eui=name) for name in devices}
        streams = {
            name: method(request, metadata=self._metadata, timeout=_FRAME_LOG_S)
            for name, request in requests.items()
        }
        # All are read at once, because what a stream has not handed over by its deadline is lost.
        with ThreadPoolExecutor(max(len(streams), 1)) as pool:
            return dict(zip(streams, pool.map(_read_stream, streams.values()), strict=True))

    def _read(self, device: str) -> Any:
        request = api.GetDeviceRequest(dev_eui=device)
        return self._call(self._devices.Get, request, f"read device {device}").device

    def _write(self, record: Any) -> None:
        """An update replaces every field, so it must be of a record that was just read."""
        request = api.UpdateDeviceRequest(device=record)
        self._call(self._devices.Update, request, f"change device {record.dev_eui}")

    def _set_variables(self, device: str, ours: Mapping[str, str]) -> bool:
        record = self._read(device)
        theirs = {
            key: text for key, text in record.variables.items() if key not in plugin.VARIABLES
        }
        if dict(record.variables) == {**theirs, **ours}:
            return False
        record.variables.clear()
        record.variables.update({**theirs, **ours})
        self._write(record)
        return True

    def own_settings(self, device: str) -> Any:
        return {}

    def set_target(self, device: str, target: Target, trial: Trial | None) -> None:
        self._set_variables(device, plugin.variables_for(target, trial))

    def release(self, device: str, own_settings: Any) -> bool:
        return self._set_variables(device, {})

    def check_rights(self, device: str) -> Iterator[Finding]:
        has_plugin = self._has_plugin()
        advice = "run `twinloop adr-plugin`, list the file in [network] adr_plugins, and restart"
        yield Finding("ADR plugin", has_plugin, "it is installed" if has_plugin else advice)
        self.mac_states([device])
        yield Finding("answers", True, "the log of frames can be read")
        self._write(self._read(device))
        yield Finding("writing", True, f"device {device} was written back unchanged")

    def close(self) -> None:
        self._channel.close()


def _read_stream(stream: Any) -> MacState:
    items = []
    try:
        for item in stream:
            items.append((item.id, item.body))
    except grpc.RpcError as error:
        if error.code() != _CODES.DEADLINE_EXCEEDED:
            raise _error_of(error, "read a device's frames") from error
    try:
        return read_frame_log(items)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"ChirpStack's log of frames has an unknown form: {error!r}") from error
