"""Reads JSON files: a record on each line, records end to end, or a list of them.

A batch in which each line is one simple object goes to Arrow, for speed (`plain_json`). Any other
is decoded a record at a time (`json_values`). Both must give the same values, or one person's odd
record could change how the rest of its batch is counted.

A record that cannot be used becomes a `Fault`, and reading goes on. A record's *place* is its line
and its number on that line, packed into one integer for messages.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from fastgame_beam.transforms.inputs.formats.json.json_fields import record_of, survey
from fastgame_beam.transforms.inputs.formats.json.json_records import value_at
from fastgame_beam.transforms.inputs.formats.json.json_stream import LINE_BITS, position
from fastgame_beam.transforms.inputs.formats.json.json_values import json_values
from fastgame_beam.transforms.inputs.formats.json.plain_json import plain_columns
from fastgame_beam.transforms.inputs.formats.limits import BATCH_BYTES, BATCH_ROWS
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.formats.stand_ins import folder_keys
from fastgame_beam.transforms.inputs.formats.text.encodings import (
    NOT_TEXT,
    ask_for_encoding,
    undecodable,
)
from fastgame_beam.transforms.inputs.formats.text.text_files import Lines, open_lines
from fastgame_beam.transforms.inputs.values.columns import Fault, Table


@dataclass(frozen=True)
class JsonSplit(Split):
    """A whole file. `doubt` says why it seems not to fit the job, and is reported with its rows."""

    doubt: str | None = None


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    """One split, or none for a file with no records."""
    has_records, doubt = survey(file, selection)
    return [JsonSplit(file.path, selection, doubt)] if has_records else []


def read(part: JsonSplit) -> Iterator[Table]:
    """The selected fields of a file, a batch at a time. One that a record lacks is null."""
    doubts = [Fault("as a whole", part.doubt, doubtful=True, kept=True)] if part.doubt else []
    with open_lines(part.path, part.selection.input) as lines:
        reader = _BatchReader(lines, part)
        while (table := reader.next_batch()) is not None:
            table.faults = doubts + table.faults
            doubts = []
            yield table


class _BatchReader:
    """Makes tables of the records of one file."""

    def __init__(self, lines: Lines, part: JsonSplit) -> None:
        self._lines = lines
        self._input = part.selection.input
        in_folders = folder_keys(part.path)
        # For each field, the value of a record that lacks it.
        self._defaults = {path: in_folders.get(path) for path in part.selection.paths}
        self._values = json_values(lines, self._input, self._plain_batch)
        self._may_try_arrow = False  # which is true only at the start of a batch
        self._garbled_values = 0

    def next_batch(self) -> Table | None:
        """The next batch, or None at the end.

        `self._values` yields either a whole `Table`, if Arrow could read the next lines, or single
        records, which are gathered here up to the limits on rows and bytes.
        """
        # Arrow is not used with a `delimiter`, under which its text columns would be treated as CSV
        # cells. Nor is it used for change envelopes (Debezium), whose timestamps it would miss.
        self._may_try_arrow = not (self._input.delimiter or self._input.envelope)
        wanted = list(self._defaults.items())
        rows = []
        places = []
        faults = []
        size_limit = self._lines.size + BATCH_BYTES
        place = None
        for place, record in islice(self._values, BATCH_ROWS):
            self._may_try_arrow = False
            if type(record) is Table:
                return record
            # Unwrap a record in a JSON string, or in Kafka Connect's `schema` and `payload`.
            if type(record) is not dict or "payload" in record:
                record = record_of(record)
            if isinstance(record, dict):
                rows.append(tuple([value_at(record, path, default) for path, default in wanted]))
                places.append(place)
            elif record is not None:
                faults.append(Fault(position(place), record.reason, record.doubtful))
            elif not self._input.envelope:  # which has a null after each deletion
                faults.append(Fault(position(place), "is null"))
            if self._lines.size > size_limit:
                break
        if place is None:
            return None
        table = Table.from_rows(list(self._defaults), rows, places, position, faults)
        # `share` is the fraction of the file that has been read so far.
        table.share = self._lines.share
        self._mark_undecodable(table)
        return table

    def _plain_batch(self) -> Table | None:
        """The next batch as Arrow reads it, or None if it must be decoded record by record."""
        if not self._may_try_arrow:
            return None
        self._may_try_arrow = False
        plain = self._lines.plain_lines()
        columns = plain_columns(plain, self._defaults) if plain else None
        if not plain or not columns:
            return None
        places = self._lines.skip(plain) << LINE_BITS
        return Table(columns, places, position, share=self._lines.share)

    def _mark_undecodable(self, table: Table) -> None:
        """Puts `NOT_TEXT` for each text with a bad byte, or with an escape such as `\\udc80`."""
        for column in table.columns.values():
            if not undecodable("".join([value for value in column if type(value) is str])):
                continue
            for row, value in enumerate(column):
                if undecodable(value):
                    column[row] = NOT_TEXT
                    self._count_garbled(table, row, value)

    def _count_garbled(self, table: Table, row: int, value: Any) -> None:
        """Counts a value with bad bytes, and at the second reports that `encoding` may be wrong.

        JSON is UTF-8 by definition, so a single bad value is taken for damage.
        """
        if self._input.encoding is not None or not self._lines.text.had_bad_bytes:
            return
        self._garbled_values += 1
        if self._garbled_values == 2:
            place = position(int(table.places[row]))
            table.faults.append(Fault(place, ask_for_encoding(value), doubtful=True, kept=True))
