"""PCA of synthetic single-cell counts, beside scanpy: `python -m benchmarks.sparse [PYTHON_WITH_SCANPY]`.

Each contender normalises, takes log(1 + x), centres, and finds 50 components with their scores, in a fresh process.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

RANK, CELLS = 50, 200_000


def ours(path: str, chosen: bool):
    import dask_sketchy as sk

    sk.svd(np.eye(3), 1)  # imports the solver

    def call():
        A = sk.open_matrix(path).normalize(1e4).log1p()
        return sk.svd(A.where(columns="highly_variable") if chosen else A, RANK, center=True, seed=0, progress=False).s

    return call


def scanpy(path: str, chosen: bool, lazy: bool = False):
    import anndata
    import h5py
    import scanpy as sc

    def pca(adata):
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
        sc.pp.pca(adata, RANK, mask_var="highly_variable" if chosen else None)
        np.asarray(adata.obsm["X_pca"])
        return np.sqrt(adata.uns["pca"]["variance"] * (adata.n_obs - 1))

    def opened(path):
        if not lazy:
            return anndata.read_h5ad(path)
        with h5py.File(path) as file:
            X = anndata.experimental.read_elem_lazy(file["X"], chunks=(5000, file["X"].attrs["shape"][1]))
            return anndata.AnnData(X, *(anndata.io.read_elem(file[name]) for name in ("obs", "var")))

    pca(opened(path.replace(f"-{CELLS}.", "-500.")))  # compiles its kernels
    return lambda: pca(opened(path))


CONTENDERS = {"svd": ours, "scanpy, in memory": scanpy, "scanpy, on Dask": lambda *given: scanpy(*given, lazy=True)}


def measure(name: str, path: str, chosen: bool) -> None:
    call = CONTENDERS[name](path, chosen)
    start = time.perf_counter()
    values = call()
    seconds = time.perf_counter() - start
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(json.dumps({"seconds": seconds, "peak": int(peak.split()[1]) * 1024, "values": values.tolist()}))


def main(python: str) -> None:
    from benchmarks.counts import counts

    counts(500)
    ours(str(counts(CELLS // 10)), chosen=True)()  # fills Numba's cache, so that no timed run has to compile
    print("| genes | contender | seconds | relative | worst value | peak GB |\n|---|---|--:|--:|--:|--:|")
    for chosen in (True, False):
        runs = {name: (name, CELLS) for name in list(CONTENDERS)[: 2 + chosen]} | {
            "svd, a tenth of the cells": ("svd", CELLS // 10)
        }
        found = {}
        for label, (name, cells) in runs.items():
            command = [
                sys.executable if name == "svd" else python,
                "-m",
                __spec__.name,
                name,
                counts(cells),
                "1" * chosen,
            ]
            with counts(cells).open("rb") as file:  # into the page cache
                while file.read(2**24):
                    pass
            found[label] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        for label, run in found.items():
            errors = np.abs(np.divide(run["values"], found["scanpy, in memory"]["values"]) - 1)
            worst = f"{errors.max():.2%}" if runs[label][1] == CELLS else ""
            seconds = run["seconds"]
            cells = f"{seconds:.1f} | {seconds / found['svd']['seconds']:.2f} | {worst} | {run['peak'] / 1e9:.2f}"
            print(f"| {'2000' if chosen else 'all'} | {label} | {cells} |", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[1:3], bool(sys.argv[3])) if len(sys.argv) == 4 else main([*sys.argv, sys.executable][1])
