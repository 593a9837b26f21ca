"""Sentences, tables, keys and numbers as a person should see them."""

import math
import textwrap
from collections.abc import Iterable


def paragraphs(texts: Iterable[str], indent: str = "") -> str:
    """Each text starts a line. Paths and numbers are never broken."""
    wrapper = textwrap.TextWrapper(
        100, indent, indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, texts))


def visible(text: str) -> str:
    """Spells out each character that would steer a terminal, reorder a line or not show at all."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def rounded(value: float, stddev: float) -> str:
    """A number with the decimals that give its deviation two digits, and no trailing zeros."""
    decimals = max(1 - math.floor(math.log10(stddev)), 0) if stddev > 0 else 6
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def table(header: list[str], rows: list[list[object]]) -> str:
    """Columns of text, with numbers rounded for the eye and set to the right."""
    texts = [
        header,
        *([number(v) if isinstance(v, int | float) else str(v) for v in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    right = [any(isinstance(row[i], int | float) for row in rows) for i in range(len(header))]
    return "\n".join(
        "  ".join(
            text.rjust(width) if numeric else text.ljust(width)
            for text, width, numeric in zip(line, widths, right, strict=True)
        ).rstrip()
        for line in texts
    )


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
