"""Why a device loses packets, in sentences that claim no more than is known."""

from collections.abc import Iterator

from msgspec import Struct, structs
from scipy.special import ndtr

from twinloop_streams.twin.causes import Causes
from twinloop_streams.twin.twin import Twin

_NOTABLE_PCT = 1.0  # a smaller loss is not worth a sentence
_LEAST_FADING_DB = 0.1  # so that a link without fading divides by something
_LOST_TO = {
    "weak_signal": "a signal that is too weak for any gateway",
    "channels": "particular channels",
    "outage": "outages of a gateway or of the server",
    "collisions": "collisions with other devices",
    "unknown": "no cause that the data shows",
}


class Finding(Struct, frozen=True):
    """One cause of loss. Programs read its ``code``, and people its ``message``."""

    code: str
    message: str
    loss_pct: float | None = None


NO_LOSS = Finding("no_loss", "It loses next to nothing.")
NOT_MEASURED = Finding("not_measured", "Its delivery has not been measured yet.")
SILENT = Finding(
    "silent",
    "It has stopped reporting while others go on. It may have failed, or lost its link. "
    "Its figures are from before that.",
)
NOT_KNOWN = Finding(
    "not_known",
    "The cause is not known. Its reports count the lost packets, but do not say why each was lost.",
)


def counted_findings(causes: Causes) -> list[Finding]:
    """The causes of a device whose every frame is seen, with the largest first."""
    ranked = sorted(structs.asdict(causes).items(), key=lambda cause: -cause[1])
    return [
        Finding(code, f"It loses {loss_pct:.0f}% of its frames to {_LOST_TO[code]}.", loss_pct)
        for code, loss_pct in ranked
        if loss_pct >= _NOTABLE_PCT
    ] or [NO_LOSS]


def _weak_signal(twin: Twin, row: int) -> Iterator[Finding]:
    if not twin.members[row].has_known_margin:
        return
    margin_db = float(twin.network.margins_db(twin.settings)[row])
    fading_db = max(float(twin.network.fading_db[row]), _LEAST_FADING_DB)
    weak_pct = 100 * float(ndtr(-margin_db / fading_db))
    if weak_pct >= _NOTABLE_PCT:
        side = "above" if margin_db >= 0 else "below"
        message = (
            f"Weak signal: it arrives {abs(margin_db):.1f} dB {side} what can be received and "
            f"varies by {fading_db:.1f} dB, so about {weak_pct:.0f}% of its frames are too weak."
        )
        yield Finding("weak_signal", message, weak_pct)


def _upstream(twin: Twin, row: int, parent_delivery_pct: float | None) -> Iterator[Finding]:
    if twin.tree is None or parent_delivery_pct is None:
        return
    loss_pct = 100 - parent_delivery_pct
    if loss_pct >= _NOTABLE_PCT:
        parent = twin.members[twin.tree.parents[row]].name
        message = (
            f"Further up its route: its parent {parent} loses {loss_pct:.0f}% of its own packets, "
            "and this device's packets go the same way."
        )
        yield Finding("upstream", message, loss_pct)


def _interference(twin: Twin) -> Iterator[Finding]:
    loss_pct = 100 * float(twin.interference().loss)
    if loss_pct >= _NOTABLE_PCT:
        message = f"Interference destroys about {loss_pct:.0f}% of frames, across the fleet."
        yield Finding("interference", message, loss_pct)


def estimated_findings(
    twin: Twin, row: int | None, delivery_pct: float | None, parent_delivery_pct: float | None
) -> list[Finding]:
    """The likely causes for a device that reports only counters, with the largest first.

    :param row: the device's place in the twin, or None if the twin does not simulate it
    """
    if delivery_pct is None:
        return [NOT_MEASURED]
    loss_pct = 100 - delivery_pct
    if loss_pct < _NOTABLE_PCT:
        return [NO_LOSS]
    findings = list(_interference(twin))
    if row is not None:
        findings += [*_weak_signal(twin, row), *_upstream(twin, row, parent_delivery_pct)]
    if not findings:
        return [NOT_KNOWN]
    findings.sort(key=lambda finding: -(finding.loss_pct or 0.0))
    explained_pct = sum(finding.loss_pct or 0.0 for finding in findings)
    if loss_pct - explained_pct >= _NOTABLE_PCT:
        message = (
            f"It loses {loss_pct:.0f}% of its packets, which is more than that explains. The rest "
            "may be collisions or a busy channel; its reports do not say."
        )
        findings.append(Finding("not_known", message))
    return findings
