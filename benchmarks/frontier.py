"""Time each peer at its cheapest setting that brings every singular value within 1%, beside `svd`. Linux only.

Climbing one power iteration at a time would take hours at full size. So the climb is first rehearsed on the matrix's
exact spectrum, from the peer's own random start, which gives the fewest iterations for each oversampling. The most
promising of those settings are then timed, once each, in fresh processes. One that misses 1% gets another iteration.

The measurements are saved in the data folder. The default cases also draw docs/images/time-against-error.png.
"""

import argparse
import json
import math
import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import Bbox

from benchmarks.contenders import Counted
from benchmarks.data import CASES, FOLDER, Case, Values
from benchmarks.measure import in_fresh_process

TARGET = 0.01
PICTURE = Path(__file__).parent.parent / "docs" / "images" / "time-against-error.png"
DRAWN = {"spectra": "The easy case", "noisy": "The noisy case"}
OURS = [{"read": 1}, {}, {"tol": 1e-5}]
OVERSAMPLING = (10, 20, 40, 80, 160, 320)
MOST_ITERATIONS = 100
TRIALS = 3  # settings that are timed for each peer, among those that should reach the target
# Rough costs, in columns of a product with the matrix. They only decide which settings are tried first.
PASS_COST, READ_COST, LOAD_COST = 25, 200, 600
QR_COST = 10  # how much slower a QR is than a product of the same size
STYLES = {
    "svd": ("dask-sketchy's svd", "#0072b2", "o"),
    "svd_compressed": ("Dask's svd_compressed", "#d55e00", "s"),
    "randomized_svd": ("scikit-learn's randomized_svd", "#009e73", "^"),
}


class Setting(NamedTuple):
    iterations: int
    oversampling: int
    rereads: bool = False  # whether each pass reads the store again, rather than hold the matrix in memory

    def cost(self, values: Values) -> float:
        passes, width = 2 * self.iterations + 2, values.rank + self.oversampling
        each = PASS_COST + width + QR_COST * width**2 / min(values.shape)
        return passes * each + (passes * READ_COST if self.rereads else LOAD_COST)


class Peer(NamedTuple):
    """`start` gives the random columns that the peer draws with seed 0, and `options` its arguments for a setting."""

    name: str
    can_reread: bool
    start: Callable[[Case, int], np.ndarray]
    options: Callable[[Setting, bool], dict]


def _dask_start(case: Case, width: int) -> np.ndarray:
    blocks = Counted(case).lazy().chunks[1]
    width = min(max(width, 20), sum(blocks))  # Dask never takes fewer than 20
    return da.random.default_rng(0).standard_normal((sum(blocks), width), chunks=(blocks, (width,))).compute()


def _dask_options(setting: Setting, normalise: bool) -> dict:
    options = {"n_power_iter": setting.iterations, "n_oversamples": setting.oversampling}
    return options | ({"iterator": "QR"} if normalise else {}) | ({"compute": True} if setting.rereads else {})


def _sklearn_start(case: Case, width: int) -> np.ndarray:
    return np.random.RandomState(0).normal(size=(min(case.values.shape), width))


def _sklearn_options(setting: Setting, normalise: bool) -> dict:
    options = {"n_iter": setting.iterations, "n_oversamples": setting.oversampling}
    by_default = setting.iterations > 2
    return options | ({} if normalise == by_default else {"power_iteration_normalizer": "LU" if normalise else "none"})


PEERS = [
    Peer("svd_compressed", True, _dask_start, _dask_options),
    Peer("randomized_svd", False, _sklearn_start, _sklearn_options),
]


def fewest_iterations(s: np.ndarray, start: np.ndarray, rank: int) -> int | None:
    """Rehearse the randomized SVD on diag(s), which gives the values that it would give on the matrix itself."""
    for iterations in range(MOST_ITERATIONS + 1):
        start = s[:, None] * np.linalg.qr(s[:, None] * start).Q
        if np.abs(np.linalg.svd(start, compute_uv=False)[:rank] / s[:rank] - 1).max() <= TARGET:
            return iterations
    return None


def promising(case: Case, peer: Peer) -> list[Setting]:
    """The settings that should just reach the target, cheapest first."""
    energies, V = np.linalg.eigh(case.values.gram())
    s, Vt, rank = np.sqrt(np.maximum(energies[::-1], 0)), V.T[::-1], case.values.rank
    least_oversampling: dict[int, int] = {}
    for oversampling in OVERSAMPLING:
        if (iterations := fewest_iterations(s, Vt @ peer.start(case, rank + oversampling), rank)) is not None:
            least_oversampling.setdefault(iterations, oversampling)
    settings = [
        Setting(*sizes, rereads) for sizes in least_oversampling.items() for rereads in {False, peer.can_reread}
    ]
    return sorted(settings, key=lambda setting: setting.cost(case.values))[:TRIALS]


def climb(case: Case, peer: Peer, deadline: float) -> Iterator[dict]:
    """Time the peer's default, its promising settings, and a rung on the way to them, until the deadline."""
    s, queue, best = case.values.singular_values(), promising(case, peer), math.inf

    def timed(setting: Setting, patience: float) -> dict:
        # Normalising between iterations takes time, so it is left out where single precision can do without it.
        normalise = setting.iterations > 0 and (2 * setting.iterations + 1) * math.log10(s[0] / s[-1]) > 5
        return run(case, peer.name, peer.options(setting, normalise), patience)

    def left() -> float:
        return deadline - time.monotonic()

    yield run(case, peer.name, {}, left())
    rung = queue[0]._replace(iterations=queue[0].iterations // 3, oversampling=10) if queue else None
    while queue and left() > (1 if math.isinf(best) else best):
        setting = queue.pop(0)
        yield (found := timed(setting, min(left(), 1.5 * best)))
        if is_within_target(found):
            best = min(best, found["seconds"])
        elif "failed" not in found:
            queue.insert(0, setting._replace(iterations=setting.iterations + 1))
    if rung and rung.iterations and left() > best / 2:
        yield timed(rung, left())


def run(case: Case, tool: str, options: dict, patience: float) -> dict:
    return {"tool": tool, "options": options} | in_fresh_process(case, tool, max(1, math.ceil(patience)), **options)


def is_within_target(found: dict) -> bool:
    return found.get("worst") is not None and found["worst"] <= TARGET


def measure(case: Case, deadline: float) -> list[dict]:
    """Each peer gets an equal share of the time that is left."""
    runs = [run(case, "plain read", {}, deadline - time.monotonic())]
    runs += [run(case, "svd", options, deadline - time.monotonic()) for options in OURS]
    for done, peer in enumerate(PEERS):
        now = time.monotonic()
        runs += sorted(climb(case, peer, now + (deadline - now) / (len(PEERS) - done)), key=_sizes)
    return runs


def _sizes(found: dict) -> tuple[int, int]:
    """The iterations and the oversampling of a peer's run. Its default comes before any other."""
    options = found["options"]
    return options.get("n_iter", options.get("n_power_iter", -1)), options.get("n_oversamples", 0)


def _as_typed(options: dict) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def _percent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"


def print_table(case: Case, runs: list[dict]) -> None:
    unit = next(one for one in runs if one["tool"] == "svd" and not one["options"]).get("seconds", math.nan)
    print(f"\n**{case.label}**, rank {case.values.rank}\n")
    print("| | setting | seconds | relative | worst value | peak GB |\n|---|---|--:|--:|--:|--:|")
    for one in runs:
        setting = f"`{_as_typed(one['options'])}`" if one["options"] else "default" * (one["tool"] in STYLES)
        if "failed" in one:
            print(f"| {one['tool']} | {setting} | {one['failed']} | | | |")
            continue
        worst = "" if one["worst"] is None else _percent(one["worst"])
        times = f"{one['seconds']:.1f} | {one['seconds'] / unit:.2f}"
        print(f"| {one['tool']} | {setting} | {times} | {worst} | {one['peak'] / 1e9:.2f} |")
    print()
    for peer in PEERS:
        if reached := [one for one in runs if one["tool"] == peer.name and is_within_target(one)]:
            best = min(reached, key=lambda one: one["seconds"])
            setting = f"`{_as_typed(best['options'])}`" if best["options"] else "its default"
            print(f"- `{peer.name}` is within 1% soonest with {setting}: {best['seconds'] / unit:.1f} times our time.")
        else:
            print(f"- No setting of `{peer.name}` came within 1% in the time allowed.")
    print(end="", flush=True)


def draw(measured: dict[str, list[dict]], path: Path) -> None:
    figure = Figure((10, 4.6), layout="constrained")
    panels = figure.subplots(1, len(measured), squeeze=False)[0]
    points = [_panel(axes, name, runs) for axes, (name, runs) in zip(panels, measured.items(), strict=True)]
    note = "q is the number of power iterations, and p the oversampling. Lower and further left is better."
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, title=note
    )
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # the labels are placed by where the points now lie
    for axes, labelled in zip(panels, points, strict=True):
        _label(axes, labelled)
    figure.savefig(path, dpi=100)


def _panel(axes: Axes, name: str, runs: list[dict]) -> list[tuple[str, tuple[float, float], str]]:
    """Draw one case, and return each point's label, place and colour."""
    finished, points = [one for one in runs if "failed" not in one], []
    for tool, (legend, colour, marker) in STYLES.items():
        own = [one for one in finished if one["tool"] == tool]
        places = [(max(one["worst"], 1e-9), one["seconds"]) for one in own]
        axes.plot([x for x, _ in places], [y for _, y in places], marker, color=colour, label=legend)
        points += [(_short_name(one), place, colour) for one, place in zip(own, places, strict=True)]
    axes.axvline(TARGET, color="0.3", linestyle="--", linewidth=1)
    axes.text(TARGET, 0.985, " 1%", transform=axes.get_xaxis_transform(), va="top", color="0.3")
    for seconds in (one["seconds"] for one in finished if one["tool"] == "plain read"):
        axes.axhline(seconds, color="0.5", linestyle=":", linewidth=1)
        axes.text(
            0.99, seconds, "plain read", transform=axes.get_yaxis_transform(), ha="right", va="bottom", color="0.4"
        )
    axes.set(xscale="log", yscale="log", xlabel="relative error of the worst singular value", ylabel="seconds")
    axes.margins(0.15)
    values = CASES[name].values
    facts = values.label.replace(f" {values.name}", "")
    axes.set_title(f"{DRAWN.get(name, name)}: {facts}, rank {values.rank}", fontsize="medium")
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g}"))
    return points


def _short_name(found: dict) -> str:
    if not found["options"]:
        return "default"
    if found["tool"] == "svd":
        return _as_typed(found["options"])
    return "q={}, p={}".format(*_sizes(found)) + ", compute" * ("compute" in found["options"])


def _label(axes: Axes, points: list[tuple[str, tuple[float, float], str]]) -> None:
    """Put each label at the nearest spot beside its point that is inside the panel and covers nothing else."""
    taken = [text.get_window_extent() for text in axes.texts]
    for x, y in axes.transData.transform([place for _, place, _ in points]):
        taken.append(Bbox.from_bounds(x - 4, y - 4, 8, 8))
    for name, place, colour in points:
        text = axes.annotate(name, place, (0, 0), textcoords="offset points", color=colour, size="small", va="center")
        for up, across in product((0, 9, -9, 18, -18), (6, -6)):
            text.set(position=(across, up), ha="left" if across > 0 else "right")
            box = text.get_window_extent()
            if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                break
        taken.append(box)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.frontier", description=__doc__)
    parser.add_argument("--case", nargs="+", choices=CASES, default=list(DRAWN), help="default: spectra noisy")
    parser.add_argument("--minutes", type=float, default=3.8, help="the time allowed for each case (default 3.8)")
    parser.add_argument("--redraw", action="store_true", help="use the saved measurements, and time nothing")
    parser.add_argument("--picture", type=Path, help="draw the cases, whichever they are, in this file")
    args = parser.parse_args()
    saved = {name: FOLDER / f"frontier-{name}.json" for name in args.case}
    if args.redraw and (absent := [name for name, file in saved.items() if not file.exists()]):
        parser.error(f"{FOLDER} has no measurements of {absent[0]}; run without --redraw first.")
    if not args.redraw:
        for name in saved:  # writing a store does not count against the time allowed
            CASES[name].path()
            CASES[name].values.gram()
    measured, deadline = {}, time.monotonic()
    for name, file in saved.items():
        deadline += 60 * args.minutes  # what one case leaves unused goes to the next
        if not args.redraw:
            file.write_text(json.dumps(measure(CASES[name], deadline), indent=1))
        measured[name] = json.loads(file.read_text())
        print_table(CASES[name], measured[name])
    if args.picture or args.case == list(DRAWN):
        draw(measured, args.picture or PICTURE)


if __name__ == "__main__":
    main()
