"""A result in a few lines, for terminals and notebooks."""

from typing import TYPE_CHECKING

from dask_sketchy import markup
from dask_sketchy.text import format_bytes, format_shape, format_table

if TYPE_CHECKING:
    from dask_sketchy.results.result import Result


def rows(result: "Result") -> list[tuple[str, str]]:
    shown = "  ".join(f"{value:.6g}" for value in result.s[:10]) + ("  …" if result.rank > 10 else "")
    steps = {"centred": result.mean, "scaled": result.scale, "weighted": result.weights}
    prepared = "".join(f", {step}" for step, values in steps.items() if values is not None)
    one_side = ", right vectors only" if result.U is None else ", left vectors only" if result.Vt is None else ""
    return [
        ("matrix", f"{result._labels.name}, {format_shape(result.shape)}{prepared}"),
        ("method", f"{result.method}, rank {result.rank}{one_side}, seed {result.seed}"),
        ("singular values", shown),
        ("error", f"{result.error:.4g} of the energy ({'exact' if result.error_is_exact else 'estimated'})"),
        ("read", f"{result.reads}, {format_bytes(result.reads.bytes)}"),
    ]


def as_text(result: "Result") -> str:
    return format_table(rows(result))


def as_html(result: "Result") -> str:
    shares = result.explained_variance_ratio[:40]
    caption = f"energy by component; first {shares[0]:.1%}"
    return markup.card("Truncated SVD", rows(result), markup.captioned(markup.columns(shares.tolist()), caption))
