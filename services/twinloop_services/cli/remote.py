"""Commands for a twin that is running. They use its HTTP API."""

from typing import Annotated, Any
from urllib.parse import quote

import typer

from twinloop_services.cli.offline import settings_in
from twinloop_services.cli.options import AsJson

_TIMEOUT_S = 120.0

Url = Annotated[
    str, typer.Option(metavar="URL", envvar="TWINLOOP_URL", help="Where the twin's API is.")
]
FleetName = Annotated[str, typer.Argument(metavar="FLEET", help="The fleet's name.")]
AnyFleet = Annotated[str | None, typer.Argument(metavar="FLEET", help="Default: all fleets.")]
Number = Annotated[int, typer.Argument(metavar="ROLLOUT", help="Its number.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="For the audit trail.")]
_HERE = "http://127.0.0.1:8000"


def _call(url: str, fleet: str | None, path: str, body: Any = None) -> Any:
    """Post the body if there is one. The token is the operator's, or else the reader's."""
    import urllib3

    from twinloop_services.secrets import secret
    from twinloop_sim.errors import InputError, UnavailableError

    token = secret("OPERATE_TOKEN") or secret("READ_TOKEN")
    steps = [url.rstrip("/"), "v1", *(["fleets", quote(fleet, safe="")] if fleet else []), path]
    try:
        answer = urllib3.request(
            "GET" if body is None else "POST",
            "/".join(filter(None, steps)),
            json=body,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=_TIMEOUT_S,
            retries=False,
        )
        reply = answer.json()
    except (urllib3.exceptions.HTTPError, ValueError) as error:
        raise UnavailableError(f"no twin answers at {url}; start one, or give --url") from error
    if answer.status == 401:
        raise InputError("the twin needs a valid token in TWINLOOP_OPERATE_TOKEN")
    if answer.status >= 400:
        raise InputError(str(reply.get("detail", answer.status)))
    return reply


def _show(reply: Any, as_json: bool, rows: list[list[str]], *lines: str) -> None:
    from twinloop_services.cli import output

    if as_json:
        return output.print_json(reply)
    if len(rows) > 1:
        output.print_table(rows)
    for line in lines:
        output.out.print(output.printable(line))
    return None


def _state_of(fleet: dict[str, Any]) -> str:
    if pause := fleet["paused"]:
        return f"paused by {pause['by']}: {pause['reason'] or 'no reason given'}"
    if not fleet["devices"]:
        return "waiting for reports"
    return fleet["holding"] or "watching"


def status(fleet: AnyFleet = None, url: Url = _HERE, as_json: AsJson = False) -> None:
    """Show how each fleet is doing, and what the controller waits for."""
    from twinloop_sim.kpis import format_kpis

    reply = _call(url, fleet, "" if fleet else "fleets")
    fleets = [reply] if fleet else reply["fleets"]
    rows = [["Fleet", "Devices", "Mode", "Last window", "Controller", "Warnings"]]
    for each in fleets:
        figures = format_kpis(each["observed"] or {})
        devices, warnings = f"{each['devices']:,}", str(len(each["warnings"]))
        rows.append([each["name"], devices, each["mode"], figures, _state_of(each), warnings])
    _show(reply, as_json, rows, *([] if fleets else ["There is no fleet yet."]))


def what_if(
    fleet: FleetName,
    settings: Annotated[
        list[str] | None, typer.Argument(metavar="KEY=VALUE", help="What to change.")
    ] = None,
    url: Url = _HERE,
    as_json: AsJson = False,
) -> None:
    """Predict a fleet with other settings, or another count, period_s or payload_bytes.

    In a mesh, without=DEVICE predicts the loss of that device.
    """
    from twinloop_sim.kpis import format_number

    config = settings_in(",".join(settings or ()))
    devices = {k: config.pop(k) for k in ("count", "period_s", "payload_bytes") if k in config}
    reply = _call(url, fleet, "what-if", {"config": config, "devices": devices})
    today = {} if as_json else _call(url, fleet, "what-if", {})["kpis"]
    rows = [["KPI", "Today", "Changed", "90% interval"]]
    for kpi in ("delivery_pct", "latency_ms", "power_mw", "battery_days"):
        interval = " to ".join(map(format_number, reply["intervals"][kpi] or ()))
        rows.append(
            [kpi, format_number(today.get(kpi)), format_number(reply["kpis"][kpi]), interval]
        )
    _show(reply, as_json, rows, *([f"Caution: {reply['caution']}."] if reply["caution"] else []))
    if reply["by_hops"] and not as_json:
        from twinloop_services.cli.present import show_mesh

        show_mesh(reply["by_hops"], reply["by_device"])


def rollouts(fleet: FleetName, url: Url = _HERE, as_json: AsJson = False) -> None:
    """List a fleet's latest rollouts, newest first."""
    reply = _call(url, fleet, "rollouts")
    rows = [["Rollout", "Status", "Change", "Why"]]
    for each in reply["rollouts"]:
        rows.append(
            [str(each["id"]), each["status"], each["change"], each["outcome"] or each["reason"]]
        )
    _show(reply, as_json, rows, *([] if reply["rollouts"] else ["There is no rollout yet."]))


def _act_on(action: str, url: str, fleet: str, rollout: int, reason: str, as_json: bool) -> None:
    reply = _call(url, fleet, f"rollouts/{rollout}/{action}", {"reason": reason})
    _show(reply, as_json, [], f"Rollout {rollout} is {reply['status'].replace('_', ' ')}.")


def approve(
    fleet: FleetName,
    rollout: Number,
    reason: Reason = "",
    url: Url = _HERE,
    as_json: AsJson = False,
) -> None:
    """Start a proposed rollout."""
    _act_on("approve", url, fleet, rollout, reason, as_json)


def abort(
    fleet: FleetName,
    rollout: Number,
    reason: Reason = "",
    url: Url = _HERE,
    as_json: AsJson = False,
) -> None:
    """Dismiss a proposed rollout, or undo a running one."""
    _act_on("abort", url, fleet, rollout, reason, as_json)


def pause(
    fleet: AnyFleet = None, reason: Reason = "", url: Url = _HERE, as_json: AsJson = False
) -> None:
    """Stop all changes to a fleet, or to every fleet, until it is resumed."""
    reply = _call(url, fleet, "pause", {"reason": reason})
    _show(reply, as_json, [], f"Paused {fleet or 'all fleets'}.")


def resume(
    fleet: AnyFleet = None, reason: Reason = "", url: Url = _HERE, as_json: AsJson = False
) -> None:
    """End a pause."""
    reply = _call(url, fleet, "resume", {"reason": reason})
    rest = " All fleets are still paused, though." if reply["paused"] else ""
    _show(
        reply,
        as_json,
        [],
        f"Resumed {fleet or 'all fleets that have no pause of their own'}.{rest}",
    )
