"""The fast path for JSON: Arrow reads a batch in which each line is one object.

It must give exactly the values that Python's decoder would, so it declines any batch on which the
two could differ, and any in which a wanted field has several types.

One odd record can send a whole batch to the slow reader, so any difference would let one person
change how the others in the batch are counted.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from fastgame_beam.core.keys import unwrapped
from fastgame_beam.transforms.inputs.formats.text.plain_lines import PlainLines
from fastgame_beam.transforms.inputs.values.columns import Column, filled, present

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_SAMPLED = 32  # lines from which types are guessed
_SHORT = 600  # bytes in which no number is too long for Python, and no nesting too deep
_NOT_FINITE = r"[:,\[][ \t]*-?(Inf|Infinity|NaN)([^a-zA-Z]|[eE][-+\d])"  # Arrow knows more of them


def plain_columns(lines: PlainLines, wanted: Mapping[str, Any]) -> dict[str, Column] | None:
    """The values of some fields, or None to leave the lines to `json_values`.

    `wanted` maps each field to the value to use for a record that lacks it.
    """
    if not wanted or not all(map(_is_plain_name, wanted)) or not _are_objects(lines):
        return None
    try:
        options = pa.json.ParseOptions(
            explicit_schema=_schema(lines, wanted), unexpected_field_behavior="ignore"
        )
        table = pa.json.read_json(pa.BufferReader(lines.data), parse_options=options)
        table.validate(full=True)  # an escape can spell half a character
    except (pa.ArrowException, ValueError):
        return None
    if len(table) != len(lines):
        return None
    arrays = {path: table[path].combine_chunks() for path in wanted}
    # A record with none of the fields may wrap another, and Arrow takes an absent one for null.
    has_a_field = np.any([present(array) for array in arrays.values()], axis=0)
    needs_a_default = any(
        wanted[path] is not None and array.null_count for path, array in arrays.items()
    )
    if needs_a_default or not has_a_field.all():
        return None
    return {path: _as_written(array, lines, path) for path, array in arrays.items()}


def _is_plain_name(path: str) -> bool:
    """Whether `path` is a top-level name that cannot be mistaken for a wrapper.

    Wrappers are Kafka Connect's `schema` and `payload`, and Avro's type names. The slow reader
    looks inside them, and Arrow would not.
    """
    probe = {path: "text"}
    return "." not in path and path not in ("schema", "payload") and unwrapped(probe) is probe


def _are_objects(lines: PlainLines) -> bool:
    """Whether each line runs from `{` to `}`, with nothing that only Arrow would accept.

    No value can run on from a `}` to a `{`. So if Arrow then finds as many objects as there are
    lines, each stands on a line of its own.
    """
    # `codes` is the batch as an array of bytes. Line `i` is `codes[bounds[i]:bounds[i + 1]]`.
    codes = lines.codes
    if (codes[lines.bounds[:-1]] != ord("{")).any():
        return False
    last = lines.bounds[1:] - 1  # of each line, the index of the last byte before its end
    last = last - (codes[last] == ord("\n"))
    last = last - (codes[last] == ord("\r"))
    if (codes[last] != ord("}")).any():
        return False
    if (b"I" in lines.data or b"N" in lines.data) and lines.any_has(_NOT_FINITE):
        return False
    # Decline lines that Python's decoder might refuse for deep nesting or a huge integer. The
    # number of opening brackets is an upper bound on the depth.
    long = lines.texts.filter(np.diff(lines.bounds) > _SHORT)
    depths = pc.add(pc.count_substring(long, "["), pc.count_substring(long, "{"))
    odd = pc.or_(
        pc.greater(depths, _SHORT // 2), pc.match_substring_regex(long, rf"\d{{{_SHORT}}}")
    )
    return not pc.any(odd).as_py()


def _schema(lines: PlainLines, wanted: Mapping[str, Any]) -> pa.Schema:
    """Guesses the fields' types from a few lines.

    A wrong guess changes no value, since Arrow then fails, and the careful reader takes the batch.
    """
    stride = math.ceil(len(lines) / _SAMPLED)
    records = [json.loads(lines[row]) for row in range(0, len(lines), stride)]
    fields = {}
    for path in wanted:
        seen = {type(record.get(path)) for record in records}
        fields[path] = _TYPES[next((t for t in (float, int, bool) if t in seen), str)]
    return pa.schema(fields)


def _as_written(array: pa.Array, lines: PlainLines, path: str) -> Column:
    """A column with the types that Python's decoder would give.

    In a column of floats Arrow reads `7` as `7.0`, and may round a large integer. So each whole
    number there is decoded again from its line.
    """
    if array.type in (pa.string(), pa.int64()):
        return array
    if array.type == pa.bool_():
        return array.to_pylist()
    numbers = filled(array)
    known = present(array)
    values = numbers.tolist()
    for row in np.flatnonzero(np.floor(numbers) == numbers).tolist():
        values[row] = json.loads(lines[row])[path] if known[row] else None
    return values
