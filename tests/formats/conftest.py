import pickle
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import hdf5plugin  # noqa: F401  (before netCDF4, whose own Blosc filter h5py cannot write with)
import numpy as np
import pytest

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.storage.grid import split
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.reading import read_tiles


def _read(source, *args, pieces=(2, 2), **options):
    """The whole matrix, read as a worker would: from a pickled description, in tiles that share a buffer."""
    matrix = sk.open_matrix(source, *args, **options)
    if not isinstance(matrix.source, MemorySource):
        matrix = pickle.loads(pickle.dumps(matrix))
    sides = zip((matrix.rows, matrix.cols), pieces, strict=True)
    row_bands, col_bands = (list(split(range(side.blocks), min(n, side.blocks))) for side, n in sides)
    tiles = [(rows, cols) for rows in row_bands for cols in col_bands]
    whole = np.empty(matrix.shape, matrix.dtype)
    with matrix.source.open() as read:
        for (rows, cols), tile in zip(tiles, read_tiles(matrix, read, tiles), strict=True):
            assert tile.dtype == matrix.dtype
            whole[np.ix_(matrix.rows.indices(rows), matrix.cols.indices(cols))] = tile
    return whole


@pytest.fixture(scope="session")
def read():
    return _read


@pytest.fixture
def values():
    """Synthetic, with no two entries alike."""
    return np.random.default_rng(0).standard_normal((23, 17))


@pytest.fixture
def cli(capsys):
    """Run a command; give its status, output and errors."""

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        self.server.requests.append(self.path)
        if status := self.server.intercept(self):
            return self.send_error(status, f"no luck with {self.path} {self.headers.get('Authorization')}")
        path = Path(self.translate_path(self.path))
        if not (self.server.ranges and path.is_file() and "Range" in self.headers):
            return super().send_head()
        start, stop = self.headers["Range"].removeprefix("bytes=").split("-")
        part = slice(int(start), int(stop) + 1) if start else slice(-int(stop), None)
        body = path.read_bytes()[part]
        self.send_response(206)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        return None

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128
    ranges = True

    def intercept(self, request):
        """Tests replace this to answer a request with an error status."""


@pytest.fixture
def web(tmp_path):
    """A web server for tmp_path."""
    with Server(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
