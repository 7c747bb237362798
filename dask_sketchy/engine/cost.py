"""What a method will read, and the memory that it will need."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dask_sketchy.engine.patches import Patch

SLACK = 2**26  # bytes of BLAS workspace and freed memory that a large run does not get back
KEPT_STRIPES = "sparse stripes that are kept between passes"  # A run keeps them if its cost lists this use.

Uses = Mapping[str, float]


@dataclass(frozen=True)
class Cost:
    """The patches of each sweep, by the sweep's name, and the bytes of each use of memory, by its name.

    `held` is what one process keeps however many tasks run, and `per_task` is what each running task adds.
    """

    sweeps: dict[str, list[Patch]]
    held: Uses
    per_task: Uses

    @classmethod
    def of_entries(
        cls, sweeps: dict[str, list[Patch]], held: Uses, per_task: Uses, dtype: np.dtype, reading: int
    ) -> "Cost":
        """Make a cost from uses that are counted in entries of `dtype`. `reading` is one task's bytes for reading."""
        held, per_task = ({use: count * dtype.itemsize for use, count in uses.items()} for uses in (held, per_task))
        return cls(sweeps, held, {**per_task, "reading a tile": reading})

    @property
    def patches(self) -> list[Patch]:
        return [patch for patches in self.sweeps.values() for patch in patches]

    @property
    def chunks(self) -> int:
        return sum(patch.chunks for patch in self.patches)

    def memory(self, tasks: int = 1) -> int:
        """The most bytes that one process needs while this many tasks run in it."""
        held, per_task = sum(self.held.values()), sum(self.per_task.values())
        return int(held + min(SLACK, (held + per_task) / 4) + tasks * per_task)

    def tasks_within(self, memory: int) -> int:
        """How many tasks may run at once in this much memory."""
        return int((memory - self.memory(0)) // max(sum(self.per_task.values()), 1))
