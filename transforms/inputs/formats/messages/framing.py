"""The prefix with which a message names its schema, under each `framing`.

A binary message can be decoded only with the schema that wrote it, and one topic may mix several.
The input's `framing` setting says which convention the producers follow:

- `json` and `plain` messages have none.
- `single-object` has the bytes C3 01, and then the schema's 8-byte fingerprint.
- `confluent` has the byte 00 and a 4-byte schema id, or the byte 01 and a 16-byte GUID.
"""

import json
import uuid
from collections.abc import Iterator

import numpy as np
from fastavro.schema import SchemaParseException, fingerprint, to_parsing_canonical_form

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_bounds import Bytes, starting_with
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES

_SINGLE_OBJECT = b"\xc3\x01"
_CONFLUENT_ID = b"\x00"
_CONFLUENT_GUID = b"\x01"
# For each framing, the magic bytes that a prefix can start with, and that prefix's whole length.
_PREFIX_SIZES = {
    "plain": {b"": 0},
    "single-object": {_SINGLE_OBJECT: 10},
    "confluent": {_CONFLUENT_ID: 5, _CONFLUENT_GUID: 17},
}
# Replaces a message whose header is malformed. No prefix starts so, so it is rejected.
_NOT_CONFLUENT = b"\xff"


def prefix_of_message(framing: str, message: bytes) -> bytes | None:
    """The prefix that a message starts with, or None if it has none of this framing."""
    for magic, size in _PREFIX_SIZES[framing].items():
        if message.startswith(magic) and len(message) >= size:
            return message[:size]
    return None


def prefix_of_schema(framing: str, schema_id: int | None, text: str) -> bytes | None:
    """The prefix of an Avro schema's messages, or None if that needs an id that is not given."""
    if framing == "plain":
        return b""
    if framing == "confluent":
        return None if schema_id is None else _CONFLUENT_ID + schema_id.to_bytes(4)
    try:
        canonical = to_parsing_canonical_form(json.loads(text))
    except (SchemaParseException, ValueError) as error:
        raise FastGameError(f"One of `schemas` is not valid: {error}") from None
    return _SINGLE_OBJECT + bytes.fromhex(fingerprint(canonical, "CRC-64-AVRO"))


def confluent_id(prefix: bytes) -> int | uuid.UUID:
    """The schema id or the GUID in a Confluent prefix."""
    if prefix.startswith(_CONFLUENT_GUID):
        return uuid.UUID(bytes=prefix[1:])
    return int.from_bytes(prefix[1:])


def with_header_prefix(header: bytes | None, message: bytes | None) -> bytes | None:
    """Puts a Confluent prefix that came in a Kafka header in front of its message.

    For Protobuf the header also holds the message indexes, and the message itself may be empty.
    """
    if header is None or message is None:
        return message
    if prefix_of_message("confluent", header) is None:
        return _NOT_CONFLUENT  # Joined, the message's first bytes would complete some other id.
    return header + message


def group_by_prefix(
    framing: str, data: Bytes, starts: Ints, sizes: Ints
) -> Iterator[tuple[bytes, Ints]]:
    """Each prefix among many messages, with the indices of the messages that have it.

    Message `i` is the `sizes[i]` bytes of `data` from `starts[i]`. One that holds nothing after its
    prefix, or is over the size limit, is in no group.
    """
    for magic, size in _PREFIX_SIZES[framing].items():
        indices = np.flatnonzero((sizes > size) & (sizes <= MAX_RECORD_BYTES))
        indices = indices[starting_with(data, starts[indices], np.frombuffer(magic, np.uint8))]
        if not len(indices):
            continue
        first_prefix = data[starts[indices[0]] :][:size]
        if starting_with(data, starts[indices], first_prefix).all():  # the usual case: no sort
            yield first_prefix.tobytes(), indices
            continue
        # Element `j` of this view is the `size` bytes from position `j`, as one value.
        windows = np.ndarray(len(data) - size + 1, f"V{size}", data, strides=1)
        prefixes, group_of, counts = np.unique(
            windows[starts[indices]], return_inverse=True, return_counts=True
        )
        # Sort the indices by prefix, and cut the result where each prefix's run ends.
        groups = np.split(indices[np.argsort(group_of, kind="stable")], np.cumsum(counts)[:-1])
        yield from zip((prefix.tobytes() for prefix in prefixes), groups, strict=True)
