"""Decodes Kafka and Pub/Sub messages into batches."""

import io
import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np
from fastavro.schema import SchemaParseException, fingerprint, to_parsing_canonical_form

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro_records import AvroDecoder, missing_fields
from fastgame_beam.transforms.inputs.formats.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.avro_versions import inherit
from fastgame_beam.transforms.inputs.formats.json_records import parse_record, value_at
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.registry import check_registry, fetch_schema
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.values.batch import Batch, given_times
from fastgame_beam.transforms.inputs.values.broker_spec import FRAMINGS
from fastgame_beam.transforms.inputs.values.columns import Table, from_epoch, take
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import column_times

# Each framing's first bytes, and the length of its whole prefix.
_PREFIXES = {"plain": (b"", 0), "single-object": (b"\xc3\x01", 10), "confluent": (b"\x00", 5)}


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

    def decode(self, payloads: Sequence[bytes | None], broker_times: Sequence[int]) -> Batch:
        """The events in some messages. `broker_times`, in microseconds, serve without `time`."""
        input, paths = self._selection.input, self._selection.paths
        rows, places, faults = [], [], []
        unknown: dict[bytes, str] = {}
        for payload, time in zip(payloads, broker_times, strict=True):
            try:
                row = self._row(payload, paths, unknown) if payload else None
            except FastGameError as error:
                faults.append((_position(time), str(error)))
                continue
            if row is not None:
                rows.append(row)
                places.append(max(-(2**63), min(time, 2**63 - 1)))
            elif not input.envelope:  # A tombstone follows a deletion that was already counted.
                faults.append((_position(time), "is empty"))
        events = self._selection.events(Table.from_rows(paths, rows, places, _position, faults))

        input = self._selection.event_input
        if input.time is None:
            times, valid = given_times(events.places.tolist())
        else:
            times, valid, doubt = column_times(events.columns[input.time], input)
            if doubt:
                reasons = doubt.reasons(input.time, events.columns[input.time])
                positions = map(_position, events.places[doubt.rows])
                events.faults += zip(positions, reasons, strict=True)
                kept = np.delete(np.arange(len(times)), doubt.rows)
                columns = {name: take(column, kept) for name, column in events.columns.items()}
                events = replace(events, columns=columns, places=events.places[kept])
                times, valid = times[kept], valid[kept]
        return Batch(events, input, self._source, times=(times, valid), lenient=True)

    def _row(
        self, payload: bytes, paths: Sequence[str], unknown: dict[bytes, str]
    ) -> list[Any] | None:
        input = self._selection.input
        if len(payload) > MAX_RECORD_BYTES:
            raise FastGameError(f"is over the limit of {MAX_RECORD_BYTES >> 20} MiB")
        if input.framing == "json":
            record = parse_record(payload)
            return None if record is None else [value_at(record, path) for path in paths]

        magic, size = _PREFIXES[str(input.framing)]
        prefix = bytes(payload[:size])
        if len(prefix) < size or not prefix.startswith(magic):
            raise FastGameError(f"does not start as `framing: {input.framing}` requires")
        decoder = self._decoders.get(prefix) or unknown.get(prefix) or self._fetch(prefix, unknown)
        if isinstance(decoder, str):
            raise FastGameError(decoder)
        if len(payload) > (limit := decoder.schema.record_limit):
            raise FastGameError(f"is over its schema's limit of {limit:,} bytes")
        stream = io.BytesIO(payload)
        stream.seek(size)
        row = decoder.row(stream)
        if stream.tell() != len(payload):
            raise FastGameError("has bytes after its record: check `framing` and the schema")
        return row

    def _fetch(self, prefix: bytes, unknown: dict[bytes, str]) -> AvroDecoder | str:
        input = self._selection.input
        if input.framing != "confluent":
            return f"has the schema fingerprint {prefix[2:].hex()}, which `schemas` lacks"
        schema_id = int.from_bytes(prefix[1:])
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
    magic = _PREFIXES[str(input.framing)][0]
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
