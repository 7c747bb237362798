"""The defaults can give a matrix that nobody would want. The user is told then, and only then."""

import numpy as np
import pytest
import xarray as xr
from spectral.io import envi

import dask_sketchy as sk

TIMES = xr.date_range("2001-01", periods=4, freq="MS")
CUBE = np.random.default_rng(0).normal(size=(4, 5, 6))
FIELD = xr.DataArray(CUBE, {"time": TIMES, "lat": np.arange(5) * 2.5, "lon": np.arange(6) * 3.0}, name="v")
BARE = FIELD.drop_vars(["time", "lat", "lon"])


def notes(folder, arrays, **options):
    for number, array in enumerate(arrays):
        array.to_netcdf(folder / f"{number}.nc")
    return sk.open_matrix(folder / "*.nc", **options).notes()


@pytest.mark.parametrize(
    "arrays",
    [
        list(FIELD),
        list(BARE),
        list(FIELD.drop_vars("time").rename(lat="angle", lon="probe")),
        list(BARE.rename(lat="cell", lon="layer").assign_coords(time=TIMES)),
        list(BARE.rename(lat="j", lon="i").assign_coords(nav=(("j", "i"), CUBE[0], {"units": "degrees_north"}))),
    ],
    ids=["labelled", "names only", "repeated coordinate", "dated", "curvilinear"],
)
def test_snapshots_point_to_stack(tmp_path, arrays):
    (note,) = notes(tmp_path, arrays)
    assert "stack=True" in note
    assert notes(tmp_path, arrays, stack=True) == []


def test_a_solver_warns_of_the_default_rows():
    with pytest.warns(sk.SketchyWarning, match="rows='time'"):
        sk.svd(FIELD.transpose("lat", "lon", "time"), 1)


def test_asking_for_the_time_of_snapshots_points_to_stack(tmp_path):
    with pytest.raises(ValueError, match="stack=True"):
        notes(tmp_path, list(FIELD), rows="time")


@pytest.mark.parametrize(
    "arrays",
    [
        [FIELD[:2], FIELD[2:]],
        [BARE[:2], BARE[2:]],
        [FIELD[0, :2], FIELD[0, 2:4]],
        [FIELD[:1:-1], FIELD[1::-1]],
        [FIELD[[1, 0, 2]].rename(time="obs"), FIELD[[3]].rename(time="obs")],
        [BARE.assign_coords(time=np.arange(4))] * 2,
        [xr.DataArray(part, {"sample": np.arange(5)}, ("sample", "feature"), "v") for part in CUBE],
    ],
    ids=["times", "bare times", "tiles", "backwards", "unsorted", "counted", "batches"],
)
def test_ordinary_joins_have_no_note(tmp_path, arrays):
    assert notes(tmp_path, arrays) == []


@pytest.mark.parametrize(
    ("arrays", "stack"),
    [
        ([FIELD[2:], FIELD[:2]], False),
        ([FIELD[:3], FIELD[2:]], False),
        ([FIELD[0], FIELD[2], FIELD[1]], True),
        ([BARE[:2].assign_coords(time=[0.3, 0.4]), BARE[2:].assign_coords(time=[0.1, 0.2])], False),
    ],
    ids=["swapped", "overlapping", "stacked", "no units"],
)
def test_times_out_of_order_are_noted(tmp_path, arrays, stack):
    (note,) = notes(tmp_path, arrays, stack=stack)
    assert "not joined in time order" in note


def test_times_in_order_outweigh_the_names(tmp_path):
    notes(tmp_path, [FIELD[2:3], FIELD[:2], FIELD[3:]])
    assert sk.open_matrix([tmp_path / f"{number}.nc" for number in (1, 0, 2)]).notes() == []


@pytest.mark.parametrize(
    ("names", "in_order"),
    [
        (["Jan", "Feb", "Mar"], False),
        (["2000_december", "2001_february", "2001_march"], True),
        (["12-2000", "01-2001"], False),
        (["31.01.2001", "01.02.2001"], False),
        (["01-31-2001", "02-01-2001"], True),
        (["2000-12-31", "2001-01-01"], True),
    ],
)
def test_dates_in_names_tell_the_order_of_files_with_no_times(tmp_path, names, in_order):
    paths = [tmp_path / f"sst_{name}.npy" for name in names]
    for path in paths:
        np.save(path, CUBE)
    found = sk.open_matrix(tmp_path / "*.npy").notes()
    assert ["dates in their names" in note for note in found] == ([] if in_order else [True])
    assert sk.open_matrix(paths).notes() == []


def test_a_spectral_cube_names_the_rows_for_spectra(tmp_path):
    envi.save_image(str(tmp_path / "a.hdr"), CUBE)
    (note,) = sk.open_matrix(tmp_path / "a.hdr").notes()
    assert "rows=('line', 'sample') (--rows line,sample)" in note
    for rows in ("line", "band", (0, 1)):
        assert sk.open_matrix(tmp_path / "a.hdr", rows=rows).notes() == []


@pytest.mark.parametrize(
    ("dims", "advice"),
    [
        (("y", "x", "wavelength"), "rows=('y', 'x')"),
        (("downtrack", "bands", "crosstrack"), "rows=('downtrack', 'crosstrack')"),
        (("lon", "lat", "Time"), "rows='Time'"),
        (("depth", "valid_time", "cell"), "rows='valid_time'"),
        (("time", "x", "channel"), None),
        (("band", "y", "x"), None),
        (("trial", "channel", "time"), None),
        (("x", "y", "z"), None),
    ],
)
def test_default_rows_that_cut_an_image_in_two_are_noted(dims, advice):
    matrix = sk.open_matrix(xr.DataArray(CUBE, dims=dims))
    assert [advice in note for note in matrix.notes()] == ([True] if advice else [])
    assert matrix.transposed().notes() == matrix.notes()


@pytest.mark.filterwarnings("ignore:No `rows`")
@pytest.mark.parametrize("solve", [sk.svd, sk.sketchy_svd])
def test_a_fixed_mask_along_the_wrong_axis_names_the_right_one(solve):
    field = FIELD.where((FIELD.lat > 0) | (FIELD.lon > 0)).rename(time="step").transpose("lat", "lon", "step")
    for source, rows in ((field, "'step'"), (field.values, "2")):
        with pytest.raises(ValueError, match=f"fixed mask.*rows={rows}"):
            solve(source, 1)
    assert np.isnan(solve(sk.open_matrix(field, rows="step"), 1).Vt).sum() == 1


def test_a_stray_gap_has_no_advice_on_rows():
    with pytest.raises(ValueError, match=r"from the model\.$"):
        sk.svd(FIELD.where(CUBE[1, 1, 1] != CUBE), 1)
