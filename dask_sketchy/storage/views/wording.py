"""Lists of what exists, for messages."""

from collections.abc import Iterable


def listed(items: Iterable[object], count: int | None = None, *, most: int = 12) -> str:
    """Such as "a, b and c". `count` is how many there are, where `items` are only the first of them."""
    words = [str(item) for item in items]
    if (more := (count or len(words)) - min(most, len(words))) > 0:
        words[most:] = [f"{more:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
