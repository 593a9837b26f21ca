"""The values that `ReadEvents` passes on. What reads them next knows nothing of their file.

So text must not leave if a composite would take it for another number than a job does. As in a
job, other rows may decide a refusal, and never a value.
"""

import math
from typing import Any

import numpy as np

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.losses import has_value
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.number_columns import column_numbers

# Every number with a point or a comma fits this, and most other text does not.
_MARKED = r"[^a-df-z]*[.,\x{ff0c}\x{ff0e}][^a-df-z]*"


def passed_on(batch: Batch, field: str) -> list[Any]:
    stated = dict(batch.input.types).get(field)
    if stated == "number":
        return [None if math.isnan(number) else number for number in batch.numbers(field).tolist()]
    if stated is None and field not in batch.input.time_fields:
        _check_one_reading(batch, field)
    return batch.values(field)


def _check_one_reading(batch: Batch, field: str) -> None:
    column, mark = batch.stored(field), batch.input.decimal
    if not (isinstance(column, list) or columns.is_text(column)):
        return
    if not columns.matches(texts := columns.as_texts(column), _MARKED).any():
        return
    numbers, doubt = column_numbers(column, mark, batch.input.delimiter)
    rows = doubt.rows if doubt and doubt.typical else np.empty(0, np.int64)
    if mark:
        rows = np.flatnonzero(~np.isclose(numbers, column_numbers(column)[0], 0, 0, equal_nan=True))
    if not len(rows):
        return
    numeric = np.isfinite(numbers)
    numeric[rows] = True
    if np.count_nonzero(has_value(column, ~numeric)) <= np.count_nonzero(numeric):  # not free text
        marks = "" if mark else ' and `decimal="."` or `decimal=","`'
        raise FastGameError(
            f"{batch.source}, {batch.position(rows[0])}: `{texts[rows[0]]}` in `{field}` could "
            "have a decimal mark or a thousands separator. If the field holds numbers, give "
            f'`ReadEvents` `types={{"{field}": "number"}}`{marks}. If not, give it the type '
            '`"text"`, or leave it out of `fields`.'
        )
