"""A device's answers to ``LinkADRReq``, from ChirpStack's log of its last ten frames.

No event tells of them, and nothing else tells a device's power or NbTrans.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from twinloop_services.connectors.lorawan.steering import MacState, Target

_MOST_REFUSALS = 2  # in a row, after which the server gives up


def _mac_commands(frame: dict[str, Any], name: str) -> Iterator[dict[str, Any]]:
    """They are in the header or, on port 0, in the payload."""
    payload = frame["frm_payload"] if isinstance(frame.get("frm_payload"), list) else []
    for command in [*frame["fhdr"]["f_opts"], *payload]:
        if isinstance(command, dict) and name in command:
            yield command[name]


def read_frame_log(items: Iterable[tuple[str, str]]) -> MacState:
    """:param items: each frame's id and its body, oldest first"""
    state, asked, refusals = MacState(), None, 0
    for mark, body in items:
        packet = json.loads(body)["phy_payload"]
        kind, frame = next(iter(packet["mhdr"].values())), packet["payload"]
        if kind == "JoinAccept":
            state, asked, refusals = MacState(accepted=Target(0, 0, 1), mark=mark), None, 0
        if not (isinstance(frame, dict) and "fhdr" in frame):
            continue
        if kind.endswith("Up"):
            state = replace(state, adr=frame["fhdr"]["f_ctrl"]["adr"])
        # Where a channel mask takes several requests, the last one holds the values.
        for request in _mac_commands(frame, "LinkADRReq"):
            asked = Target(request["dr"], request["tx_power"], request["redundancy"]["nb_rep"] or 1)
        answers = list(_mac_commands(frame, "LinkADRAns"))
        if asked is None or not answers:
            continue
        if all(all(answer.values()) for answer in answers):
            state, refusals = replace(state, accepted=asked, mark=mark), 0
        else:
            refusals += 1
            if not answers[-1]["dr_ack"]:
                state.refused_rates.append(asked.data_rate)
            if not answers[-1]["tx_power_ack"] and asked.power_index is not None:
                state.refused_powers.append(asked.power_index)
        asked = None
    return replace(state, has_given_up=refusals >= _MOST_REFUSALS)
