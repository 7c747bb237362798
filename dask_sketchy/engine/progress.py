"""Showing how far a run has come: on a terminal, in a notebook, or to a function."""

import sys
from collections.abc import Callable

from dask_sketchy.engine.notebook import NotebookBar, in_notebook, shield_workers

Progress = bool | Callable[[int, int], None] | None
"""True for a bar, False for none, None for a bar on a terminal or in a notebook; or a function of (done, total)."""


class Meter:
    """Counts the chunks of a whole run."""

    def __init__(self, progress: Progress) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress={progress!r} is not valid; use True, False or a function of (done, total).")
        self._progress = progress
        self._bar: _TerminalBar | NotebookBar | None = None
        self.done = self.total = 0

    def stage(self, name: str, chunks: int) -> None:
        """A sweep of this many chunks begins. The total grows if the sweep was not expected."""
        self.total = max(self.total, self.done + chunks)
        if in_notebook():
            shield_workers()
        self._bar = self._bar or self._new_bar(name)
        if self._bar:
            self._bar.stage(name, self.total)

    def advance(self, chunks: int) -> None:
        self.done += chunks
        if self._bar:
            self._bar.advance(chunks)
        if callable(self._progress):
            self._progress(self.done, self.total)

    def close(self) -> None:
        if self._bar:
            self._bar.close()

    def _new_bar(self, name: str) -> "_TerminalBar | NotebookBar | None":
        asked = self._progress is True
        if not asked and self._progress is not None:
            return None
        if in_notebook():
            return NotebookBar(asked)
        return _TerminalBar(name, self.total) if asked or (sys.stderr and sys.stderr.isatty()) else None


class _TerminalBar:
    def __init__(self, name: str, total: int) -> None:
        from tqdm import tqdm

        self._tqdm = tqdm(total=total, unit=" chunks", leave=False, desc=name)

    def stage(self, name: str, total: int) -> None:
        self._tqdm.total = total
        self._tqdm.set_description(name)

    def advance(self, chunks: int) -> None:
        self._tqdm.update(chunks)

    def close(self) -> None:
        self._tqdm.close()
