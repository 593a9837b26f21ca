"""Sentences, wrapped for a terminal."""

import textwrap
from collections.abc import Iterable


def paragraphs(texts: Iterable[str], indent: str = "") -> str:
    """Each text starts a line. Paths and numbers are never broken."""
    wrapper = textwrap.TextWrapper(
        100, indent, indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, texts))
