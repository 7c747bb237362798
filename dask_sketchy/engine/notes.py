"""Warning of a matrix's notes, such as chunks that were never written, without holding up the work."""

import threading
from concurrent.futures import Future, wait

from dask_sketchy.errors import warn
from dask_sketchy.storage.matrix import Matrix

PATIENCE = 1.0  # seconds for which the first sweep waits for the notes


class Notes:
    """Finding the notes may mean listing millions of files, so a thread of its own does that beside the sweeps.

    The warnings come from the caller's thread, where its filters and a job's status can catch them.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._found: Future[list[str]] | None = None
        self._told = False

    def look(self) -> None:
        """Start to find the notes, if that has not begun, and warn of them if they are ready."""
        if self._found is None:
            self._found = Future()
            # It is a daemon, so that a program whose run was interrupted can exit without the rest of the listing.
            threading.Thread(target=self._find, args=[self._found], name="sketchy-notes", daemon=True).start()
            wait([self._found], PATIENCE)
        self.tell(waiting=False)

    def tell(self, *, waiting: bool) -> None:
        """Warn of the notes, unless that has been done. Without `waiting`, do so only if they are ready."""
        if self._found and not self._told and (waiting or self._found.done()):
            self._told = True
            for note in self._found.result():
                warn(note)

    def _find(self, found: Future[list[str]]) -> None:
        try:
            found.set_result(self._matrix.notes())
        except BaseException as error:
            found.set_exception(error)
