"""Recognises a UUID however it is stored: as text in either case, as 16 bytes, or by its type.

One UUID may be text in one file and bytes in another. Without one spelling, its events would be
counted under several keys.
"""

import re
import uuid
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.keys import unwrapped
from fastgame_beam.transforms.inputs.values import columns

_GROUPS = "-?".join(f"([0-9a-f]{{{digits}}})" for digits in (8, 4, 4, 4, 12))
UUID_PATTERN = rf"(?:urn:uuid:)?\{{?{_GROUPS}\}}?"  # of text in lower case
_UUID = re.compile(UUID_PATTERN)
_USUAL = _GROUPS.replace("-?", "-")
# Control characters, and the stand-ins for bytes that are not UTF-8.
_NOT_TEXT = re.compile("[\x00-\x1f\x7f\udc80-\udcff]")


def raw_bytes(value: object) -> bytes | None:
    """The bytes of a value that is binary data, and None for text and for all else."""
    if isinstance(value, bytes | bytearray):
        value = value.decode("utf-8", "surrogateescape")
    if not isinstance(value, str) or not _NOT_TEXT.search(value.strip()):
        return None
    try:
        return value.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # half of a surrogate pair, which only text can hold
        return None


def uuid_text(value: object) -> str | None:
    """A UUID in lower case with hyphens, or None if the value is not one."""
    value = unwrapped(value)
    if isinstance(value, uuid.UUID):
        return str(value)
    if raw := raw_bytes(value):
        return str(uuid.UUID(bytes=raw)) if len(raw) == 16 else None
    if isinstance(value, bytes | bytearray):
        value = value.decode()
    found = _UUID.fullmatch(value.lower()) if isinstance(value, str) else None
    return "-".join(found.groups()) if found else None


def with_usual_uuids(column: columns.Column) -> columns.Column:
    """A column with each UUID as `uuid_text` spells it. Other values stay as they are."""
    if isinstance(column, list):
        types = set(map(type, column))
        if types == {int}:
            return column
        if types == {str} and all(map(str.isascii, column)):
            return with_usual_uuids(pa.array(column, pa.string()))
        return _respelt(column)
    if not columns.is_text(column) or not len(column):
        return column
    data, bounds = columns.text_bytes(column)
    lengths = np.diff(bounds)
    # A UUID is 16 raw bytes, or at least 32 characters.
    if not ((lengths == 16) | (lengths >= 32)).any():
        return column
    data = data[bounds[0] : bounds[-1]]
    # Bytes outside printable ASCII may be a raw UUID, which Arrow's text functions cannot respell.
    if data.min() < 32 or data.max() > 126:
        return _respelt(columns.python_values(column))
    texts = column.view(pa.string())
    lower = pc.ascii_lower(texts)
    if columns.matches(lower, _USUAL)[columns.present(texts)].all():
        return lower
    usual = pc.replace_substring_regex(lower, f"^{UUID_PATTERN}$", r"\1-\2-\3-\4-\5")
    return pc.if_else(columns.matches(lower, UUID_PATTERN), usual, texts)


def _respelt(values: list[Any]) -> list[Any]:
    """`with_usual_uuids` for Python values. Integers and short text, the usual keys, skip it."""
    return [
        value
        if type(value) is int or (type(value) is str and len(value) < 32 and value.isprintable())
        else uuid_text(value) or value
        for value in values
    ]
