"""Selections, masks and datasets side by side, against xarray and NumPy."""

import json
import time

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from view_tools import Chunked, rebuilt, values_of, winds

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.storage import views
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.sparse import SparseArraySource

COUNTS = np.random.default_rng(0).poisson(1.0, (24, 16)).astype(float)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("views") / "winds.nc"
    winds("360_day").to_netcdf(path, encoding={"u": {"chunksizes": (12, 3, 4)}, "v": {"chunksizes": (2, 48, 2)}})
    return path


def as_matrix(*arrays):
    return np.hstack([array.transpose("time", ...).values.reshape(array.sizes["time"], -1) for array in arrays])


def log_normalized(values, total=1e4):
    return np.log1p(values * total / np.nansum(values, axis=1, keepdims=True))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize(
    "labels",
    [
        {"time": slice("2001", "2002-06"), "lat": slice(40, 10)},
        {"time": "2003", "lon": [50, 10, 10]},
        {"time": slice(None, "2001", 5), "lat": 20},
        {"lon": [12, 38], "method": "nearest"},
        {"lon": np.arange(8) % 3 == 0},
    ],
)
def test_sel_equals_xarrays(calendar, labels):
    data = winds(calendar).u
    expected = data.sel(**labels)
    found = sk.svd(sk.open_matrix(data).sel(**labels), min(as_matrix(expected).shape)).to_xarray()
    xr.testing.assert_allclose(xr.dot(found.U * found.s, found.Vt, dim="component"), expected)


def test_unnamed_axes_keep_their_names_when_one_is_dropped():
    values = COUNTS.reshape(6, 4, 2, 8)
    view = sk.open_matrix(values).isel(axis_1=2).isel(axis_3=slice(1, 4))
    np.testing.assert_array_equal(values_of(view), values[:, 2, :, 1:4].reshape(6, -1))
    assert sk.svd(view, 1).to_xarray().Vt.dims == ("component", "axis_2", "axis_3")
    np.testing.assert_array_equal(values_of(sk.open_matrix(COUNTS, rows=1).isel(row=[3, 1])), COUNTS.T[[3, 1]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda A: A.sel(tiem="2000"), r"time \(48\), lat \(6\) and lon \(8\). Did you mean 'time'"),
        (lambda A: A.sel(time=slice("1990", "1995")), "selects nothing.*from 2000-01-01.* to 2003-12-01"),
        (lambda A: A.sel(time=slice(2000, 2001)), "Write dates as text"),
        (lambda A: A.sel(lat=slice(10, 40)), "from 50.0 to 0.0.*higher end first"),
        (lambda A: A.sel(lon=[10, 15]), "15 is not found.*from 0.0 to 70.0.*nearest"),
        (lambda A: A.sel(lon=slice("10", "9")), "is text, but the labels are numbers"),
        (lambda A: A.isel(lon=8), "8 positions, 0 to 7"),
        (lambda A: A.isel(lon=[]), "selects nothing"),
        (lambda A: A.isel(lon=[0.5]), "use sel"),
        (lambda A: A.isel(lon=[True, False]), "give 8 booleans"),
        (lambda A: A.isel(lon=xr.DataArray([1, 2], dims="point")), "along that axis alone"),
        (lambda A: A.isel(lat=0, lon=0), "no columns"),
        (lambda A: A.normalize().isel(time=0), "no rows"),
        (lambda A: A.where(columns="see"), "no mask 'see'.*sea"),
        (lambda A: A.where(rows="sea"), "does not lie along the rows"),
        (lambda A: A.where(columns="lon"), "only True and False"),
        (lambda A: A.where(columns=np.ones((8, 6), bool)), r"48 booleans, flat or in the shape \(6, 8\)"),
        (lambda A: A.where(rows=np.arange(48)), "give booleans"),
        (lambda A: A.where(rows=np.zeros(48, bool)), "leaves out all 48"),
        (lambda A: A.where(columns=winds().sea.assign_coords(lon=np.arange(8))), "'lon'.*other values"),
        (lambda A: A.normalize(0), "positive sum"),
        (lambda A: sk.open_matrix(A.normalize(), rows="lat"), "before those steps"),
    ],
)
def test_a_wrong_step_says_what_exists(path, make, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        make(sk.open_matrix(path, "u"))


def test_a_quarter_of_the_columns_opens_a_quarter_of_the_chunks(tmp_path):
    """The other chunks are made corrupt, so that opening one is an error."""
    zarr.create_array(tmp_path / "a.zarr", data=COUNTS, chunks=(6, 2))
    for chunk in (tmp_path / "a.zarr/c").glob("*/[0145-7]"):
        chunk.write_bytes(b"corrupt")
    A, wanted = sk.open_matrix(tmp_path / "a.zarr"), np.arange(16) // 4 == 1
    result = sk.svd(A.isel(column=slice(4, 8)), 4, read=1)
    np.testing.assert_allclose(rebuilt(result), COUNTS[:, wanted], atol=1e-12)
    assert (result.reads.chunks, A.total_chunks) == (8, 32)
    np.testing.assert_allclose(
        rebuilt(sk.svd(A.where(columns=wanted), 4)), np.where(wanted, COUNTS, np.nan), atol=1e-12
    )
    with pytest.raises(sk.DataError):
        sk.svd(A.isel(column=slice(4, 9)), 4)


@pytest.mark.parametrize("chunkwise", [True, False])
def test_what_is_left_out_is_not_fetched(chunkwise):
    source, wanted = Chunked(COUNTS, (6, 2), chunkwise), np.isin(np.arange(16), [0, 9])
    for view in (Matrix(source).isel(column=wanted), Matrix(source).log1p().where(columns=wanted)):
        source.boxes.clear()
        values_of(view)
        assert {(box[1].start // 2, (box[1].stop - 1) // 2) for box in source.boxes} == {(0, 0), (4, 4)}
        assert len(source.boxes) == 8


def test_masks_are_aligned_by_label_and_follow_selections(path):
    data = xr.load_dataset(path)
    expected = data.u.where(data.sea).where(data.good)
    shuffled = data.sea.isel(lon=[3, 1, 0, 2, 7, 6, 5, 4], lat=slice(None, None, -1))
    for A in (sk.open_matrix(path, "u"), sk.open_matrix(data, "u")):
        np.testing.assert_array_equal(values_of(A.where(data.good, shuffled)), as_matrix(expected))
        for some in ({"lon": [5, 0, 2], "time": slice(3, 20)}, {"lat": 2}):
            found = values_of(A.isel(some).where("good", "sea"))
            np.testing.assert_array_equal(found, as_matrix(expected.isel(some)))
        found = values_of(A.where(columns=data.lat > 20))
        np.testing.assert_array_equal(found, as_matrix(data.u.where(data.lat > 20)))


def test_masks_are_found_in_joined_files_and_along_unnamed_axes(tmp_path, monkeypatch):
    data = winds()
    for year, part in data.groupby("time.year"):
        part.to_netcdf(tmp_path / f"{year}.nc")
    zarr.save_group(tmp_path / "a.zarr", X=COUNTS, keep=np.arange(16) > 3)
    monkeypatch.chdir(tmp_path)
    joined, unnamed = sk.open_matrix("*.nc", "u"), sk.open_matrix("a.zarr")
    monkeypatch.chdir(tmp_path.parent)
    expected = as_matrix(data.u.where(data.sea).where(data.good))
    np.testing.assert_array_equal(values_of(joined.where("good", "sea")), expected)
    found = values_of(unnamed.isel(column=slice(2, 9)).where(columns="keep"))
    np.testing.assert_array_equal(found, np.where(np.arange(16) > 3, COUNTS, np.nan)[:, 2:9])


def test_a_real_mask_leaves_out_the_land(reference):
    path = reference / "data/alboran_sst.nc"
    result = sk.svd(sk.open_matrix(path, "SST").sel(lon=slice(-5, -2)).where(columns="mask"), 2, missing="mean")
    data = xr.load_dataset(path).sel(lon=slice(-5, -2))
    np.testing.assert_array_equal(result.to_xarray().Vt[0].notnull(), (data.mask == 1) & data.SST.notnull().any("time"))


def test_datasets_stand_side_by_side(path):
    data = xr.load_dataset(path).sel(time="2001", lat=slice(40, 10), edge=["d", "a"])
    view = sk.open_matrix(path, ["u", "v"]).sel(time="2001", lat=slice(40, 10), edge=["d", "a"])
    result = sk.svd(view, 11, center=True)
    whole, found = as_matrix(data.u, data.v), result.to_xarray()
    np.testing.assert_allclose(rebuilt(result) + result.mean, whole)
    for name in "uv":
        again = xr.dot(found.U * found.s, found[f"Vt_{name}"], dim="component") + found[f"mean_{name}"]
        xr.testing.assert_allclose(again, data[name].transpose("time", ...))
    assert [(part.name, part.units) for part in view.parts] == [("u", "m/s"), ("v", "knots")]


def test_datasets_are_aligned_by_their_rows(tmp_path):
    data = winds()
    for group, times in {"a": slice(None), "b": slice(None, None, -1), "c": slice(1, None)}.items():
        data[["u"]].isel(time=times).to_netcdf(tmp_path / "g.nc", "a", group=group)
    np.testing.assert_array_equal(
        values_of(sk.open_matrix(tmp_path / "g.nc", ["a/u", "b/u"])), as_matrix(data.u, data.u)
    )
    with pytest.raises(ValueError, match=r"'time'.*must have the same rows"):
        sk.open_matrix(tmp_path / "g.nc", ["a/u", "c/u"])


@pytest.mark.parametrize(("dtype", "mark"), [("i2", -1), ("f4", -999.9), ("i8", 2**62 + 1)])
def test_a_missing_value_is_compared_in_the_stored_type(dtype, mark):
    values = np.array([[mark, 1], [0, mark - 1]], dtype)
    expected = np.where([[1, 0], [0, 0]], np.nan, values)
    for source in (values, Matrix(SparseArraySource(scipy.sparse.csr_array(values)))):
        np.testing.assert_array_equal(values_of(sk.open_matrix(source, missing_value=mark)), expected)
    both = xr.Dataset({"a": (("t", "x"), values), "b": (("t", "x"), np.ones((2, 2)))})
    np.testing.assert_array_equal(values_of(sk.open_matrix(both, ["a", "b"], missing_value=mark))[:, :2], expected)
    with pytest.raises(ValueError, match="cannot occur"):
        sk.open_matrix(values.astype("u1") if dtype != "f4" else np.ones((2, 2), "u1"), missing_value=mark)


@pytest.mark.parametrize("layout", [None, "csr", "csc"])
def test_values_that_a_step_cannot_take_are_located(layout):
    values = COUNTS.copy()
    values[17], values[17, 5:7] = 0, (-1, 1)
    A = Matrix(
        SparseArraySource(scipy.sparse.coo_array(values).asformat(layout)) if layout else Chunked(values, (5, 3))
    )
    with pytest.raises(sk.DataError, match="value -1 at row 17, column 5"):
        sk.svd(A.log1p(), 2)
    with pytest.raises(sk.DataError, match=r"cannot be normalized.*row 17"):
        sk.svd(A.normalize(), 2)


def test_recorded_steps_are_described_and_replayed(path):
    date = xr.load_dataset(path).time.values[7]
    both = sk.open_matrix(path, ["u", "v"], missing_value=-1).sel(time=slice("2001", None)).isel(lat=[4, 1])
    by_pixel = sk.open_matrix(path, "u", rows=("lat", "lon")).normalize(5).where(rows="sea").isel(time=slice(2, 9))
    for view in (both.where(rows="good").normalize().log1p(), by_pixel, sk.open_matrix(path, "u").sel(time=date)):
        steps = json.loads(json.dumps(sk.svd(view, 1).settings["view"]))
        again = views.replayed(sk.open_matrix(path, "u"), steps)
        np.testing.assert_array_equal(values_of(again), values_of(view))
        assert again.source.identity() == view.source.identity()
    assert views.describe(both.where(rows="good").source.steps) == [
        "u and v side by side",
        "-1 read as missing",
        "time from 2001 to the end",
        "lat at positions 4 and 1",
        "29 of 36 rows kept by good",
    ]
    with pytest.raises(ValueError, match="does not keep"):
        views.replayed(both, both.where(rows=np.arange(36) > 3).source.steps)


def test_a_checkpoint_of_one_view_is_refused_for_another(path, tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    A, odd = sk.open_matrix(path, "u"), np.arange(48) % 2 == 1
    with pytest.raises(KeyboardInterrupt):
        sk.svd(A.where(rows=odd), 24, checkpoint=tmp_path, progress=interrupt)
    for other in (A, A.where(rows=~odd), A.where(rows=odd).log1p()):
        with pytest.raises(ValueError, match="is for other data"):
            sk.svd(other, 24, checkpoint=tmp_path)
    expected = np.where(odd[:, None], as_matrix(winds().u), np.nan)
    np.testing.assert_allclose(rebuilt(sk.svd(A.where(rows=odd), 24, checkpoint=tmp_path)), expected)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("kept", [2, 12])
def test_sparse_counts_are_summed_before_they_are_masked(layout, kept):
    counts, keep = scipy.sparse.coo_array(COUNTS.astype("u2")).asformat(layout), np.arange(16) >= 16 - kept
    view = Matrix(SparseArraySource(counts)).normalize().log1p().where(columns=keep)
    assert (view.dtype, view.source.sparse) == (np.float32, layout)
    np.testing.assert_allclose(values_of(view), np.where(keep, log_normalized(COUNTS), np.nan), rtol=1e-6)
    np.testing.assert_array_equal(counts.toarray(), COUNTS)


def test_row_totals_are_never_kept_between_runs():
    values = COUNTS.copy()
    view = Matrix(Chunked(values, (5, 3))).normalize().log1p()
    for _ in range(2):
        np.testing.assert_allclose(rebuilt(sk.svd(view, 16)), log_normalized(values), atol=1e-10)
        values[:, 0] += 5


@pytest.mark.parametrize(("chunks", "passes"), [((6, 16), 1), ((6, 4), 2)])
def test_row_totals_take_a_pass_only_without_whole_rows(chunks, passes):
    source = Chunked(COUNTS, chunks)
    view = Matrix(source).normalize()
    planned, reads = sk.plan(view, 16, read=1), sk.svd(view, 16, read=1).reads
    assert planned.chunks == reads.chunks == len(source.boxes) == passes * view.total_chunks
    assert planned.bytes == reads.bytes == passes * COUNTS.nbytes
    assert ("totals" in planned.reason) == (passes == 2)


def test_a_lazy_graph_finds_the_row_totals_when_it_is_computed():
    pca, source = sk.PCA(3, random_state=0).fit(sk.open_matrix(COUNTS).normalize(3)), Chunked(COUNTS, (6, 4))
    scores = pca.transform(Matrix(source).normalize(3))
    assert not source.boxes
    expected = (3 * COUNTS / COUNTS.sum(axis=1, keepdims=True) - pca.mean_) @ pca.components_.T
    np.testing.assert_allclose(scores.compute(), expected)
    assert len(source.boxes) == 2 * 16


def test_a_lazy_graph_of_a_dask_array_has_its_row_totals():
    pca = sk.PCA(3, random_state=0).fit(sk.open_matrix(COUNTS).normalize().log1p().normalize().log1p())
    scores = pca.transform(sk.open_matrix(da.from_array(COUNTS, (5, 4))).normalize().log1p().normalize().log1p())
    expected = (log_normalized(log_normalized(COUNTS)) - pca.mean_) @ pca.components_.T
    np.testing.assert_allclose(scores.compute(), expected)


def test_only_the_blocks_of_a_dask_array_that_are_needed_are_computed():
    def block(values, block_id=None):
        assert block_id[1] == 1
        return values

    A = sk.open_matrix(da.from_array(COUNTS, (6, 4)).map_blocks(block, meta=COUNTS[:0, :0]))
    expected = np.linalg.svd(COUNTS[:, 4:7], compute_uv=False)
    for view in (A.isel(column=[6, 4, 5]), A.where(columns=np.isin(np.arange(16), [4, 5, 6]))):
        np.testing.assert_allclose(sk.svd(view, 3).s, expected)


@pytest.mark.parametrize("kind", ["file", "numpy", "dask", "mixed", "csc"])
def test_views_run_on_a_cluster(client, path, kind):
    data = xr.load_dataset(path)
    if kind == "csc":
        A, whole = Matrix(SparseArraySource(scipy.sparse.csc_array(COUNTS))).isel(row=slice(1, None, 2)), COUNTS
    else:
        lazy = data.chunk(time=10, lon=3)
        source = {"file": path, "numpy": data, "dask": lazy, "mixed": data.assign(v=lazy.v)}[kind]
        A, whole = sk.open_matrix(source, ["u", "v"]).isel(time=slice(1, None, 2)), as_matrix(data.u, data.v)
    keep = np.arange(A.shape[1]) % 3 > 0
    view, expected = A.normalize().log1p().where(columns=keep), np.where(keep, log_normalized(whole[1::2]), np.nan)
    result = sk.svd(view, min(len(expected), int(keep.sum())))
    np.testing.assert_allclose(rebuilt(result), expected, atol=1e-9)
    pca = sk.PCA(2, random_state=0).fit(view)
    np.testing.assert_allclose(pca.transform(view), (expected - pca.mean_)[:, keep] @ pca.components_[:, keep].T)


def test_the_flags_apply_in_the_order_written(path, capsys):
    data = xr.load_dataset(path).sel(time=slice("2001-02-01T00:00", "2002"), lat=[10, 40], edge="b:c")
    flags = "--dataset u --dataset v --missing-value -9 --select time=2001-02-01T00:00:2002 --select lat=10,40 "
    flags += "--select edge=b:c --log1p --normalize 3 --rows-where good --select lon=20::2 --rank 3 --json"
    main(["svd", str(path), *flags.split()])
    u, v = np.log1p(data.u), np.log1p(data.v)
    totals = u.sum(["lat", "lon"]) + v.sum("lat")
    expected = as_matrix((3 * u / totals).sel(lon=slice(20, None, 2)), 3 * v / totals)[data.good.values]
    found = json.loads(capsys.readouterr().out)["singular_values"]
    np.testing.assert_allclose(found, np.linalg.svd(expected, compute_uv=False)[:3], rtol=1e-2)


def test_a_submitted_job_takes_the_view(cluster, path, tmp_path):
    where, out = ["--scheduler", cluster.scheduler_address], tmp_path / "r.zarr"
    flags = ["--dataset", "u", "--select", "time=2001", "--columns-where", "sea", "--rank", "12"]
    main(["submit", str(path), *flags, "--out", str(out), "--json", *where])
    deadline = time.monotonic() + 60
    while not out.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    data = xr.load_dataset(path).sel(time="2001")
    np.testing.assert_allclose(rebuilt(sk.load(out)), as_matrix(data.u.where(data.sea)))


def test_a_result_is_named_after_all_its_datasets(path):
    assert sk.svd(path, 1, dataset=["u", "v"]).to_xarray().source == f"{path}:u+v"
    assert sk.open_matrix([path, path], ["u", "v"], stack=True, missing_value=-1).name == f"{path}:u+v and 1 more"
    assert sk.open_matrix(winds(), ["v", "u"]).name == "the DataArray 'v+u'"


def test_a_range_of_longitudes_that_crosses_the_files_end_warns(recwarn):
    lon = ("lon", np.arange(0, 361, 10.0), {"units": "degrees_east"})
    field = sk.open_matrix(xr.DataArray(np.ones((3, 37)), {"lon": lon}, ("time", "lon")))
    assert [field.sel(lon=span).shape[1] for span in (slice(0, 30), slice(-180, 360), slice(300, None))] == [4, 37, 7]
    assert not recwarn.list
    with pytest.warns(sk.SketchyWarning, match="keeps only the longitudes 0 to 30, .* Another 8 lie"):
        field.sel(lon=slice(-80, 30))
