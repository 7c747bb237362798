"""Masks, byte order and the real types of blocks reach the solver. A dense SVD is the oracle."""

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dask_sketchy as sk

COUNTS = np.random.default_rng(0).integers(0, 90, (40, 12))


@pytest.fixture(params=["threads", "client"])
def scheduler(request):
    if request.param == "client":
        request.getfixturevalue("client")


def assert_spectrum(source, dense, **options):
    assert_allclose(sk.svd(source, 3, **options).s, np.linalg.svd(dense, compute_uv=False)[:3], rtol=1e-4)


def declared(dtype, *blocks):
    """A Dask array of these blocks, of which Dask knows only the type that it is told."""
    return da.concatenate([da.from_delayed(dask.delayed(block), block.shape, dtype) for block in blocks])


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "i8", ">f4"])
@pytest.mark.parametrize("chunks", [None, (7, 5), -1])
def test_masked_entries_are_missing(dtype, chunks):
    masked = np.ma.masked_array((COUNTS % 7).astype(dtype), COUNTS > 86)
    filled = np.where(masked.mask, masked.mean(0), masked.data)
    assert_spectrum(masked if chunks is None else da.from_array(masked, chunks), filled, missing="mean")


def test_a_masked_column_is_left_out(scheduler):
    masked = da.ma.masked_less(da.from_array(np.c_[COUNTS, [-9] * 40].astype("i2"), 6), 0)
    assert_spectrum(masked, COUNTS)
    assert np.isnan(sk.svd(masked, 1).Vt[0]).tolist() == [False] * 12 + [True]


@pytest.mark.parametrize("dtype", [">i2", ">u4", ">f8", ">c8"])
def test_the_other_byte_order(read, scheduler, dtype):
    swapped = COUNTS.astype(dtype)
    for source in (swapped, da.from_array(swapped, -1), declared(dtype[1:], swapped[:9], swapped[9:])):
        assert_spectrum(source, COUNTS)
        assert_array_equal(read(source), COUNTS.astype(dtype[1:]), strict=True)


@pytest.mark.filterwarnings("ignore:A block of")
@pytest.mark.parametrize("dtype", ["?", "u1", "i4", "f2"])
def test_blocks_keep_values_that_the_declared_type_cannot_hold(scheduler, dtype):
    blocks = COUNTS[:10].astype(dtype), COUNTS[10:20] * -9, COUNTS[20:] / 7
    assert_spectrum(declared(dtype, *blocks), np.vstack(blocks).astype(float))


def test_double_blocks_that_are_declared_single():
    array = declared("f4", *np.split(COUNTS + 1e10, 2))
    with pytest.warns(sk.SketchyWarning, match=r"float64.*declares float32.*astype"):
        assert_spectrum(array, COUNTS - COUNTS.mean(0), center=True, dtype="f8")


def test_a_packed_netcdf_variable_behind_dask(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        variable = file.createVariable("v", "i2", (file.createDimension("t", 40), file.createDimension("x", 12)))
        variable.scale_factor = np.float32(0.01)
        variable[:] = np.ma.masked_array(COUNTS / 100, [[True] + [False] * 11] * 40)
        assert_spectrum(da.from_array(variable, 9, lock=True), COUNTS[:, 1:] / 100)


@pytest.mark.parametrize(
    ("dtype", "block", "found", "remedy"),
    [
        ("f8", COUNTS * 1j, "complex", "complex128"),
        ("i4", np.ma.masked_array(COUNTS.astype("i4"), COUNTS > 86), "masked", "float64"),
    ],
)
def test_blocks_that_the_plan_would_get_wrong_are_refused_with_a_remedy_that_works(dtype, block, found, remedy):
    array = declared(dtype, COUNTS.astype(dtype), block)
    with pytest.raises(ValueError, match=rf"holds {found}.*astype\('{remedy}'\)"):
        sk.svd(array, 3, missing="mean")
    whole = np.ma.vstack([COUNTS, block])
    assert_spectrum(array.astype(remedy), np.where(whole.mask, whole.mean(0), whole.data), missing="mean")
