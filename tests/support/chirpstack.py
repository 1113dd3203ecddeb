"""A stand-in for ChirpStack: the real gRPC stubs, and our real plugin in QuickJS."""

import base64
import json
import time
import uuid
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import grpc
import quickjs
from chirpstack_api import api
from google.protobuf.empty_pb2 import Empty

from tests.support.mac_devices import PAYLOAD_BYTES, NetworkServer, floor_db
from twinloop_services.connectors.chirpstack.plugin import plugin_source

APPLICATION = "89061ab6-295c-4173-9b4c-b21ecde7acbf"
TENANT = "52f14cd4-c6f1-4fbd-8f87-4025e1d49242"
PROFILES = {"8a9d03b8-59f8-49b5-9d24-881e3b372a7f": "twinloop", str(uuid.UUID(int=1)): "default"}
STEERED, PLAIN = PROFILES
KEYS = ("tenant key", "read-only tenant key", "global admin key")
CODES = grpc.StatusCode


class Plugin:
    """The module is loaded as a module, as ChirpStack loads it."""

    def __init__(self):
        self._context = quickjs.Context()
        self._context.module(plugin_source() + "\nglobalThis.plugin = { id, handle };")
        self.id = self._context.eval("plugin.id()")

    def __call__(self, request):
        reply = json.loads(
            self._context.eval(f"JSON.stringify(plugin.handle({json.dumps(request)}))")
        )
        return reply["dr"], reply["txPowerIndex"], reply["nbTrans"]


def plugin_request(settings, history, variables, **others):
    rate, index, copies = settings
    uplinks = [{"fCnt": n, "maxSnr": snr, "txPowerIndex": index} for n, snr in history]
    limits = {"minDr": 0, "maxDr": 5, "maxTxPowerIndex": 7, "regionCommonName": "EU868"}
    return {
        "adr": True,
        "dr": rate,
        "txPowerIndex": index,
        "nbTrans": copies,
        "requiredSnrForDr": floor_db(rate),
        "installationMargin": 10,
        "deviceVariables": variables,
        "uplinkHistory": uplinks,
        **limits,
        **others,
    }


def _frame(kind, adr, commands):
    header = {"f_ctrl": {"adr": adr}, "f_opts": commands}
    return json.dumps({"phy_payload": {"mhdr": {"f_type": kind}, "payload": {"fhdr": header}}})


class ChirpStackStandIn(NetworkServer):
    kind, application = "chirpstack", APPLICATION

    def __init__(self, devices):
        super().__init__(devices)
        self.plugin, self.has_plugin = Plugin(), True
        self.follows = False  # a real stream waits for new frames; to end it keeps tests quick
        self.failures = []  # the codes with which the next calls fail
        self.frames = {name: deque(maxlen=10) for name in devices}
        self._frames_logged = 0
        self.records = {
            name: api.Device(
                dev_eui=name,
                name=f"sensor {name[-2:]}",
                description="by the gate",
                application_id=APPLICATION,
                device_profile_id=STEERED,
                skip_fcnt_check=True,
                join_eui="0000000000000001",
                variables={"owner_setting": "keep"},
                tags={"row": "9"},
            )
            for name in devices
        }
        self._server = grpc.server(ThreadPoolExecutor(24))
        self._serve("Device", Get=self._get, Update=self._update, List=self._list)
        self._serve("Application", Get=self._application)
        self._serve("Gateway", List=self._gateways)
        self._serve("DeviceProfile", Get=self._profile, ListAdrAlgorithms=self._algorithms)
        self._serve("Internal", StreamDeviceFrames=self._stream)
        self.url = f"http://127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def close(self):
        self._server.stop(0)

    def _serve(self, service, **methods):
        servicer = getattr(api, f"{service}ServiceServicer")()
        vars(servicer).update(methods)
        getattr(api, f"add_{service}ServiceServicer_to_server")(servicer, self._server)

    def _key(self, context):
        if self.failures:
            context.abort(self.failures.pop(0), "database is locked")
        key = dict(context.invocation_metadata()).get("authorization", "").removeprefix("Bearer ")
        if key not in KEYS:
            context.abort(
                CODES.UNAUTHENTICATED, "InvalidToken" if key else "no authorization provided"
            )
        return key

    def _find(self, eui, context):
        key = self._key(context)
        if len(eui) != 16:
            context.abort(CODES.INTERNAL, "Invalid string length")
        if eui not in self.records and key == "global admin key":
            context.abort(CODES.NOT_FOUND, f"Object does not exist (id: {eui})")
        if eui not in self.records:
            context.abort(CODES.UNAUTHENTICATED, "")
        return self.records[eui]

    def _check_application(self, text, context):
        self._key(context)
        if len(text) != len(APPLICATION):
            context.abort(CODES.INVALID_ARGUMENT, f"invalid character: found `{text[0]}` at 0")
        if text != APPLICATION:
            context.abort(CODES.UNAUTHENTICATED, "")

    def _get(self, request, context):
        return api.GetDeviceResponse(device=self._find(request.dev_eui, context))

    def _update(self, request, context):
        record = self._find(request.device.dev_eui, context)
        if self._key(context).startswith("read-only"):
            context.abort(CODES.UNAUTHENTICATED, "")
        if not request.device.application_id:
            context.abort(CODES.INVALID_ARGUMENT, "invalid length: found 0")
        record.CopyFrom(request.device)
        return Empty()

    def _list(self, request, context):
        self._check_application(request.application_id, context)
        page = list(self.records.values())[request.offset :][: request.limit]
        items = [
            {"dev_eui": r.dev_eui, "name": r.name, "device_profile_id": r.device_profile_id}
            for r in page
        ]
        return api.ListDevicesResponse(total_count=len(self.records), result=items)

    def _application(self, request, context):
        self._check_application(request.id, context)
        return api.GetApplicationResponse(application={"id": APPLICATION, "tenant_id": TENANT})

    def _gateways(self, request, context):
        self._key(context)
        placed = {"gateway_id": "roof", "location": {"latitude": 45.0, "longitude": 5.0}}
        return api.ListGatewaysResponse(total_count=2, result=[placed, {"gateway_id": "lost"}])

    def _profile(self, request, context):
        self._key(context)
        return api.GetDeviceProfileResponse(
            device_profile={"adr_algorithm_id": PROFILES[request.id]}
        )

    def _algorithms(self, _, context):
        self._key(context)
        names = ["default", *[self.plugin.id] * self.has_plugin]
        return api.ListDeviceProfileAdrAlgorithmsResponse(result=[{"id": each} for each in names])

    def _stream(self, request, context):
        self._find(request.dev_eui, context)
        for mark, body in list(self.frames[request.dev_eui]):
            yield api.LogItem(id=mark, body=body)
        while self.follows and context.is_active():
            time.sleep(0.05)

    def note(self, name, answer, request):
        answers = (
            [{"LinkADRAns": {"dr_ack": answer[0], "tx_power_ack": answer[1]}}] if answer else []
        )
        bodies = [_frame("UnconfirmedDataUp", self.devices[name].adr, answers)]
        if request:
            asked = {"dr": request[0], "tx_power": request[1], "redundancy": {"nb_rep": request[2]}}
            bodies.append(_frame("UnconfirmedDataDown", True, [{"LinkADRReq": asked}]))
        for body in bodies:
            self._frames_logged += 1
            self.frames[name].append((str(self._frames_logged), body))

    def decide(self, name, session):
        if session.refusals >= 2:
            return session.settings
        most = min(session.refused_powers, default=8) - 1
        variables, adr = dict(self.records[name].variables), self.devices[name].adr
        request = plugin_request(session.settings, session.history, variables, adr=adr)
        return self.plugin(request | {"maxTxPowerIndex": most})

    def event(self, name, now, rate, frequency_hz, rssi_dbm, snr_db):
        device = self.devices[name]
        return f"application/{APPLICATION}/device/{name}/event/up", {
            "time": datetime.fromtimestamp(now, UTC).isoformat(),
            "deviceInfo": {"devEui": name},
            "devAddr": "01",
            "adr": device.adr,
            "dr": rate,
            "fCnt": device.counter,
            "fPort": 2,
            "data": base64.b64encode(b"\xfb" * PAYLOAD_BYTES).decode(),
            "rxInfo": [{"gatewayId": "roof", "rssi": rssi_dbm, "snr": snr_db}],
            "txInfo": {"frequency": frequency_hz},
            "regionConfigId": "eu868",
        }

    def snapshot(self):
        return {name: r.SerializeToString(deterministic=True) for name, r in self.records.items()}

    def has_target(self, name):
        return "twinloop_dr" in self.records[name].variables
