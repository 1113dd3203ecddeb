"""The configurations that a search may try."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.limits import MAX_CONFIGURATIONS


@dataclass(frozen=True, eq=False)
class Space:
    values: dict[str, tuple[Any, ...]]  # of each parameter, in order
    rows: Ints  # a row for each configuration, holding places in ``values``

    @classmethod
    def grid(
        cls,
        values: Mapping[str, Sequence[Any]],
        allows: Callable[[dict[str, Any]], Any] | None = None,
    ) -> "Space":
        """Every combination of the values that ``allows`` accepts."""
        listed = {name: tuple(dict.fromkeys(options)) for name, options in values.items()}
        shape = [len(options) for options in listed.values()]
        if not shape:
            raise InputError("there is no parameter to search")
        if (size := math.prod(shape)) > MAX_CONFIGURATIONS:
            raise LimitError(
                f"{size:,} configurations are past the limit of {MAX_CONFIGURATIONS:,}"
            )
        space = cls(listed, np.indices(shape).reshape(len(shape), size).T)
        if allows:
            space = cls(listed, space.rows[[bool(allows(space.config(i))) for i in range(size)]])
        if not len(space):
            raise InputError("no combination of these values is allowed")
        return space

    def __len__(self) -> int:
        return len(self.rows)

    def config(self, index: int) -> dict[str, Any]:
        places = zip(self.values.items(), self.rows[index].tolist(), strict=True)
        return {name: options[place] for (name, options), place in places}

    @cached_property
    def _indices(self) -> dict[tuple[int, ...], int]:
        return {tuple(row): index for index, row in enumerate(self.rows.tolist())}

    def find(self, config: Mapping[str, Any]) -> int | None:
        try:
            row = tuple(options.index(config[name]) for name, options in self.values.items())
        except (KeyError, ValueError):
            return None
        return self._indices.get(row)

    @cached_property
    def points(self) -> Floats:
        """Each configuration in the unit cube, without the parameters that never vary."""
        axes = [
            _axis(options)[self.rows[:, column]]
            for column, options in enumerate(self.values.values())
            if len(options) > 1
        ]
        return np.column_stack(axes) if axes else np.zeros((len(self), 1))

    def neighbours(self, index: int) -> Ints:
        """The configurations that differ from this one in a single parameter."""
        return np.flatnonzero((self.rows != self.rows[index]).sum(axis=1) == 1)


def _axis(options: tuple[Any, ...]) -> Floats:
    """Numbers keep their spacing, on a log scale if they span a factor of ten. Names line up."""
    if all(isinstance(option, int | float) for option in options):
        axis = np.array(options, dtype=float)
        if axis.min() > 0 and axis.max() >= 10 * axis.min():
            axis = np.log(axis)
    else:
        axis = np.arange(len(options), dtype=float)
    return (axis - axis.min()) / np.ptp(axis)
