from html.parser import HTMLParser

import cftime
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dense import counted, decaying
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

import dask_sketchy as sk
from dask_sketchy.cli import main

MARKUP = "<img src=x onerror=alert(1)> $\\frac{$ \x1b[31m"


def images(figure):
    return [ax.images[0].get_array().filled(np.nan) for ax in figure.axes if ax.images]


def curves(figure):
    return [line.get_ydata() for ax in figure.axes for line in ax.lines]


def maps(dtype="float64"):
    """A synthetic field with a mask, stored with longitude first and latitude falling."""
    values = decaying((12, 48), dtype).reshape(12, 8, 6) + 5
    values[:, 0, 0] = np.nan
    coords = {"time": xr.date_range("2001-01", periods=12, freq="MS"), "lon": np.arange(8) * 5, "lat": -np.arange(6.0)}
    return xr.DataArray(values, coords, ("time", "lon", "lat"), attrs={"units": "K"})


def test_the_scree_curve_is_the_error_at_each_rank():
    A = decaying((40, 30), rate=0.5)
    s = np.linalg.svd(A, compute_uv=False)
    spectrum, errors = curves(sk.plot.spectrum(sk.svd(A, 8), figure=Figure()))
    np.testing.assert_allclose(spectrum, s[:8])
    np.testing.assert_allclose(errors, [(s[r:] ** 2).sum() / (s**2).sum() for r in range(9)])


def test_the_knee_is_marked_on_a_pyplot_figure():
    plt.switch_backend("agg")
    figure = sk.plot.spectrum(sk.scree(decaying((40, 3)) @ decaying((3, 30)), 9))
    assert figure is plt.gcf() and list(figure.axes[1].lines[-1].get_xdata()) == [3, 3]
    plt.close(figure)


def test_a_given_figure_keeps_its_size_and_can_hold_several_pictures():
    result, figure = sk.svd(maps(), 2), Figure((5, 7))
    assert sk.plot.reads(result, figure=figure).get_size_inches().tolist() == [5, 7]
    above, below = Figure(layout="constrained").subfigures(2)
    sk.plot.spectrum(result, figure=above), sk.plot.vectors(result, figure=below)
    assert (len(curves(above)), len(images(below))) == (2, 2)


def test_maps_have_north_up_and_keep_their_mask():
    result = sk.svd(maps(), 3, center=True)
    figure = sk.plot.vectors(result, components=[2], figure=Figure())
    np.testing.assert_array_equal(images(figure), [result.to_xarray().Vt[2].transpose("lat", "lon")])
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylabel(), ax.get_ylim()) == ("lon", (-2.5, 37.5), "lat", (-5.5, 0.5))
    assert ax.images[0].get_extent()[2:] == [-5.5, 0.5]  # the first row, latitude 0, is at the top


def test_curves_run_along_their_coordinate():
    data = maps()
    result = sk.svd(data, 2)
    figure = sk.plot.vectors(result, "left", figure=Figure())
    np.testing.assert_array_equal(curves(figure), result.U.T)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), data.time)


def test_complex_vectors_show_both_parts():
    result = sk.svd(maps("complex128"), 1)
    left, right = result.U[:, 0], result.Vt.reshape(8, 6).T
    np.testing.assert_array_equal(curves(sk.plot.vectors(result, "left", figure=Figure())), [left.real, left.imag])
    np.testing.assert_array_equal(images(sk.plot.vectors(result, figure=Figure())), [right.real, right.imag])


def test_flattened_images_are_folded_and_volumes_are_cut():
    result = sk.svd(decaying((210, 9)), 1)
    figure = sk.plot.vectors(result, shape=(14, 15), figure=Figure())
    np.testing.assert_array_equal(images(figure), result.U.reshape(1, 14, 15))
    assert figure.axes[0].yaxis_inverted()
    figure = sk.plot.vectors(result, shape=(7, 10, 3), figure=Figure())
    np.testing.assert_array_equal(images(figure), result.U.reshape(1, 7, 10, 3)[..., 1])
    assert figure.get_suptitle().endswith("at axis 2 1")


def test_a_million_points_are_thinned_but_keep_a_spike_and_a_mask():
    A = np.ones((1_200_000, 1), "float32")
    A[654_321], A[:12_000] = 50, np.nan
    result = sk.svd(A, 1)
    (curve,) = curves(sk.plot.vectors(result, figure=Figure()))
    assert len(curve) <= 4000 and np.nanmax(curve) == result.U[654_321, 0] and np.isnan(curve[:40]).all()
    (image,) = images(sk.plot.vectors(result, shape=(1000, 1200), figure=Figure()))
    assert image.shape == (1000, 600) and np.isnan(image[:10]).all() and not np.isnan(image[10:]).any()


def test_a_frame_is_shown_in_the_units_of_the_source():
    data = maps()
    result = sk.svd(data, 3, center=True, scale=True, weights=np.arange(1, 7))
    stored, rebuilt = data.values[-1].T, result.to_dask()[-1].compute().reshape(8, 6).T
    figure = sk.plot.frame(result, data, row=-1, figure=Figure())
    np.testing.assert_allclose(images(figure), [stored, rebuilt, stored - rebuilt], atol=1e-12)
    assert figure.get_suptitle() == "Row 11 (time 2001-12-01)"


@pytest.mark.parametrize(("which", "chunks"), [({"row": 13}, 3), ({"column": 29}, 4), ({}, 4)])
def test_a_frame_reads_only_its_own_chunks(which, chunks):
    A = decaying((40, 30))
    array, fetched = counted(A, (10, 10))
    stored, _, _ = curves(sk.plot.frame(sk.svd(A, 2), array, **which, figure=Figure()))
    np.testing.assert_array_equal(stored, A[13] if "row" in which else A[:, which.get("column", 15)])
    assert fetched.total() == chunks


def test_the_map_of_reads_agrees_with_the_store():
    array, fetched = counted(decaying((400, 200)), (20, 20))
    (shown,) = images(sk.plot.reads(sk.svd(array, 2, read=0.4, seed=0), figure=Figure()))
    np.testing.assert_array_equal(shown, [[fetched[i, j] for j in range(10)] for i in range(20)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(3, 5, 200), (3, 200, 5), (1, 7, 1)])
def test_nothing_is_cut_off_whatever_the_names(shape):
    dims = [f"{i} {MARKUP} {'long ' * 30}" for i in range(3)]
    coords = {dims[0]: [MARKUP + str(i) for i in range(shape[0])], dims[1]: np.arange(shape[1]) ** 2.0}
    data = xr.DataArray(np.random.default_rng(0).random(shape), coords, dims, attrs={"units": MARKUP})
    result = sk.svd(sk.open_matrix(data, rows=0), shape[0])
    for figure in (
        sk.plot.vectors(result, "left", 1, figure=Figure()),
        sk.plot.vectors(result, "right", figure=Figure()),
        sk.plot.frame(result, data, figure=Figure()),
        sk.plot.scores(result, (0, 0), color=result._labels.dims[0], figure=Figure()),
        sk.plot.loadings(result, 1, figure=Figure()),
    ):
        figure.draw_without_rendering()
        drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
        assert page.contains(*drawn.min) and page.contains(*drawn.max)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: sk.plot.vectors(r, "up"), "side='up'"),
        (lambda r: sk.plot.vectors(r, components=[2]), "no component 2"),
        (lambda r: sk.plot.vectors(r, components=[]), "0 components"),
        (lambda r: sk.plot.vectors(r, shape=(4, 4)), "16 entries.* 9 and 6"),
        (lambda r: sk.plot.vectors(sk.svd(np.eye(3), 1, vectors="right"), "left"), "no left vectors"),
        (lambda r: sk.plot.frame(r, np.ones((9, 6)), row=9), "no row 9"),
        (lambda r: sk.plot.frame(r, np.ones((9, 6)), row=1, column=1), "not both"),
        (lambda r: sk.plot.frame(r, np.ones((9, 7))), "9 × 6 matrix"),
        (lambda r: sk.plot.spectrum(r, north=0), "north=0"),
        (lambda r: sk.plot.scores(r, [0]), "not a pair"),
        (lambda r: sk.plot.scores(r, color="kind"), "color='kind' is no coordinate of the rows"),
        (lambda r: sk.plot.scores(r, color=[1, 2]), "each of the 9 rows"),
        (lambda r: sk.plot.scores(sk.svd(np.eye(3), 2, vectors="right")), "no scores"),
        (lambda r: sk.plot.loadings(r, names="gene"), "names='gene' is no coordinate of the columns"),
        (lambda r: sk.plot.loadings(r, top=101), "top=101"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(sk.svd(decaying((9, 6)), 2))


def bars(ax, label):
    """The lower and the upper ends of some vertical bars."""
    (found,) = (drawn for drawn in ax.collections if drawn.get_label().startswith(label))
    return np.array(found.get_segments())[:, :, 1].T


@pytest.mark.filterwarnings("ignore:Not every singular value")
def test_the_bars_of_the_error_figures_reach_towards_the_true_values():
    A = np.random.default_rng(0).standard_normal((3000, 400))
    result, true = sk.svd(A, 5, read=1, seed=0), np.linalg.svd(A, compute_uv=False)[:5]
    left, _, right = sk.plot.spectrum(result, figure=Figure()).axes
    low, high = bars(left, "estimated error")
    np.testing.assert_array_equal(low, result.s)
    assert (true < high).all() and np.median((high - low) / (true - low)) <= 3  # the figures err on the high side
    assert high.max() < left.get_ylim()[1]
    dots = [drawn.get_offsets()[:, 1] for drawn in right.collections[:2]]
    np.testing.assert_array_equal(dots, [result.value_errors, result.vector_errors])
    assert "not converged" in right.get_title()


@pytest.mark.parametrize(("north", "samples"), [(True, 38), (10, 10)])
def test_norths_bars_are_the_sampling_error_of_the_eigenvalues(north, samples):
    A = decaying((40, 30))
    A[:2] = np.nan
    eigenvalues = np.linalg.eigvalsh(np.cov(A[2:].T))[::-1][:3]
    figure = sk.plot.spectrum(sk.svd(A, 3, center=True), north=north, figure=Figure())
    spread = eigenvalues * np.sqrt(2 / samples)
    np.testing.assert_allclose(bars(figure.axes[0], "sampling") ** 2 / 37, [eigenvalues - spread, eigenvalues + spread])


@pytest.mark.parametrize(
    ("calendar", "start", "step", "ticks"),
    [
        ("360_day", "2001-02-28", "D", ["2001-02-28", "2001-02-30", "2001-03-02", "2001-03-04"]),
        ("noleap", "2001-01-01", "MS", ["2001-01", "2001-03", "2001-05", "2001-07"]),
        ("julian", "0850-01-01", "10YS", ["0860", "0880", "0900", "0920"]),
        ("all_leap", "2001-02-29", "3h", [f"2001-02-29\n{hour:02}:00" for hour in (0, 6, 12, 18)]),
    ],
)
def test_times_are_dates_in_any_calendar(calendar, start, step, ticks):
    times = xr.date_range(start, periods=8, freq=step, calendar=calendar, use_cftime=True)
    data = xr.DataArray(decaying((8, 20)), {"time": times}, ("time", "x"))
    result = sk.svd(data, 1)
    (ax,) = sk.plot.vectors(result, "left", figure=Figure()).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ticks and ax.get_ylabel() == "score"
    days = np.interp(ax.get_xticks(), ax.lines[0].get_xdata(), cftime.date2num(times, "hours since 0001-01-01"))
    at_ticks = cftime.num2date(days, "hours since 0001-01-01", calendar)
    assert all(str(date).startswith(tick.replace("\n", " ")) for date, tick in zip(at_ticks, ticks, strict=True))
    assert sk.plot.frame(result, data, row=0, figure=Figure()).get_suptitle() == f"Row 0 (time {start})"


def test_each_dataset_is_drawn_in_its_own_shape_and_units(tmp_path):
    profile = xr.DataArray(decaying((12, 7)), dims=("time", "depth"), attrs={"units": "m/s"})
    xr.Dataset({"t": maps(), "u": profile}).to_netcdf(path := tmp_path / "both.nc")
    result = sk.svd(path, 1, dataset=["t", "u"])
    above, below = sk.plot.vectors(result, figure=Figure()).subfigs
    np.testing.assert_array_equal(images(above), [result.Vt[0, :48].reshape(8, 6).T])
    np.testing.assert_array_equal(curves(below), [result.Vt[0, 48:]])
    above, below = sk.plot.frame(result, path, row=3, figure=Figure()).subfigs
    np.testing.assert_array_equal(images(above)[0], maps()[3].T)
    np.testing.assert_array_equal(curves(below)[0], profile[3])
    assert below.get_suptitle() == "u: Row 3 (time 2001-04-01)" and below.axes[0].get_ylabel() == "m/s"
    column = sk.plot.frame(result, path, column=50, figure=Figure())
    assert (column.get_suptitle(), column.axes[0].get_ylabel()) == ("Column 50 (u, depth 2)", "m/s")


def test_a_frame_takes_the_results_view_and_goes_by_labels():
    data = maps()
    result = sk.svd(sk.open_matrix(data).sel(lon=slice(5, 30)), 2)
    turned = data.isel(lat=slice(None, None, -1), time=slice(None, None, -1)).transpose("lat", "time", "lon")
    np.testing.assert_array_equal(images(sk.plot.frame(result, turned, row=1, figure=Figure()))[0], data[1, 1:7].T)


def cells(count=30):
    """Synthetic cells of three kinds, by genes with two sets of names."""
    kinds = np.array(["_T", MARKUP, "B"], object)[np.arange(count) % 3]
    coords = {
        "cell": np.char.add("c", np.arange(count).astype(str)),
        "kind": ("cell", kinds),
        "depth": ("cell", np.arange(count) * 1.5),
        "gene": list("abcdef"),
        "symbol": ("gene", list("UVWXYZ")),
    }
    return xr.DataArray(np.random.default_rng(0).standard_normal((count, 6)), coords, ("cell", "gene"))


def dots_by_row(figure, expected):
    """The dots of a plot of scores, and which of the expected points each one is."""
    (dots,) = figure.axes[0].collections
    distances = np.linalg.norm(dots.get_offsets().data[:, None] - expected, axis=2)
    assert distances.min(axis=1).max() < 1e-9
    return dots, distances.argmin(axis=1)


@pytest.mark.parametrize(
    "color",
    [
        lambda data: "kind",
        lambda data: data.kind.values.tolist(),
        lambda data: data.kind[::-1],
        lambda data: pd.Series(data.kind.values, data.cell.values, "category")[::-1],
    ],
)
def test_scores_are_projections_in_the_colour_of_their_label(color):
    data = cells()
    result = sk.svd(sk.open_matrix(data).where(rows=np.arange(30) > 0), 3)
    figure = sk.plot.scores(result, (2, 0), color=color(data), figure=Figure())
    dots, rows = dots_by_row(figure, data.values @ result.Vt[[2, 0]].T)
    legend = figure.axes[0].get_legend()
    key = {
        to_rgba(dot.get_color()): text.get_text() for dot, text in zip(legend.get_lines(), legend.texts, strict=True)
    }
    assert sorted(rows) == list(range(1, 30))
    assert [key[tuple(colour)][:2] for colour in dots.get_facecolors()] == [kind[:2] for kind in data.kind.values[rows]]


def test_a_class_that_a_mask_removed_is_not_in_the_legend():
    data = cells()
    result = sk.svd(sk.open_matrix(data).where(rows=data.kind.values == "B"), 2)
    legend = sk.plot.scores(result, color="kind", figure=Figure()).axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["B"]


def test_numbers_colour_the_scores_on_a_scale():
    data = cells()
    data.depth[4] = np.nan
    result = sk.svd(data, 2)
    figure = sk.plot.scores(result, color="depth", figure=Figure())
    dots, rows = dots_by_row(figure, data.values @ result.Vt.T)
    np.testing.assert_array_equal(dots.get_array().filled(np.nan), data.depth[rows])
    assert len(rows) == 30 and figure.axes[1].get_ylabel() == "depth"


def test_dots_that_coincide_are_thinned_and_an_outlier_is_kept():
    data = cells(60_000)
    data[777] *= 200
    result = sk.svd(data, 2)
    figure = sk.plot.scores(result, color="cell", figure=Figure())
    shown = figure.axes[0].collections[0].get_offsets()
    assert len(shown) < 10_000 and np.isclose(shown, data.values[777] @ result.Vt.T).all(axis=1).any()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts][18:] == ["others"]


@pytest.mark.parametrize(("names", "letters"), [(None, "abcdef"), ("symbol", "UVWXYZ")])
def test_the_largest_loadings_have_their_names(names, letters):
    data = cells().copy(data=np.outer(np.arange(30), [1, -4, np.nan, 8, 0, 2]))
    (ax,) = sk.plot.loadings(sk.svd(data, 1), top=3, names=names, figure=Figure()).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == [letters[i] for i in (3, 1, 5)]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], np.array([8, -4, 2]) / 85**0.5)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.sources = "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.sources += [value[:22] for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_views_and_on_terminals():
    matrix = sk.open_matrix(xr.DataArray(np.eye(3), dims=(MARKUP, "x"), name=MARKUP))
    for thing in (matrix, sk.svd(matrix, 1)):
        page = Page(thing._repr_html_())
        assert "<img src=x onerror=alert(1)>" in page.text and not page.sources
        assert "\x1b" not in page.text + repr(thing)
    assert sk.plan(matrix, 1).reason in Page(sk.plan(matrix, 1)._repr_html_()).text


PNG = "data:image/png;base64,"


def test_the_report_finds_the_source_and_needs_no_other_file(tmp_path, capsys):
    source = tmp_path / "<img src=x>:1.zarr"
    zarr.create_array(source, name="a:b", data=decaying((6, 30)).reshape(6, 5, 6))
    sk.svd(sk.open_matrix(source, rows=(1, 2)), 1).save(tmp_path / "r.zarr")
    assert main(["report", str(tmp_path / "r.zarr")]) == 0
    assert capsys.readouterr().out == f"wrote {tmp_path / 'r.html'}\n"
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert page.sources == [PNG] * 5 and f"From {source}:a:b" in page.text


@pytest.mark.slow
def test_the_report_replaces_only_a_report_and_only_when_asked(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sk.svd(np.eye(3), 1, vectors="left").save("r")
    (tmp_path / "mine.html").write_text("<!DOCTYPE html>")
    assert main(["report", "r"]) == 0
    before = {path: path.read_bytes() for path in tmp_path.glob("*.html")}
    for arguments, message in [
        (["r"], "--overwrite"),
        (["r", "--out", "mine.html", "--overwrite"], "not a report"),
        (["r", "--out", "absent/r.html"], "Cannot write"),
        (["r", "--overwrite", "--components", "0"], "components=0"),
        (["r", "--overwrite", "--row", "3"], "no row 3"),
        (["mine.html"], "not a saved result"),
    ]:
        assert main(["report", *arguments]) == 1
        assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before
    sk.plot.report(sk.StreamingSketch((9, 9), 1).update(np.eye(9)).svd(), "r.html", overwrite=True)
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert page.sources == [PNG] * 3 and "--source" in page.text


@pytest.mark.slow
def test_the_report_has_scores_and_loadings_where_there_are_names(tmp_path, capsys):
    cells().to_netcdf(tmp_path / "cells.nc")
    sk.svd(tmp_path / "cells.nc", 2).save(result := str(tmp_path / "r.zarr"))
    assert main(["report", result, "--components", "1", "--names", "symbol"]) == 0
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert page.sources == [PNG] * 7 and "One score against another" in page.text and "Largest loadings" in page.text
    assert main(["report", result, "--overwrite", "--color", "knid"]) == 1
    assert "kind" in capsys.readouterr().err


def test_the_reports_title_has_the_file_and_a_dataset_within_a_group(tmp_path):
    zarr.create_group(tmp_path / "cells.zarr").create_array("layers/counts", data=np.diag([3.0, 2, 1]))
    sk.plot.report(sk.svd(tmp_path / "cells.zarr", 1, vectors="right"), tmp_path / "page.html")
    assert "<title>SVD of cells.zarr:layers/counts</title>" in (tmp_path / "page.html").read_text()
