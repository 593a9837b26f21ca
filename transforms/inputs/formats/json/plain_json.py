"""Reads JSON lines with Arrow, where each is one object and each wanted field has one type."""

import json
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
_SAMPLED = 32
_SHORT = 600  # bytes in which no number is too long for Python, and no nesting too deep
_NOT_FINITE = r"[:,\[][ \t]*-?(Inf|Infinity|NaN)([^a-zA-Z]|[eE][-+\d])"  # Arrow knows more of them


def plain_columns(lines: PlainLines, wanted: Mapping[str, Any]) -> dict[str, Column] | None:
    """The values of some fields, or None to leave the lines to `json_values`.

    `wanted` gives what stands in for each where a record lacks it.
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
    if not np.any([*map(present, arrays.values())], axis=0).all() or any(
        wanted[path] is not None and array.null_count for path, array in arrays.items()
    ):
        return None
    return {path: _as_written(array, lines, path) for path, array in arrays.items()}


def _is_plain_name(path: str) -> bool:
    """Whether a record with this field is no wrapper, and has it nowhere else."""
    probe = {path: "text"}
    return "." not in path and path not in ("schema", "payload") and unwrapped(probe) is probe


def _are_objects(lines: PlainLines) -> bool:
    """No value can run from a `}` on to a `{`, so if Arrow finds one a line, each stands alone."""
    codes, last = lines.codes, lines.bounds[1:] - 1
    if (codes[lines.bounds[:-1]] != ord("{")).any():
        return False
    last = last - (codes[last] == ord("\n"))
    if (codes[last - (codes[last] == ord("\r"))] != ord("}")).any():
        return False
    if (b"I" in lines.data or b"N" in lines.data) and lines.any_has(_NOT_FINITE):
        return False
    long = lines.texts.filter(np.diff(lines.bounds) > _SHORT)
    depths = pc.add(pc.count_substring(long, "["), pc.count_substring(long, "{"))
    odd = pc.or_(
        pc.greater(depths, _SHORT // 2), pc.match_substring_regex(long, rf"\d{{{_SHORT}}}")
    )
    return not pc.any(odd).as_py()


def _schema(lines: PlainLines, wanted: Mapping[str, Any]) -> pa.Schema:
    """A guess from a few lines. Arrow converts no value to it, but fails, so it decides nothing."""
    records = [json.loads(lines[row]) for row in range(0, len(lines), -(-len(lines) // _SAMPLED))]
    fields = {}
    for path in wanted:
        seen = {type(record.get(path)) for record in records}
        fields[path] = _TYPES[next((t for t in (float, int, bool) if t in seen), str)]
    return pa.schema(fields)


def _as_written(array: pa.Array, lines: PlainLines, path: str) -> Column:
    """Among fractions Arrow makes a whole number a float, so each of those is read again."""
    if array.type in (pa.string(), pa.int64()):
        return array
    if array.type == pa.bool_():
        return array.to_pylist()
    numbers, known = filled(array), present(array)
    values = numbers.tolist()
    for row in np.flatnonzero(np.floor(numbers) == numbers).tolist():
        values[row] = json.loads(lines[row])[path] if known[row] else None
    return values
