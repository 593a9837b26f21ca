"""Decodes Kafka and Pub/Sub messages into batches."""

import io
import json
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np
import pyarrow as pa
from fastavro.schema import SchemaParseException, fingerprint, to_parsing_canonical_form

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_bounds import (
    Bytes,
    layout,
    starting_with,
    whole_records,
)
from fastgame_beam.transforms.inputs.formats.avro.avro_records import AvroDecoder, missing_fields
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.avro.avro_versions import inherit
from fastgame_beam.transforms.inputs.formats.json.json_records import parse_record, value_at
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.messages.registry import check_registry, fetch_schema
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.broker_spec import FRAMINGS
from fastgame_beam.transforms.inputs.values.columns import (
    FIRST_TIME,
    LAST_TIME,
    Column,
    Table,
    concatenate,
    from_epoch,
    take,
)
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import column_times

# How each framing's messages start, and the length of the whole prefix. Confluent's second
# form names a schema by its GUID.
_PREFIXES = {
    "plain": {b"": 0},
    "single-object": {b"\xc3\x01": 10},
    "confluent": {b"\x00": 5, b"\x01": 17},
}
_UNFRAMED = b"\xff"


class MessageDecoder:
    """Reads the messages of one input. A bad message is a fault of its batch, and never raises.

    `decode` raises `RegistryError` while the schema registry does not answer.
    """

    def __init__(self, input: Input, fields: Sequence[str], optional: Sequence[str] = ()) -> None:
        check_framing(input)
        if input.kafka:  # Consumer properties can hold a password, and this object is pickled.
            input = replace(input, kafka=replace(input.kafka, config=()))
        self._selection = Selection(input, tuple(fields), tuple(optional))
        self._decoders: dict[bytes, AvroDecoder | str] = {}
        self._layouts: dict[bytes, Ints | None] = {}
        self._versions = [] if input.framing == "json" else _local_schemas(input)
        for prefix, schema in self._versions:
            if prefix is not None:
                self._decoders[prefix] = self._decoder(schema)
        known = list(self._decoders.values())
        if known and all(isinstance(one, str) for one in known) and not input.registry:
            raise FastGameError(f"The schema of {self._source} {known[-1]}")

    def __reduce__(self) -> tuple[Any, ...]:
        selection = self._selection
        return type(self), (selection.input, selection.fields, selection.optional)

    @property
    def _source(self) -> str:
        kafka, pubsub = self._selection.input.kafka, self._selection.input.pubsub
        name = kafka.topic if kafka else pubsub and (pubsub.subscription or pubsub.topic)
        return name or "messages"

    def decode(
        self,
        payloads: Sequence[bytes | None] | pa.Array,
        broker_times: Sequence[int] | Ints,
        schema_ids: Sequence[bytes | None] | None = None,
        position: Callable[[int], str] | None = None,
    ) -> Batch:
        """The events in some messages. `broker_times`, in microseconds, serve without `time`.

        `schema_ids` holds those that came in headers, and `position` names a message by its index.
        """
        label = position or (lambda index: _position(broker_times[index]))
        if schema_ids:
            given = payloads.to_pylist() if isinstance(payloads, pa.Array) else payloads
            payloads = list(map(_framed, schema_ids, given))
        if not isinstance(payloads, pa.Array):
            payloads = pa.array(payloads, pa.large_binary())
        events = self._selection.events(self._table(payloads, label))

        input = self._selection.event_input
        if input.time is None:
            times = np.asarray(broker_times, np.int64)[events.places]
            valid = (times >= FIRST_TIME) & (times <= LAST_TIME)
            times = np.where(valid, times, 0)
        else:
            times, valid, doubt = column_times(events.columns[input.time], input)
            if doubt:
                reasons = doubt.reasons(input.time, events.columns[input.time])
                positions = map(label, events.places[doubt.rows])
                events.faults += zip(positions, reasons, strict=True)
                kept = np.delete(np.arange(len(times)), doubt.rows)
                columns = {name: take(column, kept) for name, column in events.columns.items()}
                events = replace(events, columns=columns, places=events.places[kept])
                times, valid = times[kept], valid[kept]
        return Batch(events, input, self._source, times=(times, valid), lenient=True)

    def _table(self, payloads: pa.Array, label: Callable[[int], str]) -> Table:
        """Ordinary Avro records are decoded together, and all other messages one by one."""
        input, paths = self._selection.input, self._selection.paths
        unknown: dict[bytes, str] = {}
        parts = [] if input.framing == "json" else list(self._by_columns(payloads, unknown))
        left = np.ones(len(payloads), bool)
        for indices, _ in parts:
            left[indices] = False
        rows, places, faults = [], [], []
        alone = np.flatnonzero(left)
        for index, payload in zip(alone.tolist(), payloads.take(alone).to_pylist(), strict=True):
            try:
                row = self._row(payload, paths, unknown) if payload else None
            except FastGameError as error:
                faults.append((label(index), str(error)))
                continue
            if row is not None:
                rows.append(row)
                places.append(index)
            elif not input.envelope:  # A tombstone follows a deletion that was already counted.
                faults.append((label(index), "is empty"))
        if rows or not parts:
            rest = Table.from_rows(paths, rows, places, label)
            parts.append((rest.places, rest.columns))
        if len(parts) == 1:
            return Table(parts[0][1], parts[0][0], label, faults)
        order = np.argsort(indices := np.concatenate([own for own, _ in parts]))
        columns = {p: take(concatenate([own[p] for _, own in parts]), order) for p in paths}
        return Table(columns, indices[order], label, faults)

    def _by_columns(
        self, payloads: pa.Array, unknown: dict[bytes, str]
    ) -> Iterator[tuple[Ints, dict[str, Column]]]:
        """For each schema, the indices of some of its messages, and their columns."""
        _, offsets, values = payloads.buffers()
        bounds = np.frombuffer(offsets, np.int64, len(payloads) + 1, 8 * payloads.offset)
        data = np.frombuffer(memoryview(values or b"").toreadonly(), np.uint8)
        starts, ends, sizes = bounds[:-1], bounds[1:], np.diff(bounds)
        for magic, size in _PREFIXES[str(self._selection.input.framing)].items():
            long_enough = np.flatnonzero((sizes > size) & (sizes <= MAX_RECORD_BYTES))
            for prefix, rows in _by_prefix(data, starts, long_enough, magic, size):
                if isinstance(decoder := self._decoder_of(prefix, unknown), str):
                    continue
                if prefix not in self._layouts:
                    self._layouts[prefix] = layout(decoder.schema)
                if (code := self._layouts[prefix]) is None:
                    continue
                rows = rows[sizes[rows] <= decoder.schema.record_limit]
                spans = starts[rows] + size, ends[rows]
                whole, joined = whole_records(code, data, *spans, np.ones_like(rows))
                if whole.any() and (
                    columns := decoder.columns([joined.tobytes()], int(whole.sum()))
                ):
                    yield rows[whole], columns

    def _row(
        self, payload: bytes, paths: Sequence[str], unknown: dict[bytes, str]
    ) -> list[Any] | None:
        input = self._selection.input
        if len(payload) > MAX_RECORD_BYTES:
            raise FastGameError(f"is over the limit of {MAX_RECORD_BYTES >> 20} MiB")
        if input.framing == "json":
            record = parse_record(payload)
            return None if record is None else [value_at(record, path) for path in paths]

        forms = _PREFIXES[str(input.framing)].items()
        size = next((size for magic, size in forms if payload.startswith(magic)), None)
        if size is None or len(payload) < size:
            raise FastGameError(f"does not start as `framing: {input.framing}` requires")
        if isinstance(decoder := self._decoder_of(bytes(payload[:size]), unknown), str):
            raise FastGameError(decoder)
        if len(payload) > (limit := decoder.schema.record_limit):
            raise FastGameError(f"is over its schema's limit of {limit:,} bytes")
        stream = io.BytesIO(payload)
        stream.seek(size)
        row = decoder.row(stream)
        if stream.tell() != len(payload):
            raise FastGameError("has bytes after its record: check `framing` and the schema")
        return row

    def _decoder_of(self, prefix: bytes, unknown: dict[bytes, str]) -> AvroDecoder | str:
        return self._decoders.get(prefix) or unknown.get(prefix) or self._fetch(prefix, unknown)

    def _fetch(self, prefix: bytes, unknown: dict[bytes, str]) -> AvroDecoder | str:
        input = self._selection.input
        if input.framing != "confluent":
            return f"has the schema fingerprint {prefix[2:].hex()}, which `schemas` lacks"
        schema_id = uuid.UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix[1:])
        if not input.registry:
            return f"has the schema id {schema_id}, which `schemas` lacks"
        try:
            self._decoders[prefix] = self._decoder(fetch_schema(input.registry, schema_id))
        except FastGameError as error:
            # Remembered for one batch only, since the id may yet be registered.
            unknown[prefix] = f"{error} (id {schema_id})"
            return unknown[prefix]
        return self._decoders[prefix]

    def _decoder(self, schema: AvroSchema) -> AvroDecoder | str:
        """A decoder for one writer schema, or the reason why its messages cannot be read."""
        # Only the job's own schemas lend defaults: what a worker has fetched depends on chance.
        others = [other for _, other in reversed(self._versions)]
        try:
            inherited = missing_fields(
                schema, self._selection, lambda path: inherit(path, schema, others)
            )
        except FastGameError as error:
            return str(error)
        return AvroDecoder(schema, self._selection.paths, inherited)


def _framed(schema_id: bytes | None, payload: bytes | None) -> bytes | None:
    """A header holds what would otherwise stand before the record."""
    if schema_id is None or not payload:
        return payload
    sound = _PREFIXES["confluent"].get(schema_id[:1]) == len(schema_id)
    return schema_id + payload if sound else _UNFRAMED


def _by_prefix(
    data: Bytes, starts: Ints, rows: Ints, magic: bytes, size: int
) -> Iterator[tuple[bytes, Ints]]:
    """Groups the messages among `rows` that start with `magic` by their first `size` bytes."""
    rows = rows[starting_with(data, starts[rows], np.frombuffer(magic, np.uint8))]
    if not len(rows):
        return
    first = data[starts[rows[0]] :][:size]
    if starting_with(data, starts[rows], first).all():
        yield first.tobytes(), rows
        return
    heads = np.ndarray(len(data) - size + 1, f"V{size}", data, strides=1)[starts[rows]]
    prefixes, groups, counts = np.unique(heads, return_inverse=True, return_counts=True)
    grouped = np.split(rows[np.argsort(groups, kind="stable")], np.cumsum(counts)[:-1])
    yield from zip((prefix.tobytes() for prefix in prefixes), grouped, strict=True)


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


def _local_schemas(input: Input) -> list[tuple[bytes | None, AvroSchema]]:
    """The job's own schemas, each with the prefix of its messages if that is known."""
    magic = next(iter(_PREFIXES[str(input.framing)]))
    schemas: list[tuple[bytes | None, AvroSchema]] = []
    for schema_id, text in input.schemas:
        schema, prefix = AvroSchema(text), None
        if input.framing == "plain":
            prefix = magic
        elif input.framing == "single-object":
            try:
                canonical = to_parsing_canonical_form(json.loads(text))
            except (SchemaParseException, ValueError) as error:
                raise FastGameError(f"One of `schemas` is not valid: {error}") from None
            prefix = magic + bytes.fromhex(fingerprint(canonical, "CRC-64-AVRO"))
        elif schema_id is not None:
            prefix = magic + schema_id.to_bytes(4)
        if prefix is not None and prefix in dict(schemas):
            raise FastGameError(
                "Two of `schemas` have one fingerprint or id, so messages cannot tell them "
                "apart. Logical types and defaults are no part of a fingerprint. Remove one."
            )
        schemas.append((prefix, schema))
    return schemas


def _position(broker_time: int) -> str:
    moment = from_epoch(int(broker_time), 1000, UTC)
    return f"message at {moment.isoformat() if moment else broker_time}"
