"""The sketching solvers through `dask-sketchy svd`."""

import json

import numpy as np
import pytest
from dense import distance, product, with_spectrum
from sketching_oracle import BASELINES

import dask_sketchy as sk
from dask_sketchy.cli import main

A = with_spectrum((400, 250), [9, 5, 3, 2]) + 1e-3 * np.random.default_rng(0).standard_normal((400, 250))


@pytest.fixture
def run(tmp_path, capsys):
    np.save(tmp_path / "A.npy", A)

    def run(arguments):
        try:
            status = main(["svd", str(tmp_path / "A.npy"), "--json", "--seed", "1", *arguments.split()])
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


@pytest.mark.parametrize("method", BASELINES)
def test_each_baseline_is_a_method(run, method):
    expected = sk.baseline_svd(A, 4, method=method, maps="sparse", k=10, seed=1)
    assert run(f"--rank 4 --method {method} --maps sparse --k 10")["singular_values"] == pytest.approx(expected.s)


def test_ratios_maps_and_an_automatic_core_sample(run):
    expected = sk.sketchy_core_svd(A, 4, p=(0.2, 0.3), q="auto", maps="ssrft", seed=1)
    summary = run("--rank 4 --method sketchy-core --p 0.2,0.3 --q auto --maps ssrft")
    assert summary["singular_values"] == pytest.approx(expected.s)
    assert summary["settings"] == expected.settings


@pytest.mark.parametrize("method", ["auto", "sketchy", "tropp"])
def test_an_automatic_rank(run, method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = run(f"--rank auto --max-rank 12 --method {method} --out r.zarr")
    result, curve = sk.load("r.zarr"), sk.scree(tmp_path / "A.npy", 12, seed=1)
    assert summary["rank"] == result.settings["rank"] == 4
    assert result.error == pytest.approx(distance(product(result), A) ** 2, rel=1e-6 if method == "auto" else 0.2)
    assert result.reads.chunks == curve.result.reads.chunks + (method != "auto") * result.reads.total_chunks


@pytest.mark.filterwarnings("ignore:Not every singular value")
def test_an_automatic_rank_is_judged_by_the_components_that_it_returns(run, tmp_path):
    noise = np.random.default_rng(0).standard_normal((3000, 400))
    np.save(tmp_path / "A.npy", B := with_spectrum(noise.shape, [9000, 5000, 3000]) + noise)
    summary = run("--rank auto --max-rank 12 --read 1")
    assert summary["singular_values"] == pytest.approx(np.linalg.svd(B, compute_uv=False)[:3], rel=0.01)
    assert summary["converged"] and len(summary["value_errors"]) == len(summary["vector_errors"]) == 3
    assert run("--rank 12 --read 1")["converged"] is False
    assert run("--rank auto --max-rank 12 --read 1 --tol 1e-12")["converged"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rank 4 --method halko --p 0.3", "--p does not apply to --method halko"),
        ("--energy 0.9 --method sketchy", "--energy does not apply"),
        ("--rank 4 --method sketchy --row-weights w.npy", "--row-weights does not apply"),
        ("--rank 4 --weights cosine", "Give coslat, poisson, a .npy file, or a file and a variable"),
        ("--rank 4 --max-rank 9", "only to --rank auto"),
        ("--rank auto --max-rank 0", "max_rank=0"),
        ("--rank many", "'many' is not a rank"),
        ("--rank 4 --method sketchy-core --q half", "'half' is not a share"),
        ("--rank 4 --method sketchy --maps dense", "invalid choice"),
    ],
)
def test_bad_options(run, arguments, message):
    assert message in run(arguments)


def test_row_weights_clipping_poisson_weights_and_fitted_gaps(run, tmp_path):
    def leading(B):
        return pytest.approx(np.linalg.svd(B, compute_uv=False)[:2], rel=0.01)

    np.save(tmp_path / "w.npy", w := np.arange(400) % 3 + 1.0)
    assert run(f"--rank 2 --row-weights {tmp_path / 'w.npy'}")["singular_values"] == leading(A * w[:, None])
    clipped = ((A - A.mean(axis=0)) / A.std(axis=0)).clip(-1, 1)
    assert run("--rank 2 --center --scale --clip 1")["singular_values"] == leading(clipped - clipped.mean(axis=0))
    np.save(tmp_path / "A.npy", counts := (1000 * A) ** 2 // 1)
    weighted = counts / np.sqrt(np.outer(counts.sum(axis=1), counts.sum(axis=0)))
    assert run("--rank 2 --weights poisson")["singular_values"] == leading(weighted)
    np.save(tmp_path / "A.npy", np.where(np.random.default_rng(1).random(A.shape) < 0.2, np.nan, A))
    summary = run("--rank 4 --missing fit")
    assert summary["singular_values"][:2] == leading(A) and summary["filled"] == pytest.approx(0.2, abs=0.01)
