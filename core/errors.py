"""The one exception that the library raises on purpose."""

import difflib
from collections.abc import Iterable


class FastGameError(ValueError):
    """A refused argument, job, input or state. The message names the cause and the fix."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists them."""
    names = list(known)
    folded = {name.lower(): name for name in names}
    if nearest := difflib.get_close_matches(word.lower(), folded, n=1):
        return f"Did you mean `{folded[nearest[0]]}`?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
