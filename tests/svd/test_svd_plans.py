"""The planner's decisions on layouts of real size, and the arguments that it refuses."""

import json

import numpy as np
import pytest
import zarr
from dense import decaying
from svd_layouts import chunked

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.engine.run import Run
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.solvers.auto.planner import choose
from dask_sketchy.solvers.auto.problem import Problem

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
        ((10**7, 40), (10**5, 40), {"read": 3, "vectors": "right"}, "exact", 1),
        ((10**7, 40), (10**5, 40), {}, "exact", 2),  # one pass would hold the whole matrix
        ((500, 500), (100, 100), {}, "exact", 1),
        ((10**6, 10**6), (4096, 4096), {}, "tiles", 3),
        ((10**6, 10**6), (4096, 4096), {"read": 1}, "tiles", 1),
    ],
)
def test_decisions(shape, chunks, options, method, passes):
    plan = sk.plan(outline(shape, chunks), 6, memory="8GB", **options)
    assert (plan.method, plan.shape) == (method, shape)
    assert plan.passes == pytest.approx(passes, rel=0.01)


def test_each_of_the_three_sweeps_over_100_tb_keeps_to_the_limit_on_tasks():
    plan = sk.plan(outline((250_000_000, 100_000), (250, 20_000)), 20, memory="8GB", out="anywhere")
    assert 30_000 < plan.tasks <= 90_000 and plan.passes == 2


@pytest.mark.parametrize("chunks", [(4096, 2200), (4, 2200), (518_400, 4)])
def test_a_tall_or_wide_matrix_needs_no_tiles_in_a_seventh_of_its_size(chunks):
    for matrix in (outline(VIDEO, chunks), outline(VIDEO[::-1], chunks[::-1])):
        assert sk.plan(matrix, 6, memory=matrix.nbytes // 7).method in ("stripes", "merge")


@pytest.mark.parametrize(
    ("options", "fewest", "expected", "most"),
    [({}, 1, 1, 12), ({"scale": True}, 2, 2, 12), ({"read": 4}, 1, 4, 4), ({"read": 4, "tol": 0.1}, 1, 1, 4)],
)
def test_a_plan_has_the_fewest_and_the_most_passes(options, fewest, expected, most):
    plan = sk.plan(outline(VIDEO, (4096, 2200)), 6, **options)
    assert (plan.fewest_passes, plan.passes, plan.most_passes) == (fewest, expected, most)
    assert f"{fewest} to {most}" in repr(plan)


def test_a_grid_too_fine_to_list_is_sampled_in_runs():
    matrix = outline((600_000, 400), (1, 100))
    method = choose(
        Problem.of(Run(matrix, {"rank": 3, "energy": None, "tol": None, "read": 1, "vectors": "both"}), Preparation())
    )
    sample, rest = (method.cost.sweeps[name] for name in ("sample_stripes", "project_stripes"))
    assert all(isinstance(patch.rows, range) for patch in sample + rest)
    np.testing.assert_array_equal(np.sort([row for patch in sample + rest for row in patch.rows]), np.arange(600_000))
    in_sample = np.bincount([row // 60_000 for patch in sample for row in patch.rows])
    np.testing.assert_allclose(in_sample, 60_000 / 8, rtol=0.1)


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
        ({"tol": 0}, ValueError, "tol=0 .* above 0"),
        ({"tol": "1%"}, TypeError, "tol='1%' is not a number"),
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
