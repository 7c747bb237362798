"""The package's layers, and the package as it is installed."""

import ast
import json
import subprocess
import sys
import venv
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import decaying

ROOT = Path(__file__).parents[2]
LAYERS = ["linalg", "storage", "operand", "engine", "results", "solvers", "conversion", "analysis", "cli"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    above = tuple(f"dask_sketchy.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    modules = [ast.parse(file.read_text()) for file in (ROOT / "dask_sketchy" / layer).rglob("*.py")]
    imported = [node.module for module in modules for node in module.body if isinstance(node, ast.ImportFrom)]
    assert imported and [name for name in imported if name.startswith(above)] == []


def test_help_imports_nothing_heavy():
    code = "import sys, dask_sketchy.cli as cli; cli._parser(); print(*sys.modules)"
    assert not {"numpy", "dask", "zarr", "h5py"} & set(run(sys.executable, "-c", code).split())


def test_settings_outlive_a_block_that_held_the_first_use():
    code = """
import dask, dask_sketchy as sk, numpy as np
with dask.config.set({"sketchy.retries": 1}):
    sk.svd(np.eye(3), 1)
print(sk.svd(np.eye(3), 2).rank)
"""
    assert run(sys.executable, "-c", code) == "2\n"


@pytest.mark.slow
def test_a_wheel_with_no_extras_runs_outside_the_checkout(tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    scripts, A = tmp_path / "env/bin", decaying((5000, 300), rate=0.5)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    run(scripts / "python", "-m", "pip", "install", "--no-compile", *tmp_path.glob("*.whl"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=A, chunks=(500, 30), compression="gzip")
    command = scripts / "dask-sketchy", "svd", "a.h5", "--rank", "7", "--json"
    for more in (["--out", "r.zarr"], ["--cluster", ROOT / "cluster_configs/local.yaml"]):
        summary = json.loads(run(*command, *more, cwd=tmp_path))
        np.testing.assert_allclose(summary["singular_values"], 0.5 ** np.arange(7))
    code = "from dask_sketchy import *; print(load('r.zarr').rank)"
    assert run(scripts / "python", "-c", code, cwd=tmp_path) == "7\n"
