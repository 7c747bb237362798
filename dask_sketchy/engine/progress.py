"""Showing how far a run has come: on a terminal, in a notebook, or to a function."""

import html
import sys
import time
from collections.abc import Callable

from dask_sketchy import markup

Progress = bool | Callable[[int, int], None] | None
"""True for a bar, False for none, None for a bar on a terminal or in a notebook; or a function of (done, total)."""

_REFRESH_SECONDS = 0.2
_QUICK_SECONDS = 2.0  # a run as short as this leaves nothing in a notebook, unless a bar was asked for


class Meter:
    """Counts the chunks of a whole run."""

    def __init__(self, progress: Progress) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress={progress!r} is not valid; use True, False or a function of (done, total).")
        self._progress = progress
        self._bar: _TerminalBar | _NotebookBar | None = None
        self.done = self.total = 0

    def stage(self, name: str, total: int) -> None:
        """A sweep begins, and the whole run is now expected to read `total` chunks."""
        self.total = total
        self._bar = self._bar or self._new_bar(name)
        if self._bar:
            self._bar.stage(name, total)

    def advance(self, chunks: int) -> None:
        self.done += chunks
        if self._bar:
            self._bar.advance(chunks)
        if callable(self._progress):
            self._progress(self.done, self.total)

    def close(self) -> None:
        if self._bar:
            self._bar.close()

    def _new_bar(self, name: str) -> "_TerminalBar | _NotebookBar | None":
        asked = self._progress is True
        if not asked and self._progress is not None:
            return None
        if _in_notebook():
            return _NotebookBar(asked)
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


class _NotebookBar:
    """One output that is redrawn in place. It needs no widgets, so it works in every front end."""

    def __init__(self, asked: bool) -> None:
        from IPython.display import DisplayHandle

        self._asked, self._link = asked, _dashboard_link()
        self._name, self._done, self._total = "", 0, 0
        self._started = self._drawn = time.monotonic()
        self._output = DisplayHandle()
        self._output.display({"text/plain": ""}, raw=True)

    def stage(self, name: str, total: int) -> None:
        self._name, self._total = name, total
        self._draw(name)

    def advance(self, chunks: int) -> None:
        self._done += chunks
        if self._done >= self._total or time.monotonic() - self._drawn > _REFRESH_SECONDS:
            self._draw(self._name)

    def close(self) -> None:
        if sys.exception() is not None and self._done < self._total:
            self._draw("stopped")
        elif self._asked or time.monotonic() - self._started > _QUICK_SECONDS:
            self._total = self._done  # passes may have converged early
            self._draw("done")
        else:
            self._output.update({"text/plain": ""}, raw=True)

    def _draw(self, state: str) -> None:
        self._drawn = time.monotonic()
        text = f"{state}: {self._done} of {self._total} chunks, {self._drawn - self._started:.1f} s"
        link = f' · <a href="{html.escape(self._link)}" target="_blank">dashboard</a>' if self._link else ""
        view = f"<div>{markup.bar(self._done / max(self._total, 1), 240)}&ensp;{markup.escaped(text)}{link}</div>"
        self._output.update({"text/plain": text, "text/html": view}, raw=True)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _dashboard_link() -> str | None:
    if "distributed" not in sys.modules:
        return None
    from dask_sketchy.engine.cluster import active_client

    try:
        link = getattr(active_client(), "dashboard_link", None)
    except KeyError:  # the scheduler serves none
        return None
    return link if link and link.startswith(("http://", "https://", "/")) else None
