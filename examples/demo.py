"""Factor the Indian Pines cube from a Zarr store on a local cluster, and compare with the exact optimum.

The data is from Baumgardner, Biehl and Landgrebe (2015), CC BY 3.0, as the tensorly package ships it.
"""

import tempfile
from pathlib import Path

import numpy as np
import zarr
from tensorly.datasets import load_indian_pines

import dask_sketchy as sk

RANK = 6
CLUSTER = Path(__file__).parents[1] / "cluster_configs" / "local.yaml"


def main() -> None:
    cube = load_indian_pines().tensor.astype("uint16")  # 145 × 145 pixels, 200 bands
    energies = np.linalg.svd(cube.reshape(-1, cube.shape[2]).astype(float), compute_uv=False) ** 2
    optimum = energies[RANK:].sum() / energies.sum()

    with tempfile.TemporaryDirectory() as folder, sk.connect(CLUSTER) as client:
        store = Path(folder, "pines.zarr")
        zarr.create_array(store, data=cube, chunks=(16, 16, 8))
        A = sk.open_matrix(store, rows=(2,))  # a column is one pixel's spectrum
        print(f"Indian Pines, {A.shape[0]} bands × {A.shape[1]} pixels in {A.total_chunks} chunks, rank {RANK}")
        print(f"{len(client.nthreads())} workers; dashboard at {client.dashboard_link}\n")
        results = {
            "svd": sk.svd(A, RANK, seed=0),
            "svd, read=1/3": sk.svd(A, RANK, read=1 / 3, seed=0),
            "sketchy_core_svd, p=0.3": sk.sketchy_core_svd(A, RANK, p=0.3, seed=0),
        }
        print(f"{'':25}{'chunks read':>12}{'its own figure':>16}{'true error':>12}{'over optimum':>14}")
        for name, result in results.items():
            error, share = sk.exact_error(A, result), result.reads.chunks / result.reads.total_chunks
            print(f"{name:25}{share:12.0%}{result.error:16.6f}{error:12.6f}{error / optimum:14.3f}")
        print(f"{'dense SVD (the optimum)':25}{'':28}{optimum:12.6f}{1:14.3f}")


if __name__ == "__main__":
    main()
