"""Gathers a bundle's elements into batches, so that the rest of the graph moves arrays."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

_BATCH = 2**16


class Batching(beam.DoFn):
    """A DoFn that collects up to 65,536 elements, and hands them to a subclass's `convert`.

    A batch takes its earliest element's timestamp, or a step could be released without it.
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
        """Also called in mid-bundle, for a full batch."""
        elements, times = self._elements, self._times
        self.start_bundle()
        if not times:
            return
        at = Timestamp(micros=min(times))
        for tag, value in self.convert(elements, times):
            value = GlobalWindows.windowed_value(value, at)
            yield beam.pvalue.TaggedOutput(tag, value) if tag else value

    def take(self, element: Any) -> Any:
        """What to keep of an element."""
        return element

    def convert(self, elements: list[Any], times: list[int]) -> Iterator[tuple[str | None, bytes]]:
        """A batch's outputs, each after its tag. The main output's tag is None."""
        raise NotImplementedError
