"""Running in Jupyter: a live progress bar, and keeping local workers alive when the kernel is interrupted."""

import html
import os
import signal
import sys
import threading
import time
from typing import TYPE_CHECKING

from dask_sketchy import markup

if TYPE_CHECKING:
    from distributed import Client

_REFRESH_SECONDS = 0.2
_QUICK_SECONDS = 2.0  # the bar of a shorter run is erased at the end, unless progress=True


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def shield_workers() -> None:
    """Jupyter interrupts the kernel's whole process group, which would end a LocalCluster's workers for good."""
    if client := _client():
        client.run(_ignore_interrupts, os.getpid(), on_error="ignore")


def _ignore_interrupts(kernel: int) -> None:
    if os.getppid() == kernel and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


class NotebookBar:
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


def _client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from dask_sketchy.engine.cluster.executor import active_client

    return active_client()


def _dashboard_link() -> str | None:
    try:
        link = getattr(_client(), "dashboard_link", None)
    except KeyError:  # the scheduler has no dashboard
        return None
    return link if link and link.startswith(("http://", "https://", "/")) else None
