"""Chooses the reader of each of a live job's inputs, and checks its topic before the job starts."""

import contextlib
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
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing, excuse
from fastgame_beam.transforms.inputs.kafka.stream import StreamTopic
from fastgame_beam.transforms.inputs.kafka.topic import Topic
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

_MOST_LANES = 16


@dataclass
class Sources:
    """Adds a job's inputs to a pipeline, and gathers what its commit and its supervisor need.

    `restoring` says that the job has Beam state. With `offline`, no broker is asked anything.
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
        job, rejects = self.job, rejects_folder(self.job)
        events = [
            self._read(pipeline, own.label, ToEvents(own.input, own.feeds, job.plan, rejects))
            for own in job.sources
        ]
        inputs = {"events": events | "Events" >> beam.Flatten()}
        if job.queries:
            queries = ToQueries(job.queries, job.plan, rejects)
            inputs["queries"] = self._read(pipeline, QUERIES, queries)
        return inputs

    def _read(self, pipeline: Any, label: str, conversion: Conversion) -> Any:
        input = conversion.input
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
        listing = Listing(kafka.topic, "", 0, {})
        if not self.offline:
            with contextlib.closing(Topic(kafka)) as topic:
                listing = topic.listing()
                topic.check_times()
        lanes = min(max(len(listing.extents), 1), _MOST_LANES)
        self.lanes[label] = self.before.lanes.get(label, lanes)
        signed, new = conversion.input.signed, not self.restoring
        excused = excuse(listing, new=new, signed=signed, accept_gap=self.accept_gap)
        start = Bookmark(listing.topic, listing.id)
        return StreamTopic(conversion, self.lanes[label], start, excused)

    def _check_same_reader(self, label: str, kafka: Kafka) -> None:
        began_without = label in self.before.lanes
        if self.restoring and began_without == bool(kafka.expansion_service):
            raise FastGameError(
                f"This job began {'without' if began_without else 'with'} `expansion_service` on "
                f"{kafka.topic}, and one reader cannot use the other's offsets. Put that back."
            )
