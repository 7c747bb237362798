"""What a result says of itself: on a terminal, in a notebook and as JSON."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from dense import decaying

import dask_sketchy as sk
from dask_sketchy.cli import main


def table(text):
    """The headings of the components' table, and its rows."""
    headings, *lines = text.split("\n\n")[1].splitlines()
    return re.split(r"\s\s+", headings), [line.replace("%", "").split() for line in lines]


@pytest.fixture
def winds(tmp_path):
    """Synthetic fields with a column of land, and a file of weights whose latitudes run the other way."""
    u, v = decaying((12, 40)).reshape(12, 2, 4, 5).swapaxes(0, 1) + 1
    u[:, 0, 0] = np.nan
    dims = ("time", "lat", "lon")
    data = xr.Dataset({"u": (dims, u), "v": (dims, v)}, {"lat": [0.0, 20, 40, 60], "time": np.arange(12)})
    data.to_netcdf(tmp_path / "winds.nc")
    xr.Dataset({"w": np.sqrt(np.cos(np.deg2rad(data.lat)))[::-1]}).to_netcdf(tmp_path / "a:b.nc")
    return data


@pytest.mark.parametrize(("center", "whole"), [(True, "variance"), (False, "energy")])
def test_each_component_has_its_value_and_its_share(center, whole):
    A = decaying((40, 30)) + 0.01
    s = np.linalg.svd(A - center * A.mean(axis=0), compute_uv=False)
    shares, result = 100 * s**2 / (s**2).sum(), sk.svd(A, 3, center=center)
    headings, lines = table(repr(result))
    assert headings == ["component", "value", whole, "running total", "value error", "vector error"]
    expected = np.transpose([range(30), s, shares, shares.cumsum()])[:3]
    np.testing.assert_allclose(np.array(lines, float)[:, :4], expected, rtol=0.01)
    assert f"{shares[3:].sum() / 100:.4g} of the squared norm of the matrix" in repr(result)
    assert re.search("converged +yes", repr(result)) and f">{shares[:3].sum():.1f}%<" in result._repr_html_()


@pytest.mark.filterwarnings("ignore:Not every singular value")
def test_a_high_rank_is_cut_short_but_shows_its_worst_component():
    result = sk.svd(np.random.default_rng(0).standard_normal((3000, 400)), 40, read=1, seed=0)
    result.value_errors[25] = 0.6
    _, lines = table(repr(result))
    assert [line[0] for line in lines] == [*"0123456789", "…", "25", "…", "39"] and lines[11][4] == "60"
    assert re.search("converged +NO: 40 of 40 values .* component 25, by about 60%", repr(result))


def test_the_row_for_hidden_components_gives_their_largest_errors():
    result = sk.svd(decaying((60, 30)), 20, seed=0)
    result.value_errors[13], result.vector_errors[16] = 0.005, 0.7
    assert re.search(r"… +≤ 0.5% +≤ 0.7\n", repr(result))


def test_a_method_with_no_error_figures_says_so():
    text = repr(sk.sketchy_svd(decaying((40, 30)), 2, rows=1))
    assert "value error" not in text and re.search("converged +not known", text) and "rows       axis 1 (30)" in text


def test_what_was_selected_left_out_and_filled_is_told(winds):
    winds.u[3, 1, 1] = np.nan
    text = repr(sk.svd(sk.open_matrix(winds, ["u", "v"]).isel(time=slice(10)), 2, missing="mean"))
    for fact in ("time (10)", "u: lat (4) × lon (5); v: lat (4) × lon (5)", "time at positions :10", "1 of 40 columns"):
        assert fact in text
    assert f"{100 / 390:.2f}% of the entries, filled with column means" in text


@pytest.mark.parametrize("weights", ["coslat", "a:b.nc:w"])
def test_a_weighted_selection_as_json(winds, weights, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = f"winds.nc --dataset u --select lat=0:40 --weights {weights} --center --rank 2 --tol 1e-4 --json".split()
    assert main(["svd", *words]) == 0
    found = json.loads(capsys.readouterr().out)
    field = (winds.u - winds.u.mean("time")) * np.sqrt(np.cos(np.deg2rad(winds.lat)))
    s = np.linalg.svd(field[:, :3].fillna(0).values.reshape(12, -1), compute_uv=False)
    assert found["singular_values"] == pytest.approx(s[:2])
    assert found["shares"] == pytest.approx(s[:2] ** 2 / (s**2).sum())
    assert found["cumulative_shares"][-1] == pytest.approx(1 - found["error"])
    assert (found["share_of"], found["converged"], found["settings"]["tol"]) == ("variance", True, 1e-4)
    assert (found["row_axes"], found["column_axes"][0]["axes"]) == ({"time": 12}, {"lat": 3, "lon": 5})
    assert (found["view"], found["left_out"]) == (["lat from 0 to 40"], {"rows": 0, "columns": 1})
    assert {"source", "shape", "method", "rank", "seed", "error_is_exact", "reads", "seconds", "out"} < set(found)
    assert main(["plan", *words]) == 0 and main(["plan", *words, "--rank", "13"]) == 1
    assert "rank=13 is more than" in capsys.readouterr().err
