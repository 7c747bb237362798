"""Formatting numbers and users' text for messages and tables."""

import math
from collections.abc import Iterable, Sequence


def printable(text: object) -> str:
    """`text` on one line, with control characters spelled out so that they cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def format_bytes(count: float) -> str:
    """Three digits and a decimal unit, such as `4.72 GB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def rounded_up(share: float) -> str:
    """Round up to two digits, so that a suggested value is still large enough when the user types it."""
    unit = 10.0 ** (math.floor(math.log10(share)) - 1)
    return f"{math.ceil(share / unit) * unit:.2g}"


def format_share(share: float) -> str:
    """A percentage, with enough digits that a small share does not read as 0%, nor a large one as 100%."""
    if 0 < share < 0.01:
        return f"{100 * share:.2g}%"
    return f"{share:.3%}" if 0.999 < share < 0.999995 else f"{share:.1%}"


def format_shape(shape: Iterable[object]) -> str:
    return " × ".join(map(str, shape))


def format_table(rows: Iterable[tuple[str, object]]) -> str:
    """Labels and values in two aligned columns."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in rows)


def format_columns(rows: Sequence[Sequence[str]]) -> str:
    """A table of numbers, with each column aligned on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
