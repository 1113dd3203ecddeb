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
    """A numbered set of configurations.

    >>> space = Space.grid({"slots": [1, 2, 3], "mode": ["eco", "fast"]})
    >>> len(space), space.config(3), space.find({"slots": 2, "mode": "fast"})
    (6, {'slots': 2, 'mode': 'fast'}, 3)
    """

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
        size = math.prod(shape)
        if size > MAX_CONFIGURATIONS:
            raise LimitError(
                f"{size:,} configurations are past the limit of {MAX_CONFIGURATIONS:,}"
            )
        space = cls(listed, np.indices(shape).reshape(len(shape), size).T)
        if allows:
            is_allowed = [bool(allows(space.config(index))) for index in range(size)]
            space = cls(listed, space.rows[is_allowed])
        if not len(space):
            raise InputError("no combination of these values is allowed")
        return space

    def __len__(self) -> int:
        return len(self.rows)

    def config(self, index: int) -> dict[str, Any]:
        """The configuration in row ``index``."""
        places = zip(self.values.items(), self.rows[index].tolist(), strict=True)
        return {name: options[place] for (name, options), place in places}

    @cached_property
    def _index_of_row(self) -> dict[tuple[int, ...], int]:
        return {tuple(row): index for index, row in enumerate(self.rows.tolist())}

    def find(self, config: Mapping[str, Any]) -> int | None:
        """The row that holds this configuration, or None if there is none."""
        try:
            row = tuple(options.index(config[name]) for name, options in self.values.items())
        except (KeyError, ValueError):
            return None
        return self._index_of_row.get(row)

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
    """Place a parameter's values between 0 and 1.

    Numbers keep their spacing, on a log scale if they span a factor of ten. Names get equal steps.

    >>> _axis((1, 10, 100)).round(2).tolist()
    [0.0, 0.5, 1.0]
    """
    if all(isinstance(option, int | float) for option in options):
        axis = np.array(options, dtype=float)
        if axis.min() > 0 and axis.max() >= 10 * axis.min():
            axis = np.log(axis)
    else:
        axis = np.arange(len(options), dtype=float)
    return (axis - axis.min()) / np.ptp(axis)
