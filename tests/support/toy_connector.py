"""A connector, in one file, for devices that speak in ``key=value`` and know nothing of trials."""

import msgspec

from twinloop_services.connectors.protocol import ServerConnector
from twinloop_sim import InputError
from twinloop_streams.messages.device import Abilities, Report, Telemetry
from twinloop_streams.messages.names import check_name

SETTINGS = ("copies", "tx_power_dbm")


class Pigeon(ServerConnector):
    kind = "pigeon"
    abilities = Abilities(
        settable={"tx_power_dbm": [-17, -9, 0]},
        goes_back_by_itself=False,
        confirms_by="values",
        commands_per_s=5,
    )

    def __init__(self, fleet, settings):
        self._fleet = fleet

    @property
    def filters(self):
        return ["loft/+/says"]

    def decode(self, topic, payload, received):
        try:
            fields = dict(pair.split("=") for pair in payload.decode().split())
            config = {name: int(fields.pop(name)) for name in SETTINGS}
            report = msgspec.convert(fields | {"config": config}, Report, strict=False)
        except (ValueError, KeyError) as error:
            raise InputError(f"not a pigeon's message: {error}") from error
        return Telemetry(self._fleet, check_name("device", topic.split("/")[1]), received, report)

    def send(self, commands, publish):
        publish(
            [
                (
                    f"loft/{check_name('device', each.device)}/hears",
                    " ".join(f"{k}={v}" for k, v in each.command.config.items()).encode(),
                )
                for each in commands
            ]
        )
