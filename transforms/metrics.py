"""The library's Beam metrics, in the namespace `fastgame`. They are exact, and so secret.

No noise is added to them, so whoever sees the runner's dashboard could tell that one event came.
"""

from typing import Any

import apache_beam as beam


def counter(name: str) -> Any:
    return beam.metrics.Metrics.counter("fastgame", name)


def count_events(records: int, rejected: int) -> None:
    """Counts records that were read, and those of them that no release could use."""
    counter("events").inc(records)
    counter("rejected_events").inc(rejected)
