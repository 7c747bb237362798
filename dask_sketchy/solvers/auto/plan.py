"""What `svd` will do, in terms that a user can read."""

import math
from dataclasses import dataclass

from dask_sketchy import markup
from dask_sketchy.engine.cost import Cost
from dask_sketchy.engine.readers import Readers, Threading
from dask_sketchy.engine.reads import count_bytes
from dask_sketchy.engine.totals import totals_sweeps
from dask_sketchy.solvers.auto.planner import Method
from dask_sketchy.solvers.auto.problem import Problem
from dask_sketchy.solvers.moments import MOMENTS
from dask_sketchy.text import format_bytes, format_shape, format_table


@dataclass(frozen=True, repr=False)
class Plan:
    """The method that `svd` would use and why, and what it would cost.

    A run makes from `fewest_passes` to `most_passes`, and stops when it meets its tolerance. `chunks`, `bytes`
    (decoded) and `tasks` are for the fewest, or for the most if `read` was given without `tol`. With `read`
    below 1, the chunks that are drawn may differ from these figures a little. `peak_memory` bounds what the run
    adds to one process, even in the most passes, with `threads` tasks at a time.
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
    fewest_passes: float = 1.0
    most_passes: float = 1.0

    @classmethod
    def of(cls, problem: Problem, method: Method, threads: Threading) -> "Plan":
        cost, matrix, (name, reason) = method.cost, method.view.matrix, method.description
        further, patches, total = method.further_costs(), cost.patches, matrix.total_chunks
        upright, totals = problem.view.matrix, totals_sweeps(problem.view.matrix, problem.limit)
        first = [patch for some in problem.first_patches().values() for patch in some]
        fewest, step = len(problem.first_sweeps) + cost.chunks / total, further[0].chunks // total if further else 0
        steps = int((problem.most_passes - fewest) // step) if step else 0
        totals_chunks = sum(sweep.chunks for sweep in totals)
        if totals:
            reason += " The rows' totals take a reading of their own first, since no chunk holds whole rows."
        if MOMENTS in cost.sweeps or first:
            reason += " The preparation needs sums or means, which take a reading of their own first."
        if steps:
            reason += " Further passes are made only while the singular values need them."
            patches += further[0].patches * steps * (problem.read is not None and problem.tol is None)

        def at_once(cost: Cost) -> int:
            return max(1, min(threads.in_process, len(cost.patches), cost.tasks_within(problem.memory)))

        def peak(cost: Cost) -> int:
            readers = (Readers.of(matrix, some, threads, cost, problem.memory) for some in cost.sweeps.values())
            return min(problem.memory, cost.memory(at_once(cost)) + max(each.memory for each in readers))

        return cls(
            name,
            reason,
            method.view.upright().shape,
            sum(patch.chunks for patch in first + patches) + totals_chunks,
            total,
            count_bytes(upright, first) + count_bytes(matrix, patches) + sum(sweep.bytes for sweep in totals),
            len(first + patches) + sum(len(sweep.patches) for sweep in totals),
            max(map(peak, (cost, *(further if steps else [])))),
            at_once(cost),
            method.error_is_exact,
            fewest + totals_chunks / total,
            fewest + totals_chunks / total + steps * step,
        )

    @property
    def passes(self) -> float:
        """`chunks`, in units of the whole array."""
        return self.chunks / self.total_chunks

    def _summary(self) -> list[tuple[str, str]]:
        reading = f"{self.chunks} of {self.total_chunks} chunks ({self.passes:.0%}), {format_bytes(self.bytes)}"
        return [
            ("matrix", format_shape(self.shape)),
            ("method", self.method),
            ("reason", self.reason),
            ("read", reading),
            ("passes", " to ".join(dict.fromkeys(f"{n:.3g}" for n in (self.fewest_passes, self.most_passes)))),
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
