"""Editions of the rules that a job must keep for as long as it runs.

Some corrections cannot be applied to a job that has begun. If two spellings of an id became one
unit, say, that unit would find a fresh account and could spend the budget again. So a job records
its edition in its manifest, and every later release runs it under the rules of that edition.
"""

from collections.abc import Mapping
from typing import Any

FIRST_EDITION = 1  # of every job whose manifest names none
EDITION = 2  # of a job that begins now


def edition_of(manifest: Mapping[str, Any]) -> int:
    """The edition of the job that wrote a manifest."""
    return int(manifest.get("edition", FIRST_EDITION))
