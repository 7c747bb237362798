"""What `svd` will do, in terms that a user can read."""

import math
from dataclasses import dataclass

from dask_sketchy import markup
from dask_sketchy.engine.reads import count_entries
from dask_sketchy.solvers.auto.planner import Method
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.text import format_bytes, format_shape, format_table


@dataclass(frozen=True, repr=False)
class Plan:
    """The method that `svd` would use and why, and what it would cost.

    `chunks`, `bytes` (decoded) and `tasks` are exact, except that further passes stop once they converge,
    and that a sample's draw may hold smaller chunks from an edge or take a few tasks more or fewer.
    `peak_memory` bounds what the run adds to one process, with `threads` tasks at a time.
    """

    method: str
    reason: str
    shape: tuple[int, int]
    chunks: int
    total_chunks: int
    bytes: int
    tasks: int
    peak_memory: int
    threads: int
    error_is_exact: bool

    @classmethod
    def of(cls, method: Method, memory: int, threads: int) -> "Plan":
        cost, matrix, (name, reason) = method.cost, method.view.matrix, method.description
        threads = max(1, min(threads, len(cost.patches), cost.tasks_within(memory)))
        return cls(
            name,
            reason + " The columns' means and deviations take a reading of their own first." * (MOMENTS in cost.sweeps),
            method.view.upright().shape,
            cost.chunks,
            matrix.total_chunks,
            count_entries(matrix, cost.patches) * matrix.dtype.itemsize,
            len(cost.patches),
            cost.memory(threads),
            threads,
            method.error_is_exact,
        )

    @property
    def passes(self) -> float:
        """The reading, in units of the whole array."""
        return self.chunks / self.total_chunks

    def _summary(self) -> list[tuple[str, str]]:
        reading = f"{self.chunks} of {self.total_chunks} chunks ({self.passes:.0%}), {format_bytes(self.bytes)}"
        return [
            ("matrix", format_shape(self.shape)),
            ("method", self.method),
            ("reason", self.reason),
            ("read", reading),
            ("tasks", str(self.tasks)),
            ("peak memory", f"{format_bytes(self.peak_memory)} on {self.threads} thread{'s' * (self.threads > 1)}"),
            ("error", "exact" if self.error_is_exact else "estimated"),
        ]

    def __repr__(self) -> str:
        return format_table(self._summary())

    def _repr_html_(self) -> str:
        passes = "<br>".join(markup.bar(self.passes - done) for done in range(min(math.ceil(self.passes), 8)))
        caption = f"{self.passes:.3g} × the whole array"
        return markup.card("Plan", self._summary(), markup.captioned(passes, caption))
