"""Counts, lists and whole tables, as people read them."""

from collections.abc import Callable, Sequence


def counted(count: int, noun: str) -> str:
    """As in '1 node' and '3 nodes'."""
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str], most: int) -> str:
    """As in 'a, b and 7 more'."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def printable(text: str) -> str:
    """A user's text, made unable to steer a terminal."""
    return text if text.isprintable() else "".join(char if char.isprintable() else "?" for char in text)


def aligned(rows: Sequence[Sequence[str]], justify: Callable[[str, int], str] = str.ljust, gap: int = 2) -> list[str]:
    """Rows as lines. The first column stands to the left, and the others as `justify` puts them."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ((" " * gap).join([row[0].ljust(first), *map(justify, row[1:], widths)]) for row in rows)
    return [printable(line).rstrip() for line in lines]
