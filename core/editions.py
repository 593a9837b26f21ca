"""Editions: version numbers for the privacy rules that a job keeps for as long as it runs.

Some corrections cannot be applied to a job that has begun. Suppose that a new version of the
library took two spellings of an id for one person. That person's recorded spending would be lost
under the new spelling, and they could add more than the noise hides. So a job records its edition
in its manifest (its published settings), and every later version runs it under that edition.
"""

from collections.abc import Mapping
from typing import Any

FIRST_EDITION = 1  # of every job whose manifest names none
EDITION = 2  # of a job that begins now


def edition_of(manifest: Mapping[str, Any]) -> int:
    """The edition of the job that wrote a manifest."""
    return int(manifest.get("edition", FIRST_EDITION))
