"""The topics of the two stages. A key is ``fleet`` or ``fleet/device``."""

from twinloop_streams.device_stage.state import DeviceState, Summary
from twinloop_streams.limits import KEPT_DEAD_LETTERS
from twinloop_streams.log.protocol import Topic
from twinloop_streams.messages.device import DeadLetter, Telemetry
from twinloop_streams.twin.calibration import Calibration, FleetDefinition, Member, Window

TELEMETRY = Topic("telemetry", Telemetry)
DEAD_LETTERS = Topic("dead-letters", DeadLetter, retained=KEPT_DEAD_LETTERS)
DEVICE_STATE = Topic("device-state", DeviceState, is_table=True)
SUMMARIES = Topic("summaries", Summary)
FLEETS = Topic("fleets", FleetDefinition, is_table=True)
MEMBERS = Topic("members", Member, is_table=True)
CALIBRATION = Topic("calibration", Calibration, is_table=True)
WINDOWS = Topic("windows", Window, is_table=True)
