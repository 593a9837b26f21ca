"""Writes small input files, and reads them back as plain lists."""

import io
import json

import fastavro
import numpy as np

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.values.spec import Input

SYNC = bytes(range(16))


def record(name="Event", /, **fields):
    """A record schema. A field is a type, or a (type, further attributes) pair."""
    declared = [
        {"name": field, "type": kind[0], **kind[1]}
        if isinstance(kind, tuple)
        else {"name": field, "type": kind}
        for field, kind in fields.items()
    ]
    return {"type": "record", "name": name, "fields": declared}


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


def write_avro(path, schema, records, **options):
    with open(path, "wb") as file:
        fastavro.writer(file, schema, records, sync_marker=SYNC, **options)
    return path


def encode(schema, value):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, value)
    return stream.getvalue()


def write_blocks(path, schema, blocks, codec="null"):
    """An Avro container of (count, bytes) blocks, whether or not they make sense."""
    metadata = {"avro.schema": json.dumps(schema), "avro.codec": codec}
    head = b"Obj\x01" + encode({"type": "map", "values": "string"}, metadata) + SYNC
    body = [encode("long", count) + encode("bytes", data) + SYNC for count, data in blocks]
    path.write_bytes(head + b"".join(body))
    return path


def read(path, fields=(), optional=(), **settings):
    """The batches of a file or folder. A doubt refuses it, as it does in a first run."""
    batches = read_leniently(path, fields, optional, **settings)
    for batch in batches:
        for fault in batch.faults:
            if fault.doubtful:
                raise FastGameError(f"{batch.source}, {fault.position}: {fault.reason}")
    return batches


def read_leniently(path, fields=(), optional=(), **settings):
    """`read`, as a job that has published does it."""
    input = Input(paths=(str(path),), **settings)
    return [
        batch
        for file in list_files(input)
        for split in split_file(file, input, tuple(fields), tuple(optional))
        for batch in read_split(split)
    ]


def times(batches):
    pairs = (zip(*batch.times(), strict=True) for batch in batches)
    return [int(time) if valid else None for pair in pairs for time, valid in pair]


def keys(batches, field):
    pairs = (zip(*batch.keys(field), strict=True) for batch in batches)
    return [bytes(words) if valid else None for pair in pairs for words, valid in pair]


def keys_of(texts):
    """What `keys` gives for these spellings."""
    return [None if text is None else bytes(fingerprints([text])[0][0]) for text in texts]


def numbers(batches, field):
    found = [number for batch in batches for number in batch.numbers(field).tolist()]
    return [None if np.isnan(number) else number for number in found]


def values(batches, field):
    return [value for batch in batches for value in batch.values(field)]


def signs(batches):
    return [sign for batch in batches for sign in batch.signs().tolist()]


def faults(batches):
    return [fault for batch in batches for fault in batch.faults]
