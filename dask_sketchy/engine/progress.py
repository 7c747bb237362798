"""Showing how far a run has come."""

import sys
from collections.abc import Callable

Progress = bool | Callable[[int, int], None] | None
"""True for a bar, False for none, None for a bar on a terminal; or a function of (chunks read, planned)."""


class Meter:
    """Counts the chunks of a whole run."""

    def __init__(self, progress: Progress) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(
                f"progress={progress!r} is not valid; use True, False or a function of (done, total)."
            )
        self._progress = progress
        self._bar = None
        self.done = self.total = 0

    def stage(self, name: str, total: int) -> None:
        """A sweep begins, and the whole run is now expected to read `total` chunks."""
        self.total = total
        if self._bar is None and (self._progress is True or (self._progress is None and _on_terminal())):
            from tqdm import tqdm

            self._bar = tqdm(total=total, unit=" chunks", leave=False, desc=name)
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_description(name)

    def advance(self, chunks: int) -> None:
        self.done += chunks
        if self._bar is not None:
            self._bar.update(chunks)
        if callable(self._progress):
            self._progress(self.done, self.total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
