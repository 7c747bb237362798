"""Small HTML views, for notebooks and the report. They take their colours from the page, light or dark."""

import html
from collections.abc import Iterable, Sequence

from dask_sketchy.text import printable

BLUE = "#3b82c4"
_FAINT = "rgba(128,128,128,.25)"
_CELL = "text-align:left;vertical-align:top;border:0;padding:2px 12px 2px 0"
_LABEL = f"{_CELL};font-weight:normal;opacity:.7;white-space:nowrap"
_VALUE = f"{_CELL};overflow-wrap:anywhere;white-space:pre-wrap"
_NUMBER = "text-align:right;border:0;padding:1px 0 1px .8em;font-variant-numeric:tabular-nums"
_MOST_LINES = 24


def escaped(text: object) -> str:
    """Escape text for HTML. Dollar signs are set apart, or a notebook would typeset what lies between two of them."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def card(title: str, rows: Iterable[tuple[str, object]], picture: str = "") -> str:
    """Labels and values, with a picture beside them where there is room. Only `picture` is HTML."""
    lines = "".join(
        f'<tr style="background:none"><th style="{_LABEL}">{escaped(label)}</th>'
        f'<td style="{_VALUE}">{escaped(value)}</td></tr>'
        for label, value in rows
    )
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:8px 24px;align-items:center;margin:4px 0;'
        f'padding:4px 12px;border-left:3px solid {BLUE}"><div style="max-width:44em"><b>{escaped(title)}</b>'
        f'<table style="border-collapse:collapse;table-layout:auto;margin:4px 0">{lines}</table></div>{picture}</div>'
    )


def table(rows: Sequence[Sequence[str]], note: str = "") -> str:
    """A table of numbers, whose first row is its headings, with a note beneath it."""

    def line(cells: Sequence[str], tag: str, style: str) -> str:
        joined = "".join(f'<{tag} style="{style}">{escaped(cell)}</{tag}>' for cell in cells)
        return f'<tr style="background:none">{joined}</tr>'

    headings = line(rows[0], "th", f"{_NUMBER};font-weight:normal;opacity:.7;border-bottom:1px solid {_FAINT}")
    body = "".join(line(cells, "td", _NUMBER) for cells in rows[1:])
    style = "border-collapse:collapse;table-layout:auto;margin:4px 0;font-size:min(1em,2.6vw)"  # it fits on a phone
    numbers = f'<table style="{style}">{headings}{body}</table>'
    return f'<div style="max-width:min(38em,100%);overflow-x:auto">{captioned(numbers, " ".join(note.split()))}</div>'


def bar(share: float, width: int = 160) -> str:
    return (
        f'<span style="display:inline-block;width:{width}px;height:10px;background:{_FAINT}">'
        f'<span style="display:block;width:{min(share, 1):.1%};height:100%;background:{BLUE}"></span></span>'
    )


def captioned(picture: str, caption: str) -> str:
    return f'<div>{picture}<div style="font-size:85%;opacity:.7">{escaped(caption)}</div></div>'


def columns(heights: Sequence[float]) -> str:
    """A small bar chart, scaled to its tallest bar."""
    step, tallest = min(16, 160 / len(heights)), max(heights) or 1
    bars = "".join(
        f'<rect x="{i * step:.1f}" y="{63 - 63 * height / tallest:.1f}" width="{0.8 * step:.1f}" height="64"/>'
        for i, height in enumerate(heights)
    )
    return f'<svg width="160" height="64" fill="{BLUE}">{bars}</svg>'


def grid(shape: tuple[int, int], blocks: tuple[int, int]) -> str:
    """Draw a matrix's grid of chunks. Sides and chunks that would be too thin to see are drawn thicker."""
    height, width = (max(24, round(96 * (length / max(shape)) ** 0.5)) for length in shape)
    down, across = min(blocks[0], _MOST_LINES, height // 4), min(blocks[1], _MOST_LINES, width // 4)
    lines = [f"M0 {height * i / down:.0f}h{width}" for i in range(down + 1)]
    lines += [f"M{width * j / across:.0f} 0v{height}" for j in range(across + 1)]
    return (
        f'<svg width="{width + 1}" height="{height + 1}" viewBox="-.5 -.5 {width + 1} {height + 1}">'
        f'<rect width="{width}" height="{height}" fill="{BLUE}" opacity=".2"/>'
        f'<path d="{"".join(lines)}" stroke="{BLUE}"/></svg>'
    )
