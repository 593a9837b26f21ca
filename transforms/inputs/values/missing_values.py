"""Turns the values that `input.missing` lists into nulls, in a column of any format.

Exports often write a marker such as `-999` or `N/A` for no value. Left as it is, the marker would
be summed as a number, or counted as a key (a value that results are grouped by).
"""

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.keys import fingerprints, key_text, unwrapped
from fastgame_beam.transforms.inputs.values import columns


def without_missing(column: columns.Column, missing: Collection[str]) -> columns.Column:
    """A column with null in place of each value that `missing` lists.

    Text is compared as a CSV cell is: trimmed, and otherwise as written. A typed value is compared
    as a key, so `-999` also stands for the float -999.0.
    """
    if not missing or not len(column):
        return column
    if isinstance(column, list):
        keys = set(map(key_text, missing))
        return [None if _is_missing(value, missing, keys) else value for value in column]
    if columns.is_text(column):
        listed = pc.is_in(columns.as_texts(column), pa.array(missing, pa.string()))
        is_missing = listed.to_numpy(zero_copy_only=False)
    else:
        # Typed values are compared by fingerprint, the hash of a value's spelling as a key.
        words, valid = columns.column_keys(column)
        is_missing = valid & columns.among(words, fingerprints(list(missing))[0])
    return pc.if_else(is_missing, None, column) if is_missing.any() else column


def _is_missing(value: object, texts: Collection[str], keys: Collection[str | None]) -> bool:
    value = unwrapped(value)
    if isinstance(value, bytes | bytearray):
        value = value.decode(errors="replace")
    return value.strip() in texts if isinstance(value, str) else key_text(value) in keys
