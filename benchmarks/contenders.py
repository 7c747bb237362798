"""What is timed. Each contender sets itself up, imports included, and returns the call to time."""

import math
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

import dask_sketchy as sk
from benchmarks.data import Case

THREADS = 2


class Counted:
    """A stored array that counts the chunks that are read from it, and gives float32."""

    def __init__(self, case: Case) -> None:
        self.array, self.lock, self.count = case.open(), threading.Lock(), 0
        self.shape, self.chunks, self.dtype, self.ndim = self.array.shape, case.chunks, np.dtype("float32"), 2

    def __getitem__(self, box: tuple[slice, slice]) -> np.ndarray:
        spans = [part.indices(length) for part, length in zip(box, self.shape, strict=True)]
        with self.lock:
            self.count += math.prod(-(-b // n) - a // n for (a, b, _), n in zip(spans, self.chunks, strict=True))
        return self.array[box].astype(self.dtype, copy=False)

    def lazy(self):
        """As a Dask array with samples for rows, in blocks of whole chunks near Dask's preferred size."""
        import dask.array as da

        threadpool_limits(1)  # Dask's threads already fill the cores
        array = da.from_array(self, "auto", name=False, meta=np.empty((0, 0), self.dtype))
        return array if self.shape[0] >= self.shape[1] else array.T


def plain_read(case: Case) -> Callable[[], dict]:
    array = case.open()
    spans = [[slice(i, i + n) for i in range(0, length, n)] for length, n in zip(array.shape, case.chunks, strict=True)]

    def call():
        with ThreadPoolExecutor(THREADS) as pool:
            return {"chunks": len(list(pool.map(lambda box: array[box].size, product(*spans))))}

    return call


def ours(case: Case, solver: str = "svd", in_memory: bool = False, **options) -> Callable[[], dict]:
    solve, rank = getattr(sk, solver), case.values.rank
    matrix = case.open()[:] if in_memory else case.path()
    sk.open_matrix(matrix)  # imports the format's reader
    plan = sk.plan(matrix, rank, **options) if solver == "svd" else None

    def call():
        result = solve(matrix, rank, seed=0, progress=False, **options)
        planned = {"planned_memory": plan.peak_memory} if plan else {}
        return {"values": result.s, "chunks": result.reads.chunks, **planned}

    return call


def svd_compressed(case: Case, **options) -> Callable[[], dict]:
    import dask.array

    stored = Counted(case)
    array = stored.lazy()

    def call():
        factors = dask.compute(*dask.array.linalg.svd_compressed(array, case.values.rank, seed=0, **options))
        return {"values": factors[1], "chunks": stored.count}

    return call


def dask_ml_pca(case: Case) -> Callable[[], dict]:
    from dask_ml.decomposition import PCA

    stored = Counted(case)
    array = stored.lazy()
    pca = PCA(case.values.rank, svd_solver="randomized", random_state=0)
    return lambda: {"values": pca.fit(array).singular_values_, "centred": True, "chunks": stored.count}


def randomized_svd(case: Case, **options) -> Callable[[], dict]:
    from sklearn.utils.extmath import randomized_svd

    stored = Counted(case)
    solve = partial(randomized_svd, n_components=case.values.rank, random_state=0, **options)
    return lambda: {"values": solve(stored[:, :])[1], "chunks": stored.count}


def incremental_pca(case: Case) -> Callable[[], dict]:
    from sklearn.decomposition import IncrementalPCA

    stored = Counted(case)
    long = int(stored.shape[1] > stored.shape[0])
    step = case.chunks[long] * max(1, 5 * min(stored.shape) // case.chunks[long])  # near its default batch

    def call():
        pca = IncrementalPCA(case.values.rank)
        for start in range(0, stored.shape[long], step):
            lines = slice(start, start + step)
            slab = stored[:, lines].T if long else stored[lines, :]
            for batch in np.array_split(slab, max(1, len(slab) // (5 * slab.shape[1]))):
                pca.partial_fit(batch)
        return {"values": pca.singular_values_, "centred": True, "chunks": stored.count}

    return call


def numpy_products(case: Case) -> Callable[[], dict]:
    """SketchySVD's draws and three products in plain NumPy, with none of its QRs: a floor for ours."""
    A, k = case.open()[:], 4 * case.values.rank + 1

    def call():
        draw = partial(np.random.default_rng(0).standard_normal, dtype=A.dtype)
        (M, N), s = A.shape, 2 * k + 1
        sketches = draw((k, M)) @ A, A @ draw((N, k)), np.linalg.multi_dot([draw((s, M)), A, draw((N, s))])
        return {"entries": sum(sketch.size for sketch in sketches)}

    return call


def on_cluster(case: Case, workers: int = THREADS) -> Callable[[], dict]:
    """A warm LocalCluster with each worker pinned to a core of its own."""
    import psutil
    from distributed import Client

    client = Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    for address, core in zip(client.nthreads(), psutil.Process().cpu_affinity(), strict=False):
        client.run(_pin, core, workers=[address])
    call = ours(case)
    call()

    def and_close():
        return call() | {"close": client.close}

    return and_close


def _pin(core: int) -> None:
    import psutil

    for thread in psutil.Process().threads():
        psutil.Process(thread.id).cpu_affinity([core])


def reconstruct(case: Case) -> Callable[[], dict]:
    """Write the approximation of the whole store, from a saved result, with the command."""
    from dask_sketchy.cli import main

    folder = tempfile.TemporaryDirectory(dir=case.path().parent)
    result, out = (f"{folder.name}/{name}.zarr" for name in ("result", "out"))
    sk.svd(case.path(), case.values.rank, seed=0, progress=False).save(result)

    def call():
        with redirect_stdout(None):
            assert main(["reconstruct", result, "--out", out]) == 0
        return {"close": folder.cleanup}

    return call


def paper(case: Case, **options) -> Callable[[], dict]:
    """SketchyCoreSVD at the paper's smallest p for that shape, or at 0.3."""
    return ours(case, "sketchy_core_svd", p={"spectra": 0.04, "film": 0.1}.get(case.values.name, 0.3), **options)


CONTENDERS = {
    "plain read": plain_read,
    "svd": ours,
    "svd, right": partial(ours, vectors="right"),
    "reconstruct": reconstruct,
    "svd, read=1/3": partial(ours, read=1 / 3),
    "svd, left, read=0.05": partial(ours, read=0.05, vectors="left"),
    "svd, one worker": partial(on_cluster, workers=1),
    "svd, two workers": on_cluster,
    "sketchy_core_svd": paper,
    "sketchy_core_svd, in memory": partial(paper, in_memory=True),
    "sketchy_svd": partial(ours, solver="sketchy_svd"),
    "sketchy_svd, in memory": partial(ours, solver="sketchy_svd", in_memory=True),
    "NumPy's products, in memory": numpy_products,
    "svd_compressed": svd_compressed,
    "svd_compressed, 1 QR": partial(svd_compressed, n_power_iter=1, iterator="QR", compute=True),
    "dask-ml PCA": dask_ml_pca,
    "randomized_svd": randomized_svd,
    "IncrementalPCA": incremental_pca,
}
