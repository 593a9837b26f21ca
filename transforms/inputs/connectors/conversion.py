"""Turns a stream's decoded messages into events or queries, serialised ("packed") as bytes.

An event is what the job's statistics need of one record, and an ad hoc query is a question sent to
the running job. A record that cannot be used is rejected, counted in a metric and listed in the
job's secret state folder. It must not stop the job: a stop is visible to all who watch the output,
and would reveal that the record exists.
"""

import secrets
from collections.abc import Sequence

from fastgame_beam.core.steps import now_micros
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.events.ad_hoc_queries import (
    OPTIONAL_FIELDS,
    REQUIRED_FIELDS,
    queries_in,
)
from fastgame_beam.transforms.inputs.events.extraction import Extraction, as_lines, fields_of
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.formats.messages.debezium_snapshots import Load
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.metrics import count_events, counter
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan


class Conversion:
    """The base class of the two conversions. It writes the rejects of each batch to a new file.

    Args:
        input: the settings of the source.
        plan: the job's public parameters.
        rejects: the secret folder for those files.

    Attributes:
        fields: the fields that the decoder must read from each message.
        optional: further fields, which a message may lack.
    """

    fields: tuple[str, ...]
    optional: tuple[str, ...] = ()

    def __init__(self, input: Input, plan: Plan, rejects: str) -> None:
        self.input = input
        self._plan = plan
        self._rejects = rejects

    def convert(self, batch: Batch) -> list[bytes]:
        packed, rejects = self._convert(batch)
        if rejects:
            name = f"{self._rejects}/live-{now_micros()}-{secrets.token_hex(4)}.jsonl"
            storage.create_once(name, as_lines(rejects), secret=True)
        return packed

    def _convert(self, batch: Batch) -> tuple[list[bytes], list[dict[str, str]]]:
        """The packed results, and the rejects."""
        raise NotImplementedError


class ToEvents(Conversion):
    """Gives one packed `Events` for each batch.

    Each of `feeds` says which fields go into one published statistic. `source` is the input's name
    in saved state, which keeps its record ids apart from those of other inputs.
    """

    def __init__(
        self, input: Input, feeds: Sequence[Feed], plan: Plan, rejects: str, source: str = ""
    ) -> None:
        super().__init__(input, plan, rejects)
        self.fields = fields_of(plan, feeds)
        self._feeds = feeds
        self._source = source
        self._load = Load()

    def _convert(self, batch: Batch) -> tuple[list[bytes], list[dict[str, str]]]:
        if self.input.envelope:  # a worker knows only what it has read itself
            self._load = self._load.joined(Load.of(batch))
            self._load.check(self.input)
        extraction = Extraction(self._plan, self._feeds, batch, self._source)
        count_events(extraction.tally.records, extraction.tally.rejected)
        return [extraction.events.pack()], extraction.rejects()


class ToQueries(Conversion):
    """Gives a packed `AdHocQuery` for each message that holds one."""

    fields = REQUIRED_FIELDS
    optional = OPTIONAL_FIELDS

    def _convert(self, batch: Batch) -> tuple[list[bytes], list[dict[str, str]]]:
        results = list(queries_in(self._plan, batch))
        rejects = [result for result in results if not isinstance(result, AdHocQuery)]
        counter("rejected_queries").inc(len(rejects))
        return [result.pack() for result in results if isinstance(result, AdHocQuery)], rejects
