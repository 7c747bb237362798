"""Any chain of views equals NumPy's, on any chunk grid."""

import dask.array as da
import numpy as np
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from view_tools import Chunked, rebuilt, values_of

import dask_sketchy as sk
from dask_sketchy.engine.graph import box_of
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.memory import DaskSource, MemorySource
from dask_sketchy.storage.sparse import SparseArraySource
from dask_sketchy.storage.views import steps


def any_source(random, values, kind):
    if kind in ("csr", "csc"):
        return SparseArraySource(scipy.sparse.coo_array(values).asformat(kind))
    cuts = (np.unique([0, n, *random.integers(0, n, random.integers(4))]) for n in values.shape)
    chunks = tuple(tuple(np.diff(edges).tolist()) for edges in cuts)
    if kind == "memory":
        return MemorySource(values)
    return DaskSource(da.from_array(values, chunks)) if kind == "dask" else Chunked(values, chunks, kind == "chunkwise")


def any_indexer(random, length, may_drop):
    start = int(random.integers(length))
    mask = random.random(length) < 0.6
    mask[start] = True
    options = [slice(start, None), slice(start, None, -1), slice(None, start + 1, 2), mask]
    options += [random.integers(-length, length, length + 1).tolist(), random.permutation(length)]
    return [*options, start][random.integers(len(options) + may_drop)]


def flat(arrays, rows):
    """NumPy's matrix, from arrays whose first `rows` axes are the rows."""
    return np.hstack([array.reshape(np.prod(array.shape[:rows]), -1) for array in arrays])


def folded(matrix, arrays, rows):
    edges = np.cumsum([np.prod(array.shape[rows:], dtype=int) for array in arrays])[:-1]
    return [part.reshape(array.shape) for part, array in zip(np.hsplit(matrix, edges), arrays, strict=True)]


@settings(max_examples=250)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["chunkwise", "boxes", "memory", "dask", "csr", "csc"]),
    st.integers(1, 2),
    st.lists(st.sampled_from(["isel", "isel", "where", "normalize", "log1p"]), min_size=1, max_size=4),
)
def test_any_chain_equals_numpys(seed, kind, datasets, chain):
    random, sparse = np.random.default_rng(seed), kind in ("csr", "csc")
    rows = 1 if sparse else int(random.integers(1, 3))
    height, dtype = random.integers(1, 9, rows), random.choice(["u1", "i4", "f4", "f8"])
    arrays, dims, sources, order = [], [], [], None
    for name in "uv"[:datasets]:
        shape = (*height, *random.integers(1, 9, 1 if sparse else random.integers(1, 3)))
        order = random.permutation(len(shape)) if not (sparse and sources) else order
        arrays.append((random.integers(0, 9, shape) * (random.random(shape) < 0.7)).astype(dtype))
        dims.append([f"r{axis}" if axis < rows else f"{name}{axis}" for axis in range(len(shape))])
        sources.append(any_source(random, arrays[-1].transpose(order), kind))
        sources[-1].dims = tuple(dims[-1][axis] for axis in order)
    matrix = Matrix(sources[0], dims[0][:rows])
    matrix = steps.side_by_side(matrix, ["u", "v"], sources[1:]) if datasets > 1 else matrix
    # The columns run through the other axes in their stored order.
    for number, source in enumerate(sources):
        names = dims[number][:rows] + [dim for dim in source.dims if dim not in dims[number][:rows]]
        arrays[number], dims[number] = arrays[number].transpose([*map(dims[number].index, names)]).astype(float), names

    for step in chain:
        expected = flat(arrays, rows)
        if step == "isel":
            number = int(random.integers(datasets))
            axis = int(random.integers(len(dims[number])))
            dim, others = dims[number][axis], rows if axis < rows else len(dims[number]) - rows
            indexer = any_indexer(random, arrays[number].shape[axis], others > 1)
            matrix = matrix.isel({dim: indexer})
            arrays = [
                a[(slice(None),) * axis + (indexer,)] if dim in d else a for a, d in zip(arrays, dims, strict=True)
            ]
            if isinstance(indexer, int):
                dims, rows = [[name for name in own if name != dim] for own in dims], rows - (axis < rows)
            continue
        if step == "where":
            down, across = (random.random(n) < random.choice([0, 0.5, 0.8, 1]) for n in expected.shape)
            down[0] = across[-1] = True
            matrix, expected = matrix.where(down, across), np.where(np.outer(down, across), expected, np.nan)
        elif step == "normalize":
            sums = np.nansum(expected, axis=1, keepdims=True)
            matrix, expected = matrix.normalize(7), expected * 7 / np.where(sums == 0, 1, sums)
        else:
            matrix, expected = matrix.log1p(), np.log1p(expected)
        arrays = folded(expected, arrays, rows)

    expected = flat(arrays, rows)
    np.testing.assert_allclose(values_of(matrix), expected, rtol=1e-5)
    assert [part.shape for part in matrix.parts] == [a.shape[rows:] for a in arrays]
    if sparse:
        assert_stays_sparse(matrix)
    present = ~np.isnan(expected)
    if np.nansum(expected) > 0:
        rank = min(present.any(axis=0).sum(), present.any(axis=1).sum())
        np.testing.assert_allclose(rebuilt(sk.svd(matrix, int(rank), seed=0, dtype="f8")), expected, atol=1e-4)


def assert_stays_sparse(matrix):
    source = matrix.source
    with source.open() as read:
        for number, most in enumerate(source.stored_values):
            box = box_of(matrix, (number, 0) if source.sparse == "csr" else (0, number))
            stripe = read(box, None)
            assert (stripe.format, stripe.dtype) == (source.sparse, source.dtype)
            assert stripe.nnz <= most
            for mask, part, lines in zip(source.kept, box, stripe.tocoo().coords, strict=True):
                assert mask is None or mask[part][lines].all()
    assert len(source.stored_values) == matrix.total_chunks
