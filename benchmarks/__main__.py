"""Time dask-sketchy beside other contenders, each in a fresh process, and print Markdown tables. Linux only.

The first run writes about 20 GB of stores under benchmarks/data. The peers need up to 16 GB of memory.
"""

import argparse
import math

from threadpoolctl import threadpool_info

from benchmarks import latency
from benchmarks.data import CASES, VIDEO, Case
from benchmarks.measure import side_by_side

OURS = ["plain read", "svd"]
IN_MEMORY = ["sketchy_core_svd, in memory", "sketchy_svd, in memory", "NumPy's products, in memory"]
# benchmarks.frontier compares the peers at like accuracy. Dask is here with one setting that needs little memory.
STORES = {
    "spectra": [*OURS, "svd, left, read=0.05", "sketchy_core_svd", "sketchy_svd", "svd_compressed, 1 QR"],
    "spectra-tiles": [*OURS, "svd, read=1/3"],
    "video-frames": OURS,
    "video-hdf5": OURS,
    "narrow": ["plain read", "svd, right"],
}
# For each suite: its cases, and their contenders. Times are also given relative to the second contender.
SUITES = {
    "stores": STORES,
    "pca": {"video-tiles": [*OURS, "dask-ml PCA", "IncrementalPCA"]},
    "reconstruct": {"spectra": ["plain read", "reconstruct"]},
    "in-memory": {"spectra": IN_MEMORY, "film": IN_MEMORY},
    "scaling": {"spectra-tenth": OURS, "spectra": [*OURS, "svd, one worker", "svd, two workers"]},
    "latency": {},
}


def print_table(case: Case, figures: dict[str, dict]) -> None:
    total = math.prod(-(-length // chunk) for length, chunk in zip(case.values.shape, case.chunks, strict=True))
    unit = list(figures.values())[1].get("seconds", math.nan)
    print(f"\n**{case.label}**, rank {case.values.rank}\n")
    print("| | seconds | relative | worst value | chunks read | peak GB | added GB (planned) |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, found in figures.items():
        if "failed" in found:
            print(f"| {name} | {found['failed']} | | | | | |")
            continue
        worst = "" if found["worst"] is None else f"{found['worst']:.2%}"
        chunks = f"{found['chunks'] / total:.0%}" if "chunks" in found and "in memory" not in name else ""
        added = f"{found['added'] / 1e9:.2f} ({found['planned_memory'] / 1e9:.2f})" if "planned_memory" in found else ""
        memory = " | " if "worker" in name else f"{found['peak'] / 1e9:.2f} | {added}"  # only the client's is known
        print(f"| {name} | {found['seconds']:.2f} | {found['seconds'] / unit:.2f} | {worst} | {chunks} | {memory} |")
    print(end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suite", nargs="+", choices=SUITES, default=list(SUITES), help="default: all")
    parser.add_argument("--case", nargs="+", choices=CASES, default=list(CASES), help="default: all")
    parser.add_argument("--only", nargs="+", metavar="CONTENDER", help="two or more, as the tables name them")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median is taken (default 3)")
    parser.add_argument("--patience", type=int, default=50, help="seconds before a run is stopped (default 50)")
    args = parser.parse_args()
    kernels = {f"{blas['internal_api']} {blas.get('architecture', '')}" for blas in threadpool_info()}
    print(f"Medians of {args.repeats}, with {', '.join(sorted(kernels))}")
    for suite in args.suite:
        for name in (name for name in SUITES[suite] if name in args.case):
            if CASES[name].values.tail or VIDEO.exists():
                chosen = [one for one in SUITES[suite][name] if one in (args.only or [one])]
                print_table(CASES[name], side_by_side(CASES[name], chosen, args.repeats, args.patience))
            else:
                print(f"\n{name} is skipped: install Debian's opencv-doc, or set SKETCHY_VIDEO to its vtest.avi.")
    if "latency" in args.suite:
        chunks, seconds = latency.over_slow_http()
        print(f"\n{chunks} chunks over HTTP with {latency.DELAY * 1000:.0f} ms added to each request: {seconds:.1f} s")
        print(f"dask-sketchy --help: {latency.help_seconds(args.repeats):.2f} s")


if __name__ == "__main__":
    main()
