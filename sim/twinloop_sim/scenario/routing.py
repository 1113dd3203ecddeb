"""A scenario's ``[routing]``: the tree along which devices pass packets on."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from twinloop_sim import limits
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section
from twinloop_sim.scenario.sections import ANY_CASE, Named

GATEWAY = -1  # in place of a parent's row
# What a spreadsheet's column may say for it, beside a gateway's own name.
_GATEWAY_WORDS = ("", "-1", "gateway", "root", "sink")


class Routing(Section):
    """Devices send through each other. Without this section, each sends to a gateway."""

    # The row of each device's parent, counted from 0.
    parents: tuple[StrictInt, ...] | None = Field(None, max_length=limits.MAX_DEVICES)
    method: Annotated[Literal["etx"] | None, ANY_CASE] = None
    # What a relay does with a packet that comes again, because its acknowledgement was lost.
    duplicates: Annotated[Literal["forwarded", "dropped"], ANY_CASE] = "forwarded"
    without: tuple[StrictInt | str, ...] = ()  # devices that have failed, by row or by name

    @model_validator(mode="after")
    def _is_one_tree(self) -> Self:
        if self.parents is not None and self.method:
            raise InputError('give parents or method = "etx", not both')
        if self.parents is None and not self.method:
            raise InputError('give parents, or method = "etx"')
        return self

    def check(self, devices: int, named: Named) -> None:
        """Raise ``InputError`` unless every one of this many devices has a way to a gateway."""
        self.failed_rows(devices, named)
        if self.parents is None:
            return
        if len(self.parents) != devices:
            raise InputError(
                f"routing.parents has {len(self.parents)} entries for {devices} devices"
            )
        for parent in self.parents:
            if not GATEWAY <= parent < devices:
                raise InputError(
                    f"routing.parents: {parent} is neither -1 nor a row from 0 to {devices - 1}"
                )
        if loop := find_loop(self.parents):
            names = [named.names[row] if named.names else str(row) for row in (*loop, loop[0])]
            raise InputError(f"routing.parents has a loop: {' to '.join(names[:12])}")

    def failed_rows(self, devices: int, named: Named) -> list[int]:
        """The rows of the devices that ``without`` lists."""
        rows = []
        for each in self.without:
            row = each if isinstance(each, int) else named.rows_of([each])[0]
            if row is None or not 0 <= row < devices:
                raise InputError(f"routing.without: there is no device {each!r}")
            rows.append(row)
        if len(set(rows)) == devices:
            raise InputError("routing.without leaves no device")
        return rows


def find_loop(parents: Sequence[int]) -> list[int]:
    """Some devices that send to each other in a ring, or none if all reach a gateway.

    >>> find_loop([-1, 2, 3, 2]), find_loop([-1, 0, 1])
    ([2, 3], [])
    """
    reached_from = [-1] * len(parents)
    for start in range(len(parents)):
        path = []
        row = start
        while row >= 0 and reached_from[row] < 0:
            reached_from[row] = start
            path.append(row)
            row = parents[row]
        if row >= 0 and reached_from[row] == start:
            return path[path.index(row) :]
    return []


def parents_named(texts: Sequence[str], devices: Named, gateways: Named) -> list[int]:
    """The rows that a spreadsheet's ``parent`` column names. Without names, it holds rows."""
    parents = []
    found = zip(texts, devices.rows_of(texts), gateways.rows_of(texts), strict=True)
    for text, device, gateway in found:
        if device is not None:
            parents.append(device)
        elif gateway is not None or text.casefold() in _GATEWAY_WORDS:
            parents.append(GATEWAY)
        elif text.isdecimal() and not devices.names:
            parents.append(int(text))
        else:
            raise InputError(
                f"the parent {text[:40]!r} is neither a device nor a gateway; for a gateway, "
                "leave the cell empty"
            )
    return parents
