"""SketchyCoreSVD (Bajaj, Wang and Wang, 2019, section 2.1), as the paper states it."""

from functools import partial
from typing import Any, Literal

from numpy.typing import DTypeLike

from dask_sketchy.engine.progress import Progress
from dask_sketchy.engine.run import Checkpoint, Run
from dask_sketchy.linalg.maps import KINDS
from dask_sketchy.results.result import Result
from dask_sketchy.solvers.arguments import one_of
from dask_sketchy.solvers.sampled_sketch import Sketch
from dask_sketchy.solvers.sizes import Ratio, sampled_sizes
from dask_sketchy.storage.opening import open_matrix


def sketchy_core_svd(
    source: Any,
    rank: int,
    *,
    p: Ratio = None,
    q: Ratio | Literal["auto"] = None,
    k: int | None = None,
    s: int | None = None,
    sampling: str = "uniform",
    maps: str = "gaussian",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Result:
    """The paper's algorithm: a truncated SVD from sketches of sampled rows and columns.

    No chunk is read twice, and none that holds no sampled entry, bar the few that `sampling="chunks"`
    reads to estimate the error. `svd` gets a smaller error from the same reading.

    Parameters
    ----------
    p, q
        The share of the rows and columns that is sampled for X and Y, and for the core sketch Z; a pair
        sets rows and columns apart. By default p gives 2s of each, but is at least 0.05, and q = p.
        q="auto" sizes the core sample from the incoherence of Q and P, and reads it in a second pass.
    k, s
        The sizes of X and Y, and of Z: 4 rank + 1 and 2k + 1, or less for a small matrix.
    sampling
        "uniform" draws single rows and columns, which touches nearly every chunk. "chunks" draws whole
        rows and columns of chunks, which saves reading and costs accuracy.
    maps
        "gaussian", "sparse" (signs) or "ssrft". They are about equally accurate. Every process keeps
        an SSRFT whole, so it needs more memory.
    source, rank, seed, dtype, memory, progress, checkpoint
        As for `svd`.
    """
    options: dict[str, Any] = {"dtype": dtype, "memory": memory, "progress": progress, "checkpoint": checkpoint}
    return sketch(source, rank, p=p, q=q, k=k, s=s, sampling=sampling, maps=maps, seed=seed, **options).svd()


def sketch(
    source: Any,
    rank: int,
    *,
    p: Ratio = None,
    q: Ratio | Literal["auto"] = None,
    k: int | None = None,
    s: int | None = None,
    sampling: str = "uniform",
    maps: str = "gaussian",
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    progress: Progress = None,
    checkpoint: Checkpoint = None,
) -> Sketch:
    """The sketches of `sketchy_core_svd`, which has the same arguments, as lazy arrays. It reads no data."""
    matrix = open_matrix(source)
    call = {
        "method": "sketchy-core",
        **sampled_sizes(matrix.shape, rank, p, q, k, s),
        "sampling": one_of(sampling, "sampling", ("uniform", "chunks")),
        "maps": one_of(maps, "maps", KINDS),
    }
    if sampling == "chunks" and call["p"] != call["q"]:
        raise ValueError(f'q={q} differs from p, but sampling="chunks" takes Z from the sample for X and Y; omit q.')
    start = partial(Run, matrix, call, dtype=dtype, memory=memory, progress=progress, checkpoint=checkpoint)
    return Sketch(start, seed)
