"""The library's Beam metrics. They are exact, and so secret."""

from collections import Counter
from typing import Any

import apache_beam as beam


def counter(name: str) -> Any:
    return beam.metrics.Metrics.counter("fastgame", name)


def count_events(tally: Counter[str]) -> None:
    counter("events").inc(tally["records"])
    counter("rejected_events").inc(tally["rejected"])
