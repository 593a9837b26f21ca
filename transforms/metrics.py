"""The library's Beam metrics. They are exact, and so secret."""

from typing import Any

import apache_beam as beam


def counter(name: str) -> Any:
    return beam.metrics.Metrics.counter("fastgame", name)
