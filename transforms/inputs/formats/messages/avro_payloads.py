"""Reads the job's fields from messages that each hold one Avro record.

Unlike an Avro file, a message does not carry its schema, and a topic mixes schema versions. So
there is one reader for each version, and all give the same fields in the same order.
"""

import io
from collections.abc import Iterator, Sequence
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_records import AvroDecoder, missing_fields
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.avro.avro_versions import inherit
from fastgame_beam.transforms.inputs.formats.messages.encryption import TaggedField
from fastgame_beam.transforms.inputs.formats.selection import Selection


class AvroPayloads:
    """The reader for one Avro writer schema. It refuses a schema that lacks a required field.

    Args:
        schema: The writer's schema.
        selection: The fields to read.
        versions: Other versions of the schema. The first that has a field which `schema` lacks
            supplies its alias or its default.
    """

    def __init__(
        self, schema: AvroSchema, selection: Selection, versions: Sequence[AvroSchema]
    ) -> None:
        self.schema = schema
        self._inherited = missing_fields(
            schema, selection, lambda path: inherit(path, schema, versions)
        )
        self.decoder = AvroDecoder(schema, selection.paths, self._inherited)

    def row(self, payload: bytes) -> list[Any]:
        """The value of each selected path. `payload` is a message without its prefix."""
        if len(payload) > self.schema.record_limit:
            raise FastGameError(f"is over its schema's limit of {self.schema.record_limit:,} bytes")
        stream = io.BytesIO(payload)
        row = self.decoder.row(stream)
        if stream.tell() != len(payload):
            raise FastGameError("has bytes after its record: check `framing` and the schema")
        return row

    def fields_on(self, path: str) -> Iterator[TaggedField]:
        """The schema's fields on the way to a path, in every branch of a union.

        The caller checks their tags, to refuse a schema that encrypts a field which the job reads.
        """
        stored_path = self._inherited[path].path if path in self._inherited else path
        route = self.schema.route(stored_path) if stored_path else None
        # `types` holds every type that the value reached so far can have. In a map a step is a key,
        # and leads to the type of the map's values, `parts[0]`. In a record it names a field.
        types = [self.schema.root]
        for step in route.steps if route else ():
            parents = dict.fromkeys(branch for each in types for branch in each.branches)
            types = [parent.parts[0] for parent in parents if parent.kind == "map"]
            for parent in parents:
                for declaration, field_type in parent.fields:
                    if declaration["name"] == step:
                        yield TaggedField.declared(f"{parent.name}.{step}", declaration)
                        types.append(field_type)
