"""A Kafka topic as an unbounded Beam source, in Python.

Each parallel reader is one element of a splittable DoFn, and its restriction is a packed `Lane`:
its partitions and their next offsets. So the runner checkpoints the offsets together with the
counters, and after a failure no record is lost or counted twice. A reader works in *turns*: it
reads a bounded number of offsets, claims the lane that results, and defers the rest.

A `Listing` has the offsets that the broker held at one instant, and a `Bookmark` the next offsets
to read. A *gap* is records that the topic lost before they were read, which stops the job.
"""

import logging
import secrets
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder, TimestampCoder
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.core import WatermarkEstimatorProvider
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.utils.timestamp import Duration, Timestamp

from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.inputs.connectors.conversion import Conversion
from fastgame_beam.transforms.inputs.kafka.batches import TopicReader
from fastgame_beam.transforms.inputs.kafka.connection import BrokerError
from fastgame_beam.transforms.inputs.kafka.lanes import Lane
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing

FETCHED = Format(b"ftch")  # a lane's `start`, and packed events or a query
_LOG = logging.getLogger(__name__)
_TURN_OFFSETS = 2**18  # a checkpoint waits for the turn under way
_IDLE = Duration(0.2)
_DONE = b""  # the restriction that is left once a checkpoint has taken the lane


class _Tracker(RestrictionTracker):
    """A restriction is a packed `Lane`, and claiming moves it on. It splits only to checkpoint."""

    def __init__(self, lane: bytes) -> None:
        self._lane = lane

    def current_restriction(self) -> bytes:
        return self._lane

    def try_claim(self, lane: bytes) -> bool:
        if self._lane == _DONE:
            return False
        self._lane = lane
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[bytes, bytes] | None:
        if fraction_of_remainder or self._lane == _DONE:
            return None
        rest = self._lane
        self._lane = _DONE
        return _DONE, rest

    def current_progress(self) -> Any:
        return RestrictionProgress(completed=0, remaining=1)

    def check_done(self) -> bool:
        if self._lane != _DONE:
            raise ValueError("A lane never ends: its remainder must be deferred.")
        return True

    def is_bounded(self) -> bool:
        return False


class _Lanes(beam.RestrictionProvider):
    """Each element is a packed `Lane`, and is its own first restriction."""

    def initial_restriction(self, element: bytes) -> bytes:
        return element

    def create_tracker(self, restriction: bytes) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: bytes, restriction: bytes) -> int:
        return 1

    def restriction_coder(self) -> Any:
        return BytesCoder()


class _Watermarks(WatermarkEstimatorProvider):
    """A watermark for each lane, which `_Fetch` sets."""

    def initial_estimator_state(self, element: bytes, restriction: bytes) -> Any:
        return Timestamp(0)

    def create_watermark_estimator(self, estimator_state: Any) -> Any:
        return ManualWatermarkEstimator(estimator_state)

    def estimator_state_coder(self) -> Any:
        return TimestampCoder()


_TRACKER = beam.DoFn.RestrictionParam(_Lanes())
_WATERMARK = beam.DoFn.WatermarkEstimatorParam(_Watermarks())
_FIRST_START = beam.DoFn.StateParam(ReadModifyWriteStateSpec("start", BytesCoder()))


class _Fetch(beam.DoFn):
    """Takes one turn of a lane, and yields pairs of the lane's number and a `FETCHED` message.

    It reads first, and then claims the advanced lane. If a checkpoint took the lane meanwhile, the
    claim fails and the records are dropped, to be read again from the checkpointed offsets.
    """

    def __init__(self, conversion: Conversion, excused: Listing | None) -> None:
        self._conversion = conversion
        self._excused = excused
        self._reader: Any = None

    def teardown(self) -> None:
        if self._reader is not None:
            self._reader.close()

    @beam.DoFn.unbounded_per_element()
    def process(
        self, _: bytes, tracker: Any = _TRACKER, watermark: Any = _WATERMARK
    ) -> Iterator[Any]:
        if (packed := tracker.current_restriction()) == _DONE:
            return
        lane = Lane.unpack(packed)
        held = watermark.current_watermark()
        try:
            lane, fetched, behind = self._turn(lane)
        except BrokerError as error:
            _LOG.warning("%s. Trying again.", error)
            fetched = []
            behind = False
        if not tracker.try_claim(lane.pack()):
            return
        for each in fetched:
            # Stamped with the watermark, it is never late. Its events carry their own times.
            message = str(lane.number), FETCHED.pack(lane.start.encode(), each)
            yield beam.window.TimestampedValue(message, held)
        reached = Timestamp(micros=lane.watermark // 1000 * 1000)  # Runners keep milliseconds.
        watermark.set_watermark(max(held, reached))
        tracker.defer_remainder(None if behind else _IDLE)

    def _turn(self, lane: Lane) -> tuple[Lane, list[bytes], bool]:
        """Reads some of what is new. Returns the lane, what was read, and whether more waits."""
        if self._reader is None:
            conversion = self._conversion
            self._reader = TopicReader(
                conversion.input, conversion.fields, conversion.optional, stream=True
            )
        # `share` is the current listing of only this lane's partitions.
        share = lane.share(self._reader.topic.listing())
        lane = lane.past_gaps(share, self._excused)
        ranges = lane.bookmark.unread(share, self._excused)
        behind = False
        fetched: list[bytes] = []
        for whole in ranges:
            # The partitions divide the turn's offsets equally, so that none is starved.
            part = replace(whole, end=min(whole.end, whole.start + _TURN_OFFSETS // len(ranges)))
            for batch in self._reader.read(part):
                fetched += self._conversion.convert(batch)
            lane = lane.after(part, self._reader.latest)
            behind |= part != whole
        return lane.caught_up(share), fetched, behind


class _FirstStartOnly(beam.DoFn):
    """Passes on only what the lanes of the job's first start have read.

    An impulse can fire again after a restore, and its new lanes would read the topic a second time.
    """

    def process(self, element: tuple[str, bytes], first: Any = _FIRST_START) -> Iterator[bytes]:
        start, data = (part.tobytes() for part in FETCHED.view(element[1]))
        first_start = first.read()
        if not first_start:
            first_start = start
            first.write(start)
        if start == first_start:
            yield data


def _new_lanes(_: bytes, lane_count: int, bookmark: Bookmark) -> list[bytes]:
    """The packed lanes for one firing of the impulse, which share a random `start` id."""
    start = secrets.token_hex(8)
    return [Lane(start, number, lane_count, bookmark).pack() for number in range(lane_count)]


class StreamTopic(beam.PTransform):
    """An unbounded PCollection of packed events or queries, in the global window.

    Args:
        conversion: Names the topic, and packs each batch of its records.
        lane_count: How many readers share the partitions. It cannot change once a job has state.
        start: Where a job with no state begins.
        excused: A listing of the topic. What was lost by then is passed over, and is no gap.
    """

    def __init__(
        self, conversion: Conversion, lane_count: int, start: Bookmark, excused: Listing | None
    ) -> None:
        self._fetch = _Fetch(conversion, excused)
        self._lane_count = lane_count
        self._start = start

    def expand(self, begin: Any) -> Any:
        new_lanes = beam.FlatMap(_new_lanes, self._lane_count, self._start)
        fetched = (
            begin
            | "Start" >> beam.Impulse()
            | "Lanes" >> new_lanes.with_output_types(bytes)
            | "Fetch" >> beam.ParDo(self._fetch).with_output_types(tuple[str, bytes])
        )
        fetched.is_bounded = False
        return fetched | "Once" >> beam.ParDo(_FirstStartOnly()).with_output_types(bytes)
