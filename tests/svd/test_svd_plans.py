"""The planner's decisions on layouts of real size, and the arguments that it refuses."""

import json

import numpy as np
import pytest
import zarr
from dense import decaying
from svd_layouts import chunked

import dask_sketchy as sk
from dask_sketchy.cli import main

SPECTRA, VIDEO = (1506, 783_090), (518_400, 2200)


def outline(shape, chunks):
    return chunked(np.broadcast_to(np.float32(0), shape), chunks)


@pytest.mark.parametrize(
    ("shape", "chunks", "options", "method", "passes"),
    [
        (SPECTRA, (1506, 4096), {}, "stripes", 1),
        (SPECTRA, (32, 16384), {}, "stripes", 1),
        (SPECTRA, (1, 783_090), {}, "merge", 1),
        (SPECTRA, (1506, 4096), {"read": 0.05, "vectors": "left"}, "sample", 9 / 192),
        (SPECTRA, (1506, 4096), {"center": True, "scale": True}, "stripes", 1),
        (VIDEO, (4096, 2200), {"center": True, "scale": True}, "stripes", 2),
        (VIDEO, (4096, 16), {"read": 0.5}, "cross", 0.5),
        (VIDEO, (4096, 16), {"read": 3.5}, "stripes", 3),
        (VIDEO, (518_400, 1), {}, "merge", 1),
        ((10**7, 40), (10**5, 40), {"read": 3}, "exact", 1),
        ((500, 500), (100, 100), {}, "exact", 1),
        ((10**6, 10**6), (4096, 4096), {}, "tiles", 1),
    ],
)
def test_decisions(shape, chunks, options, method, passes):
    plan = sk.plan(outline(shape, chunks), 6, memory="8GB", **options)
    assert (plan.method, plan.shape) == (method, shape)
    assert plan.passes == pytest.approx(passes, rel=0.01)
    assert 0 < plan.peak_memory <= 8e9


@pytest.mark.parametrize("chunks", [(4096, 2200), (4, 2200), (518_400, 4)])
def test_memory_is_the_factors_and_the_tiles_in_flight_tall_or_wide(chunks):
    for matrix in (outline(VIDEO, chunks), outline(VIDEO[::-1], chunks[::-1])):
        plan = sk.plan(matrix, 6, memory="600MB")
        assert plan.error_is_exact and plan.peak_memory <= 600e6 < matrix.nbytes / 7


def test_a_grid_too_fine_to_list_is_sampled_in_runs(monkeypatch, small_is_large):
    monkeypatch.setattr("dask_sketchy.solvers.auto.stripes.MOST_LISTED", 10)
    monkeypatch.setattr("dask_sketchy.solvers.auto.stripes.RUNS", 4)
    A = decaying((900, 160), rate=0.5)
    for options in ({}, {"read": 0.5}, {"read": 0.5, "vectors": "right"}):
        result = sk.svd(chunked(A, (9, 16)), 3, seed=0, **options)
        assert result.reads.map.max() == 1 and result.reads.chunks == sk.plan(chunked(A, (9, 16)), 3, **options).chunks
        assert sk.exact_error(A, result) == pytest.approx(0.25**3, rel=0.05)


@pytest.mark.parametrize("function", [sk.svd, sk.plan])
@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"rank": None}, ValueError, "either a rank"),
        ({"energy": 0.9}, ValueError, "not both"),
        ({"rank": 0}, ValueError, "rank=0 is too small"),
        ({"rank": 21}, ValueError, "rank=21 .* 30 × 20 .* 1 to 20"),
        ({"rank": 2.0}, TypeError, "rank=2.0 is not an integer"),
        ({"rank": None, "energy": 99}, ValueError, "energy=99 .* at most 1"),
        ({"read": 0}, ValueError, "read=0 .* above 0"),
        ({"read": float("nan")}, ValueError, "read=nan"),
        ({"read": "all"}, TypeError, "read='all' is not a number"),
        ({"vectors": "U"}, ValueError, "vectors='U' .* 'left'"),
        ({"missing": "zero"}, ValueError, "missing='zero' .* 'mean'"),
        ({"center": "no"}, TypeError, "center='no' .* True or False"),
        ({"weights": np.ones(30)}, ValueError, r"shape \(30,\).* 20 columns"),
        ({"weights": [np.nan] * 20}, ValueError, "not finite at column 0"),
        ({"seed": -1}, ValueError, "seed=-1"),
        ({"dtype": "int8"}, ValueError, "dtype='int8' .* float32"),
        ({"memory": "lots"}, ValueError, "memory='lots' .* '2GB'"),
        ({"memory": 100}, ValueError, "would need .* limited to 100 B"),
    ],
)
def test_bad_arguments(function, options, kind, words):
    with pytest.raises(kind, match=words):
        function(np.ones((30, 20)), **{"rank": 2} | options)


def test_exact_error_refuses_another_matrix():
    result = sk.svd(np.ones((30, 20)), 2)
    with pytest.raises(ValueError, match=r"30 × 20 .* 20 × 30"):
        sk.exact_error(np.ones((20, 30)), result)


def test_the_commands_plan_and_then_do_as_planned(tmp_path, capsys):
    A, store, out = decaying((400, 120), rate=0.5), str(tmp_path / "a.zarr"), str(tmp_path / "r.zarr")
    zarr.create_array(store, data=A, chunks=(20, 12))
    arguments = [store, "--rank", "3", "--read", "0.5"]
    assert main(["plan", *arguments, "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert main(["svd", *arguments, "--seed", "1", "--json", "--out", out]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["method"], summary["reads"]["chunks"]) == (plan["method"], plan["chunks"])
    assert summary["singular_values"] == sk.load(out).s.tolist() == pytest.approx([1, 0.5, 0.25], rel=0.02)
    assert main(["svd", store, "--energy", "0.98"]) == 0
    assert "rank 3" in capsys.readouterr().out
    assert main(["plan", store, "--rank", "500"]) == 1
    assert capsys.readouterr().err.startswith("dask-sketchy: error: rank=500")
