"""Chooses the reader of each of a live job's inputs, and checks its topic before the job starts.

Kafka is read by this library's Python reader, or by Beam's Java connector if the input names an
`expansion_service`. Pub/Sub is read by Beam's connector. The checks come first because a stream
would otherwise retry a bad topic for ever, or publish steps that silently lack records. A *commit*
is the record of a launch in the state folder, and a *lane* is one of a topic's parallel readers.
"""

import contextlib
import logging
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import QUERIES, Job
from fastgame_beam.pipelines.live.connector_guard import ConnectorGuard
from fastgame_beam.pipelines.live.watch import rejects_folder
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.connectors.brokers import Decode, ReadMessages
from fastgame_beam.transforms.inputs.connectors.conversion import Conversion, ToEvents, ToQueries
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing, excuse
from fastgame_beam.transforms.inputs.kafka.stream import StreamTopic
from fastgame_beam.transforms.inputs.kafka.topic import Topic
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

_LOG = logging.getLogger(__name__)
_MOST_LANES = 16


@dataclass
class Sources:
    """Adds a job's inputs to a pipeline, and gathers what its commit and its supervisor need.

    Attributes:
        job: The job.
        before: Its latest commit.
        released: The number of the last published step.
        restoring: Whether the job goes on from Beam state.
        accept_gap: Whether to pass over records that a topic has lost.
        offline: Whether the graph is only being built, so that no server may be asked anything.
        lanes: Set by `read`: for each input that the Python reader streams, how many readers share
            its partitions. The commit stores it, since a restored job must have the same number.
        guards: Set by `read`: one for each topic that Beam's Java connector reads.
    """

    job: Job
    before: Commit
    released: int
    restoring: bool
    accept_gap: bool
    offline: bool
    lanes: dict[str, int] = field(default_factory=dict)
    guards: list[ConnectorGuard] = field(default_factory=list)

    def read(self, pipeline: Any) -> dict[str, Any]:
        """Returns PCollections of `events` and any `queries`, as batches packed into bytes."""
        job = self.job
        rejects = rejects_folder(job)
        events = []
        for source in job.sources:
            conversion = ToEvents(source.input, source.feeds, job.plan, rejects, source.label)
            events.append(self._read(pipeline, source.label, conversion))
        inputs = {"events": events | "Events" >> beam.Flatten()}
        if job.queries:
            queries = ToQueries(job.queries, job.plan, rejects)
            inputs["queries"] = self._read(pipeline, QUERIES, queries)
        return inputs

    def _read(self, pipeline: Any, label: str, conversion: Conversion) -> Any:
        """Adds one input's reader: the Python reader for Kafka, or else a Beam connector."""
        input = conversion.input
        if input.registry and not self.offline:
            MessageDecoder(input, conversion.fields, conversion.optional).check_current_schema()
        if kafka := input.kafka:
            self._check_same_reader(label, kafka)
            if not kafka.expansion_service:
                return pipeline | f"Stream {label}" >> self._stream(label, kafka, conversion)
            if not self.offline:
                guard = ConnectorGuard(self.job, label, kafka)
                if guard.start(self.released, fresh=not self.restoring or self.accept_gap):
                    self.guards.append(guard)
            # Consumer properties can hold a password, and only the connector needs them.
            conversion.input = replace(input, kafka=replace(kafka, config=()))
        decode = beam.ParDo(Decode(conversion)).with_output_types(bytes)
        return pipeline | f"Read {label}" >> ReadMessages(input) | f"Decode {label}" >> decode

    def _stream(self, label: str, kafka: Kafka, conversion: Conversion) -> StreamTopic:
        """Checks a topic, fixes its number of lanes, and returns the Python reader for it."""
        listing = Listing(kafka.topic, "", 0, {})
        if not self.offline:
            with contextlib.closing(Topic(kafka)) as topic:
                listing = topic.listing()
                topic.check_times()
            if not self.restoring and (risk := listing.compaction_risk()):
                _LOG.warning(risk)
        one_per_partition = min(max(len(listing.extents), 1), _MOST_LANES)
        self.lanes[label] = self.before.lanes.get(label, one_per_partition)
        # `excused` is None unless the reader may pass over what the topic has already deleted.
        excused = excuse(
            listing,
            new=not self.restoring,
            signed=conversion.input.signed,
            accept_gap=self.accept_gap,
        )
        start = Bookmark(listing.topic, listing.id)
        return StreamTopic(conversion, self.lanes[label], start, excused)

    def _check_same_reader(self, label: str, kafka: Kafka) -> None:
        """Refuses to restore a job that has switched between the Python and Java readers."""
        # Only the Python reader, used without `expansion_service`, stores lanes.
        began_without = label in self.before.lanes
        if self.restoring and began_without == bool(kafka.expansion_service):
            raise FastGameError(
                f"This job began {'without' if began_without else 'with'} `expansion_service` on "
                f"{kafka.topic}, and one reader cannot use the other's offsets. Put that back."
            )
