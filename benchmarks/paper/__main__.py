"""Run the paper's experiments, print their tables as Markdown and draw their figures.

DATA holds real matrices named faces, cardiac, br1003 (or its stand-in, pines), video and cylinder, in any
format that dask-sketchy opens and oriented as in the paper. Those that are absent are skipped.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.paper.experiments import EXPERIMENTS, Case, find, load
from benchmarks.paper.tables import TABLES, markdown

OPENCV_VIDEO = Path("/usr/share/doc/opencv-doc/examples/data/vtest.avi")  # from Debian's opencv-doc


def main() -> None:
    args = _parser().parse_args()
    rows = {name: [] for name in ("matrices", *args.only) if name != "figures"}
    for paper in (paper for paper in EXPERIMENTS if paper.name in args.sets):
        path = find(paper, args.data) or (args.video if paper.name == "video" else None)
        if path is None or not path.exists():
            print(f"{paper.name}: not found, skipped", file=sys.stderr)
            continue
        name = paper.stand_in if path.stem == paper.stand_in else paper.name
        _run(Case(paper, name, load(path), args.trials or paper.trials), rows, args)
    if not rows["matrices"]:
        sys.exit(f"There is none of the matrices in {args.data}; --help lists their names.")
    for name, found in rows.items():
        print(f"## {name}\n", *([TABLES[name].__doc__ + "\n"] if name in TABLES else []), markdown(found), "", sep="\n")


def _run(case: Case, rows: dict[str, list], args: argparse.Namespace) -> None:
    shapes = [" × ".join(map(str, shape)) for shape in (case.A.shape, case.paper.shape)]
    ratios = ", ".join(f"{p:.3g}" if p == q else f"({p:.3g}, {q:.3g})" for p, q in case.ratios)
    about = {"shape": shapes[0], "paper's": shapes[1], "r": str(case.rank), "p": ratios, "trials": str(case.trials)}
    rows["matrices"].append({"data": case.name} | about)
    for name in args.only:
        print(f"{case.name}: {name}", file=sys.stderr)
        if name == "figures":
            from benchmarks.paper.figures import draw

            draw(case, args.figures)
        else:
            rows[name] += [{"data": case.name} | row for row in TABLES[name](case)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parts, sets = [*TABLES, "figures"], [paper.name for paper in EXPERIMENTS]
    parser.add_argument("data", metavar="DATA", type=Path, help="the folder of matrices")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, metavar="PART", help="of %(choices)s")
    parser.add_argument("--sets", nargs="+", choices=sets, default=sets, metavar="NAME", help="of %(choices)s")
    parser.add_argument("--trials", type=int, metavar="N", help="default 20, and 3 for the video")
    parser.add_argument("--video", type=Path, default=OPENCV_VIDEO, help="used if DATA has none (default %(default)s)")
    parser.add_argument("--figures", type=Path, default=Path("build/paper"), help="their folder (default %(default)s)")
    return parser


if __name__ == "__main__":
    main()
