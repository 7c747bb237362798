"""A result's pictures as one HTML page that needs no other file."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dask_sketchy import markup
from dask_sketchy.analysis.plots import figures
from dask_sketchy.analysis.plots.arguments import checked
from dask_sketchy.analysis.plots.loadings import loadings
from dask_sketchy.analysis.plots.scores import likely_color, scores
from dask_sketchy.analysis.plots.spectrum import spectrum
from dask_sketchy.analysis.plots.views import Shape, views_of
from dask_sketchy.analysis.recorded import recorded_source
from dask_sketchy.atomic import whole_file
from dask_sketchy.errors import require
from dask_sketchy.results.result import Result
from dask_sketchy.results.summary import shared_quantity
from dask_sketchy.solvers.exact_error import matrix_of
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.naming import dataset_in
from dask_sketchy.text import printable
from dask_sketchy.version import __version__

UNASKED_BYTES = 10**9  # the most that a report reads of a source that it was not given
_OPENING = '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="generator" content="dask-sketchy">\n'
_HEAD = """\
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { max-width: 1000px; margin: 2em auto; padding: 0 1em; font: 15px/1.45 system-ui, sans-serif; color: #222 }
h1 { font-size: 1.5em; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin: 1.8em 0 .3em; border-bottom: 1px solid #ddd }
p, footer { color: #555; margin: .3em 0 .8em; overflow-wrap: anywhere }
img { max-width: 100%; display: block }
footer { margin-top: 2em; font-size: 85% }
</style>
"""


def report(
    result: Result,
    path: str | os.PathLike[str],
    source: Any = None,
    *,
    components: int | None = None,
    row: int | None = None,
    column: int | None = None,
    shape: Shape = None,
    color: Any = None,
    names: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the summary and every picture of a result as one self-contained HTML page.

    The page shows one row or column of `source` beside its reconstruction, as `frame` does. Without `source`, it uses
    the local file that the result names, if that is still there and the frame takes under 1 GB to read. With
    `overwrite` the page may replace an earlier report, but never anything else.

    If the rows have names, the page includes the `scores` picture, coloured by `color` or else by the first coordinate
    that has a few classes. If the columns have names, it includes the `loadings` picture, to which `names` is passed.
    """
    require("matplotlib.figure", "plot", "The report")
    file = _checked_path(path, overwrite)
    title = f"SVD of {_short(checked(result)._labels.name)}"
    frame = _frame_section(result, source, {"row": row, "column": column, "shape": shape})
    page = [
        f"{_OPENING}{_HEAD}<title>{html.escape(printable(title))}</title>",
        f"<h1>{markup.escaped(title)}</h1>",
        result._repr_html_(),
        _spectrum_section(result),
        *_named_sections(result, components, color, names),
        *_vector_sections(result, components, shape),
        frame,
        _reads_section(result),
        f"<footer>Made by dask-sketchy {__version__}. Settings: {markup.escaped(_settings(result))}.</footer>",
        "</html>\n",
    ]
    with whole_file(file) as stream:
        stream.write("\n".join(page).encode())


def _checked_path(path: str | os.PathLike[str], overwrite: bool) -> Path:
    file, shown = Path(path).expanduser().resolve(), printable(path)
    if not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise OSError(f"Cannot write {shown}; choose a path in a local folder that exists and that you can write to.")
    if file.exists() and not _is_report(file):
        raise FileExistsError(f"{shown} exists and is not a report, so it is never replaced; choose another path.")
    if file.exists() and not overwrite:
        raise FileExistsError(f"{shown} exists; choose another path, or pass overwrite=True (--overwrite).")
    return file


def _is_report(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return stream.read(len(_OPENING)) == _OPENING.encode()


def _spectrum_section(result: Result) -> str:
    words = f"The size of each component, and the share of the {shared_quantity(result)} that each rank leaves over."
    return _section("Spectrum", words, partial(spectrum, result))


def _vector_sections(result: Result, components: int | None, shape: Shape) -> Iterator[str]:
    whole = shared_quantity(result)
    for side, title, line, held in (("left", "Scores", "row", result.U), ("right", "Loadings", "column", result.Vt)):
        if held is not None:
            words = f"One value for each {line} of the matrix. In brackets, the component's share of the {whole}."
            yield _section(title, words, partial(figures.vectors, result, side, components, shape=shape))


def _named_sections(result: Result, components: int | None, color: Any, names: str | None) -> Iterator[str]:
    """The pictures that need names, or that were asked for."""
    named = {
        side: any(axis.has_words for view in views for axis in view.axes)
        for side, views in views_of(result._labels).items()
    }
    likely = likely_color(result) if color is None else color
    if color is not None or (result.U is not None and result.rank > 1 and (named["left"] or likely)):
        words = "Each dot is a row of the matrix, placed by its scores on the first two components."
        yield _section("One score against another", words, partial(scores, result, color=likely))
    if names is not None or (result.Vt is not None and named["right"]):
        words = "The columns that count most in each component."
        yield _section("Largest loadings", words, partial(loadings, result, components, names=names))


def _frame_section(result: Result, source: Any, which: dict[str, Any]) -> str:
    axis, _ = figures.chosen_line(result, views_of(result._labels, which["shape"]), which["row"], which["column"])
    if result.U is None or result.Vt is None:
        return _section("Reconstruction", "None is shown, since the result has the vectors of one side only.")
    matrix = _recorded_matrix(result, axis) if source is None else matrix_of(source, result)
    if matrix is None:
        return _section("Reconstruction", "Give the source (--source) to see a frame beside its reconstruction.")
    words = f"From {matrix.name}, beside the approximation and what that leaves out."
    return _section("Reconstruction", words, partial(figures.frame, result, matrix, **which))


def _reads_section(result: Result) -> str:
    if not result.reads.map.size:
        return ""
    words = "The matrix's chunks, by how often each was read."
    if result.reads.restored:
        words += f" This run resumed from a checkpoint, so the {result.reads.restored} earlier reads are not shown."
    return _section("Reading", words, partial(figures.reads, result))


def _recorded_matrix(result: Result, axis: int) -> Matrix | None:
    """The source that the result names, if it is still there and a frame of it is cheap to read."""
    try:
        matrix = matrix_of(recorded_source(result), result)
    except (ImportError, OSError, TypeError, ValueError):
        return None
    cost = matrix.chunks[axis] * matrix.shape[1 - axis] * matrix.dtype.itemsize
    return matrix if cost <= UNASKED_BYTES else None


def _section(title: str, words: str, draw: Callable[..., Any] | None = None) -> str:
    return f"<h2>{title}</h2>\n<p>{markup.escaped(words)}</p>\n{_picture(title, draw) if draw else ''}"


def _picture(title: str, draw: Callable[..., Any]) -> str:
    """The picture as an HTML image. It is drawn in the default style, and without pyplot, so that no window opens."""
    from matplotlib import style
    from matplotlib.figure import Figure

    png = io.BytesIO()
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = draw(figure=Figure())
        figure.savefig(png, format="png", dpi=150)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{title}" width="{figure.get_figwidth() * 100:.0f}" src="data:image/png;base64,{encoded}">'


def _short(name: str) -> str:
    """The source's name without its folders. A dataset's name may have slashes too, and is kept whole."""
    end = name.rindex(":") if dataset_in(name) and ":" in name else len(name)
    name = Path(name[:end]).name + name[end:] if Path(name).is_absolute() else name
    return name if len(name) <= 60 else f"{name[:59]}…"


def _settings(result: Result) -> str:
    """The settings as text, without the view, which the summary describes."""
    given = {name: value for name, value in result.settings.items() if value is not None and name != "view"}
    return ", ".join(f"{name}={value}" for name, value in given.items()) or "none"
