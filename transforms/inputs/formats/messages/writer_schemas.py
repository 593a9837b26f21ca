"""Finds the schema that a message was written with, and the reader for its messages.

A binary message cannot be decoded without its writer's schema, which it names by a *prefix*: a few
leading bytes with an id or a fingerprint. Schemas come from the job's `schemas` setting (*local*
ones, always Avro), and from the schema registry that `registry` names. Readers are cached, so that
the registry is not asked for each message.

A schema that encrypts a field which the job reads is unusable. Ciphertext differs from message to
message, so an encrypted user id would make each message seem to come from a new person, and defeat
the privacy limit on what one person adds to the counts.
"""

from typing import Any, Protocol

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.messages.avro_payloads import AvroPayloads
from fastgame_beam.transforms.inputs.formats.messages.encryption import (
    INLINE_TAGS,
    Encryption,
    UnusableSchemaError,
)
from fastgame_beam.transforms.inputs.formats.messages.framing import confluent_id, prefix_of_schema
from fastgame_beam.transforms.inputs.formats.messages.json_payloads import JsonSchemaPayloads
from fastgame_beam.transforms.inputs.formats.messages.protobuf_payloads import ProtobufPayloads
from fastgame_beam.transforms.inputs.formats.messages.registry import RegisteredSchema, Registry
from fastgame_beam.transforms.inputs.formats.selection import Selection


class PayloadReader(Protocol):
    """Reads the messages of one schema."""

    def row(self, payload: bytes) -> list[Any] | None:
        """The selected values in what follows a message's prefix, or None for a tombstone.

        Raises `FastGameError` with the reason why this message is rejected.
        """


class WriterSchemas:
    """The reader for each prefix that an input's messages can have. Each is made once.

    With no registry, the constructor refuses an input if none of its local schemas is usable.
    `source` is the input's name in error messages.
    """

    def __init__(self, selection: Selection, source: str) -> None:
        input = selection.input
        self._selection = selection
        self._source = source
        self._registry = None
        if input.registry:
            self._registry = Registry(input.registry, input.kafka.topic if input.kafka else None)
        # Lasting results: a reader, or why the schema is unusable. `_unknown` has the prefixes for
        # which no schema was found, which may be asked about again.
        self._readers: dict[bytes, PayloadReader | FastGameError] = {}
        self._unknown: dict[bytes, FastGameError] = {}

        # If a message's schema lacks a field, the newest local schema that has the field supplies
        # its alias or default. Fetched schemas never do, since workers fetch different ones.
        self._newest_first: list[AvroSchema] = []
        self._local: dict[bytes, AvroSchema] = {}
        for schema_id, text in input.schemas:
            self._newest_first.insert(0, schema := AvroSchema(text))
            prefix = prefix_of_schema(str(input.framing), schema_id, text)
            if prefix in self._local:
                raise FastGameError(
                    "Two of `schemas` have one fingerprint or id, so messages cannot tell them "
                    "apart. Logical types and defaults are no part of a fingerprint. Remove one."
                )
            if prefix is not None:
                self._local[prefix] = schema
        if self._registry is None:
            self._check_local_schemas()

    def reader(self, prefix: bytes) -> PayloadReader | FastGameError:
        """The reader for messages with this prefix, or the reason why they are rejected.

        Raises `RegistryError` while the registry does not answer.
        """
        return self._readers.get(prefix) or self._unknown.get(prefix) or self._look_up(prefix)

    def forget_unknown(self) -> None:
        """Lets the registry be asked again for ids that it lacked, which may since have come."""
        self._unknown.clear()

    def check_current_schema(self) -> None:
        """Refuses a topic whose latest registered schema is unusable, as an encrypted one is.

        This depends on no message, so no person can bring it about. Other faults of the schema are
        left for its messages to show.
        """
        schema = self._registry.current_schema() if self._registry else None
        if schema is None:
            return
        try:
            reader = self._registered_reader(schema, None)
            if isinstance(reader, ProtobufPayloads):
                reader.check_types()
        except UnusableSchemaError as error:
            raise FastGameError(f"The topic {self._source} {error}.") from None
        except FastGameError:
            return

    def _look_up(self, prefix: bytes) -> PayloadReader | FastGameError:
        """Makes and caches the reader for a new prefix, or the error that rejects its messages."""
        local = self._local.get(prefix)
        registered = None
        try:
            registered = self._fetch(prefix)
        except FastGameError as error:
            if local is None:
                self._unknown[prefix] = error
                return error
        try:
            if registered is not None:
                self._readers[prefix] = self._registered_reader(registered, local)
            elif local is not None:
                self._readers[prefix] = AvroPayloads(local, self._selection, self._newest_first)
        except FastGameError as error:
            self._readers[prefix] = error
        return self._readers[prefix]

    def _fetch(self, prefix: bytes) -> RegisteredSchema:
        """The registry's schema for a prefix. Raises `FastGameError` if there is none.

        The registry is asked even if the job has a local copy, since only it has encryption rules.
        """
        if self._selection.input.framing != "confluent":
            raise FastGameError(
                f"has the schema fingerprint {prefix[2:].hex()}, which `schemas` lacks"
            )
        schema_id = confluent_id(prefix)
        if self._registry is None:
            raise FastGameError(f"has the schema id {schema_id}, which `schemas` lacks")
        try:
            return self._registry.schema(schema_id)
        except FastGameError as error:
            raise FastGameError(f"{error} (id {schema_id})") from None

    def _registered_reader(
        self, schema: RegisteredSchema, local: AvroSchema | None
    ) -> PayloadReader:
        """The reader for a registered schema. Raises if it encrypts a field that the job reads.

        `local` is the job's own copy of the schema. If there is one, it is used for decoding, and
        the registered schema only for the check of encryption.
        """
        paths = self._selection.paths
        schema.encryption.check_payload()
        if schema.kind == "PROTOBUF":
            return ProtobufPayloads(schema, paths)  # It checks the fields of each type that comes.
        reader: AvroPayloads | JsonSchemaPayloads
        if schema.kind == "JSON":
            reader = JsonSchemaPayloads(schema, paths)
            self._check_fields(reader, schema.encryption)
        elif schema.kind == "AVRO":
            if local is None or schema.encryption.field_rules:
                avro = AvroSchema(schema.text, [text for _, text in schema.references])
                reader = AvroPayloads(avro, self._selection, self._newest_first)
                self._check_fields(reader, schema.encryption)
            if local is not None:
                reader = AvroPayloads(local, self._selection, self._newest_first)
        else:
            raise FastGameError(f"has a schema of the unknown type {schema.kind}")
        return reader

    def _check_fields(
        self, reader: AvroPayloads | JsonSchemaPayloads, encryption: Encryption
    ) -> None:
        for path in self._selection.paths:
            encryption.check_path(path, reader.fields_on(path))

    def _check_local_schemas(self) -> None:
        """With no registry, refuses local schemas if none is usable or one may be encrypted."""
        readers = [self.reader(prefix) for prefix in self._local]
        usable = [reader for reader in readers if isinstance(reader, AvroPayloads)]
        if readers and not usable:
            raise FastGameError(f"The schema of {self._source} {readers[-1]}")

        input = self._selection.input
        # The edition is the version of the reading rules under which a job began. Jobs of the first
        # began without this check, and are not stopped by it.
        if input.framing != "confluent" or input.edition < 2:
            return
        for reader in usable:
            for path in self._selection.paths:
                if any(field.inline_tags for field in reader.fields_on(path)):
                    raise FastGameError(
                        f"The schema of {self._source} tags `{path}`, and only the registry knows "
                        "whether a rule encrypts fields with that tag. Add `registry`. If you know "
                        f"that no rule does, you can remove `{INLINE_TAGS}` from your copy instead."
                    )
