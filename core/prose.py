"""Formats sentences, tables, keys and numbers for messages and reports that a person reads."""

import math
import textwrap
from collections.abc import Iterable


def paragraphs(texts: Iterable[str], indent: str = "") -> str:
    """Wraps each text to 100 columns, from a new line. Paths and numbers are never broken."""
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
    """Formats a noisy value, with only the decimals that show two digits of its `stddev`."""
    decimals = max(1 - math.floor(math.log10(stddev)), 0) if stddev > 0 else 6
    # Adding 0.0 turns -0.0 into 0.0.
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def counted(number: int, noun: str) -> str:
    """Formats a number with its noun, as in `1 step` or `1,000 steps`."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def table(header: list[str], rows: list[list[object]]) -> str:
    """Lays out columns of text, with numbers rounded for the eye and set to the right."""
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
    """Formats a number as a whole one from 100 up, and to three digits below that."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
