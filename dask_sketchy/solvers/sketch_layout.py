"""The tiles of a sketching sweep, and the memory that it takes."""

from dask_sketchy.engine.run import Run
from dask_sketchy.engine.tiling import Patch, largest_tile, tile_blocks
from dask_sketchy.linalg.dense import double
from dask_sketchy.solvers.linear import Maps
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import reading_memory

LARGE_TILE = 2**26  # entries


def sketch_tile(run: Run) -> tuple[int, int]:
    """Without a limit on memory, 32 to 128 lines each way: with fewer, drawing the maps outweighs the products."""
    longest = max(run.matrix.rows.largest, run.matrix.cols.largest)
    return tile_blocks(run.matrix, run.limit, least=1 if run.limit else min(128, max(32, LARGE_TILE // longest)))


def sketch_memory(matrix: Matrix, maps: Maps, patches: list[Patch]) -> tuple[int, int]:
    """The bytes that the client holds at most, and that each running task adds."""
    (M, N), (m, n), dtype = matrix.shape, largest_tile(matrix, patches), maps.Gamma.dtype
    x_rows = maps.Gamma.size + (maps.Theta.size if maps.Theta else 0)
    drawn = sum(
        of.size * lines * (1 if of.sample is None else min(1, 2 * of.sample.count / of.length))
        for of, lines in zip(maps, (m, n, m, n, m), strict=True)
        if of
    )
    down, across = max(patch.down for patch in patches), max(patch.across for patch in patches)
    partial = maps.Omega.size * (min(M, m * down) + m) + x_rows * (min(N, n * across) + n)
    per_task = reading_memory(matrix, m * n, dtype) + (drawn + 2 * partial + m * n // 2) * dtype.itemsize
    # The sketches, their pieces or their bases, and the factors.
    sketches = 5 * (x_rows * N + maps.Omega.size * M) * dtype.itemsize // 2
    return sketches + small_memory(maps) + sum(of.held_bytes for of in maps if of), int(per_task)


def small_memory(maps: Maps) -> int:
    """The bytes of Z and of the work on it, which count where the rank nears the matrix's sides."""
    return 4 * max(of.size for of in maps if of) ** 2 * double(maps.Gamma.dtype).itemsize


def reserve_sketches(run: Run, maps: Maps, patches: list[Patch]) -> None:
    held, per_task = sketch_memory(run.matrix, maps, patches)
    if maps.Gamma.held_bytes:
        run.reserve(held, per_task, "The sketches and the SSRFT maps", "Lower the rank or k, use maps='sparse'")
    run.reserve(held, per_task, "The sketches", "Lower the rank or k, use dtype='float32' or smaller chunks")
