"""Waits: for a slow server's chunks, and for the command line to start."""

import statistics
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import zarr

import dask_sketchy as sk

DELAY = 0.05


class SlowHandler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def send_head(self):
        time.sleep(DELAY)
        return super().send_head()

    def log_message(self, *details):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


def over_slow_http() -> tuple[int, float]:
    """The chunks that `svd` reads from a synthetic store on a loopback server, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        values = np.random.default_rng(0).standard_normal((50_000, 400), dtype=np.float32)
        zarr.create_array(Path(folder, "a.zarr"), data=values, chunks=(500, 40))
        with Server(("127.0.0.1", 0), partial(SlowHandler, directory=folder)) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            solve, url = sk.svd, f"http://127.0.0.1:{server.server_port}/a.zarr"
            start = time.perf_counter()
            result = solve(url, 6, progress=False)
            seconds = time.perf_counter() - start
            server.shutdown()
    return result.reads.chunks, seconds


def help_seconds(repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([Path(sys.executable).with_name("dask-sketchy"), "--help"], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)
