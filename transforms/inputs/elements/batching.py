"""Gathers a bundle's elements into batches, so that the rest of the graph moves arrays.

Beam's cost for each element is far above that of counting one. With a batch as one element, later
stages pay it once for thousands of records, and can use NumPy.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

_BATCH = 2**16


class Batching(beam.DoFn):
    """A DoFn that collects up to 65,536 elements, and hands them to a subclass's `convert`.

    A batch takes its earliest element's timestamp. With a later one, the watermark could pass the
    end of that element's step (a day, say), whose totals would then be published without it.
    """

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._times: list[int] = []

    def process(self, element: Any, placed: Any = beam.DoFn.WindowedValueParam) -> Any:
        # This runs for each record, so it is no generator and makes no `Timestamp`.
        self._elements.append(self.take(element))
        self._times.append(placed.timestamp_micros)
        return self.finish_bundle() if len(self._times) == _BATCH else None

    def finish_bundle(self) -> Iterator[Any]:
        """Converts and emits the elements held so far. `process` also calls it for a full batch."""
        elements, times = self._elements, self._times
        self.start_bundle()
        if not times:
            return
        at = Timestamp(micros=min(times))
        for tag, value in self.convert(elements, times):
            value = GlobalWindows.windowed_value(value, at)
            yield beam.pvalue.TaggedOutput(tag, value) if tag else value

    def take(self, element: Any) -> Any:
        """Returns what to hold of an element until its batch is converted: by default, all."""
        return element

    def convert(self, elements: list[Any], times: list[int]) -> Iterator[tuple[str | None, bytes]]:
        """Yields a batch's outputs as (tag, value). The main output's tag is None.

        `times` holds each element's Beam timestamp, in microseconds.
        """
        raise NotImplementedError
