"""A stand-in for The Things Stack, written from its source and its documentation."""

import base64
import copy
import json
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from tests.support.mac_devices import PAYLOAD_BYTES, NetworkServer, copies_for, floor_db


def default_adr(session):
    rate, index, copies = session.settings
    counters, snrs_db = zip(*session.history, strict=True)
    is_short = len(counters) < 20
    spare_db = max(snrs_db) - floor_db(rate) - 15 - 2.5 * is_short
    if faster := int(min(max(spare_db // 2.5, 0), 5 - rate)):
        rate, index, spare_db = rate + faster, 0, spare_db - 2.5 * faster
    if (steps := int(spare_db // 2)) != -1 or not is_short:
        index = min(max(index + steps, 0), 7)
    if len(counters) >= 10:
        copies = copies_for(1 - len(counters) / (counters[-1] - counters[0] + 1), copies)
    return rate, index, copies


def _without_zeros(fields):
    return {name: value for name, value in fields.items() if value}


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def _answer(self):
        url = urlsplit(self.path)
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        path, query = url.path.removeprefix("/api/v3/").split("/"), dict(parse_qsl(url.query))
        key = self.headers["Authorization"].removeprefix("Bearer ")
        status, reply, headers = self.server.stack.answer(self.command, path, query, body, key)
        data = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(data)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_PUT = _answer

    def log_message(self, *_):
        pass


class ThingsStackStandIn(NetworkServer):
    kind, application = "things-stack", "vineyard@tenant"

    def __init__(self, devices):
        super().__init__(devices)
        self.failures = []  # the statuses with which the next calls fail
        self.stored = []
        own = [{"adr": {"dynamic": {"margin": 15}}}, {"use_adr": True, "adr_margin": 15}, {}]
        self.settings = {
            name: {"rx1_delay": 5, **copy.deepcopy(own[place % 3])}
            for place, name in enumerate(devices)
        }
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stack = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def answer(self, method, path, query, body, key):
        if self.failures:
            return self.failures.pop(0), {}, {"X-Rate-Limit-Retry": 0}
        if key != "tenant key" and (method == "PUT" or key != "read-only tenant key"):
            return 403, {"message": "insufficient rights"}, {}
        match path:
            case ["applications", "vineyard", "devices"]:
                return self._list(int(query["limit"]), int(query["page"]))
            case ["configuration", "frequency-plans"]:
                return 200, {"frequency_plans": [{"id": "MINE", "band_id": "EU_863_870"}]}, {}
            case ["ns", "applications", "vineyard", "devices", name] if name in self.devices:
                return self._put(name, body) if method == "PUT" else (200, self._get(name), {})
            case ["as", "applications", "vineyard", "packages", "storage", "uplink_message"]:
                first = int(query.get("continuation_token", 0))
                end = first + min(int(query["limit"]), 70)
                lines = [json.dumps({"result": each}) for each in self.stored[first:end]]
                token = {"x-continuation-token": end} if end < len(self.stored) else {}
                return 200, "\n\n".join(lines), token
        return 404, {"message": "not found"}, {}

    def _list(self, limit, page):
        limit = min(limit, 100)
        devices = [
            {
                "ids": {"device_id": name},
                "locations": {"user": {"latitude": 45 + n / 1e3, "longitude": 5}},
            }
            for n, name in enumerate(self.devices)
        ]
        listed = {"end_devices": devices[limit * (page - 1) :][:limit]}
        return 200, listed, {"X-Total-Count": len(devices)}

    def _get(self, name):
        session = self.sessions[name]
        names = "adr_data_rate_index", "adr_tx_power_index", "adr_nb_trans"
        control = _without_zeros({"adr": self.devices[name].adr})
        state = {
            "current_parameters": _without_zeros(dict(zip(names, session.settings, strict=True))),
            "rejected_adr_data_rate_indexes": session.refused_rates,
            "rejected_adr_tx_power_indexes": session.refused_powers,
            "recent_uplinks": [{"payload": {"mac_payload": {"f_hdr": {"f_ctrl": control}}}}],
        }
        return {
            "frequency_plan_id": "MINE",
            "mac_settings": self.settings[name],
            "mac_state": _without_zeros(state),
        }

    def _put(self, name, body):
        settings, given = dict(self.settings[name]), body["end_device"]["mac_settings"]
        for path in body["field_mask"]["paths"]:
            field = path.removeprefix("mac_settings.")
            settings.pop(field, None)
            settings |= {field: given[field]} if field in given else {}
        if "adr" in settings and settings.keys() & {"use_adr", "adr_margin"}:
            return 400, {"message": "conflicting ADR settings"}, {}
        self.settings[name] = settings
        return 200, {}, {}

    def decide(self, name, session):
        if static := self.settings[name].get("adr", {}).get("static"):
            wanted = static["data_rate_index"], static["tx_power_index"], static["nb_trans"]
        else:
            wanted = default_adr(session) if self.devices[name].adr else session.settings
        is_refused = wanted[0] in session.refused_rates or wanted[1] in session.refused_powers
        return session.settings if is_refused else wanted

    def event(self, name, now, rate, frequency_hz, rssi_dbm, snr_db):
        lora = {"spreading_factor": 12 - rate, "bandwidth": 125_000}
        gateway = {"gateway_ids": {"gateway_id": "roof"}, "rssi": rssi_dbm, "snr": snr_db}
        event = {
            "end_device_ids": {"device_id": name},
            "received_at": datetime.fromtimestamp(now, UTC).isoformat(),
            "uplink_message": {
                "f_cnt": self.devices[name].counter,
                "f_port": 2,
                "frm_payload": base64.b64encode(b"\xfb" * PAYLOAD_BYTES).decode(),
                "rx_metadata": [gateway],
                "settings": {"data_rate": {"lora": lora}, "frequency": str(frequency_hz)},
            },
        }
        self.stored.append(event)
        return f"v3/{self.application}/devices/{name}/up", event

    def snapshot(self):
        return copy.deepcopy(self.settings)

    def has_target(self, name):
        return "static" in self.settings[name].get("adr", {})
