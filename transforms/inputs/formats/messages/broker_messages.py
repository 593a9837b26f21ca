"""Decodes Kafka and Pub/Sub messages into batches of events.

Whatever a message holds, it becomes a row, or a `Fault` that says why it is left out. No message
raises, or changes how another is read. Otherwise one person's message could stop the job or alter
other people's counts, which no noise would hide.

The `framing` setting says how a message names its schema: by a *prefix* of a few bytes, such as
Confluent's schema id, or not at all.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_bounds import layout, whole_records
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.messages.avro_payloads import AvroPayloads
from fastgame_beam.transforms.inputs.formats.messages.encryption import UnusableSchemaError
from fastgame_beam.transforms.inputs.formats.messages.framing import (
    group_by_prefix,
    prefix_of_message,
    with_header_prefix,
)
from fastgame_beam.transforms.inputs.formats.messages.json_payloads import JsonPayloads
from fastgame_beam.transforms.inputs.formats.messages.registry import check_registry
from fastgame_beam.transforms.inputs.formats.messages.writer_schemas import WriterSchemas
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.broker_spec import FRAMINGS
from fastgame_beam.transforms.inputs.values.columns import (
    FIRST_TIME,
    LAST_TIME,
    Column,
    Fault,
    Table,
    concatenate,
    from_epoch,
    take,
)
from fastgame_beam.transforms.inputs.values.spec import Input


class _Decoded(NamedTuple):
    """Some of a batch's messages: their indices in it, and their values by path."""

    indices: Ints
    columns: dict[str, Column]


class MessageDecoder:
    """Reads some fields from the messages of one input.

    Args:
        input: Says how messages are framed, and where their schemas are.
        fields: The dotted paths to read, besides the input's time and sign.
        optional: Further paths, which a schema may lack.
    """

    def __init__(self, input: Input, fields: Sequence[str], optional: Sequence[str] = ()) -> None:
        check_framing(input)
        if input.kafka:  # Consumer properties can hold a password, and this object is pickled.
            input = replace(input, kafka=replace(input.kafka, config=()))
        self._selection = Selection(input, tuple(fields), tuple(optional))
        self._framing = str(input.framing)
        self._source = _source_name(input)
        self._json = JsonPayloads(self._selection.paths)
        self._schemas = None
        if self._framing != "json":
            self._schemas = WriterSchemas(self._selection, self._source)
        # By prefix, the Avro schema in the form that checks record lengths, or None if it has none.
        self._layouts: dict[bytes, Ints | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the settings, and not the schemas that have been fetched."""
        selection = self._selection
        return type(self), (selection.input, selection.fields, selection.optional)

    def check_current_schema(self) -> None:
        """Refuses a topic whose latest schema in the registry encrypts what the job reads."""
        if self._schemas is not None:
            self._schemas.check_current_schema()

    def decode(
        self,
        payloads: Sequence[bytes | None] | pa.Array,
        broker_times: Sequence[int] | Ints,
        schema_ids: Sequence[bytes | None] | None = None,
        position: Callable[[int], str] | None = None,
    ) -> Batch:
        """The events in some messages.

        Args:
            payloads: Each message's bytes, or None for a tombstone.
            broker_times: Each message's time in microseconds, for an input that has no `time`.
            schema_ids: For each message, the Confluent prefix that came in its header, if any.
            position: Names a message by its index, for the list of rejects.

        Raises:
            RegistryError: While the schema registry does not answer.
        """
        label = position or (lambda index: _position(broker_times[index]))
        if schema_ids:
            given = payloads.to_pylist() if isinstance(payloads, pa.Array) else payloads
            payloads = list(map(with_header_prefix, schema_ids, given))
        if not isinstance(payloads, pa.Array):
            payloads = pa.array(payloads, pa.large_binary())
        events = self._selection.events(self._records(payloads, label))

        input = self._selection.event_input
        times = None
        # With no time field, use the broker's times. `places` has each event's message index.
        if input.time is None:
            stamps = np.asarray(broker_times, np.int64)[events.places]
            valid = (stamps >= FIRST_TIME) & (stamps <= LAST_TIME)
            times = np.where(valid, stamps, 0), valid
        return Batch(events, input, self._source, times=times)

    def _records(self, payloads: pa.Array, label: Callable[[int], str]) -> Table:
        """Decodes sound Avro records together, and all other messages one by one."""
        parts = []
        if self._schemas is not None:
            # A schema id that the registry did not know may have been registered since.
            self._schemas.forget_unknown()
            parts = list(self._decode_by_columns(self._schemas, payloads))
        undecoded = np.ones(len(payloads), bool)
        for part in parts:
            undecoded[part.indices] = False
        rest = self._decode_one_by_one(payloads, np.flatnonzero(undecoded), label)
        if len(rest.places) or not parts:
            parts.append(_Decoded(rest.places, rest.columns))
        whole = _in_order(parts)
        return Table(whole.columns, whole.indices, label, rest.faults)

    def _decode_by_columns(self, schemas: WriterSchemas, payloads: pa.Array) -> Iterator[_Decoded]:
        """For each Avro schema, the messages that hold exactly one record of it.

        Their records are joined and decoded at once. Each one's length is checked first, or a
        damaged message would shift those after it.
        """
        # View Arrow's buffers without a copy: message `i` is `data[bounds[i]:bounds[i + 1]]`. The
        # offsets take 8 bytes each, and a sliced array starts `payloads.offset` entries in.
        _, offsets, values = payloads.buffers()
        bounds = np.frombuffer(offsets, np.int64, len(payloads) + 1, 8 * payloads.offset)
        data = np.frombuffer(memoryview(values or b"").toreadonly(), np.uint8)
        starts = bounds[:-1]
        ends = bounds[1:]
        sizes = ends - starts
        for prefix, indices in group_by_prefix(self._framing, data, starts, sizes):
            reader = schemas.reader(prefix)
            if not isinstance(reader, AvroPayloads):
                continue
            if prefix not in self._layouts:
                self._layouts[prefix] = layout(reader.schema)
            if (record_layout := self._layouts[prefix]) is None:
                continue
            indices = indices[sizes[indices] - len(prefix) <= reader.schema.record_limit]
            # `sound` marks the messages that hold exactly one record, and `joined` has their bytes.
            one_each = np.ones_like(indices)
            sound, joined = whole_records(
                record_layout, data, starts[indices] + len(prefix), ends[indices], one_each
            )
            if not sound.any():
                continue
            if columns := reader.decoder.columns([joined.tobytes()], int(sound.sum())):
                yield _Decoded(indices[sound], columns)

    def _decode_one_by_one(
        self, payloads: pa.Array, indices: Ints, label: Callable[[int], str]
    ) -> Table:
        """Decodes the messages at `indices` singly, with a `Fault` for each that fails."""
        rows = []
        places = []
        faults = []
        for index, message in zip(
            indices.tolist(), payloads.take(indices).to_pylist(), strict=True
        ):
            try:
                row = self._row(message) if message else None
            except FastGameError as error:
                doubtful = isinstance(error, UnusableSchemaError)
                faults.append(Fault(label(index), str(error), doubtful))
                continue
            if row is not None:
                rows.append(row)
                places.append(index)
            elif not self._selection.input.envelope:
                # Debezium sends a tombstone after each deletion, which has been counted already.
                faults.append(Fault(label(index), "is empty"))
        return Table.from_rows(self._selection.paths, rows, places, label, faults)

    def _row(self, message: bytes) -> list[Any] | None:
        if len(message) > MAX_RECORD_BYTES:
            raise FastGameError(f"is over the limit of {MAX_RECORD_BYTES >> 20} MiB")
        if self._schemas is None:
            # A zero byte and a 4-byte id before the `{` are Confluent's prefix.
            if message.startswith(b"\0") and message[5:6] == b"{":
                raise FastGameError("starts with a schema id: use `framing: confluent`")
            return self._json.row(message)
        prefix = prefix_of_message(self._framing, message)
        if prefix is None:
            raise FastGameError(f"does not start as `framing: {self._framing}` requires")
        reader = self._schemas.reader(prefix)
        if isinstance(reader, FastGameError):
            raise reader.with_traceback(None)
        return reader.row(message[len(prefix) :])


def check_framing(input: Input) -> None:
    """Refuses an input that does not say enough to decode its messages."""
    ids = [schema_id for schema_id, _ in input.schemas]
    if input.framing not in FRAMINGS:
        raise FastGameError(
            f"`framing` is missing. Choose from {', '.join(FRAMINGS)}: "
            "a wrong guess could decode messages into wrong values without an error."
        )
    if input.framing == "plain" and len(ids) != 1:
        raise FastGameError("Plain messages name no schema. Give exactly one: `schemas: FILE`.")
    if input.framing == "single-object" and not ids:
        raise FastGameError("Single-object messages need their schemas: `schemas: [FILE, FILE]`.")
    if input.framing == "confluent" and not input.registry and (not ids or None in ids):
        raise FastGameError("Confluent messages need `registry: URL` or `schemas: {ID: FILE}`.")
    if input.registry:
        check_registry(input.registry)


def _in_order(parts: list[_Decoded]) -> _Decoded:
    """Merges parts into the order in which their messages came."""
    if len(parts) == 1:
        return parts[0]
    indices = np.concatenate([part.indices for part in parts])
    order = np.argsort(indices)
    columns = {
        path: take(concatenate([part.columns[path] for part in parts]), order)
        for path in parts[0].columns
    }
    return _Decoded(indices[order], columns)


def _source_name(input: Input) -> str:
    if input.kafka:
        return input.kafka.topic
    if input.pubsub:
        return input.pubsub.subscription or input.pubsub.topic or "messages"
    return "messages"


def _position(broker_time: int) -> str:
    moment = from_epoch(int(broker_time), 1000, UTC)
    return f"message at {moment.isoformat() if moment else broker_time}"
