"""Lays figures out as one long Arrow table, with a row for each figure, key and step.

A *figure* is a release, a ratio or a change, held as arrays of steps by keys. Every export target
takes these same rows, so a dashboard's query works on any of them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fastgame_beam.core.steps import Steps
from fastgame_beam.pipelines.tools.figures.figure import Figure
from fastgame_beam.transforms.outputs.release_files import encodable

_BATCH_ROWS = 250_000
_BEFORE_KEYS = {"figure": pa.string(), "query": pa.string()}
_AFTER_KEYS = {
    "step": pa.int64(),
    "time": pa.timestamp("us", "UTC"),
    "value": pa.float64(),
    "low": pa.float64(),
    "high": pa.float64(),
    "hidden": pa.bool_(),
    "raw": pa.float64(),
    "smoothed": pa.bool_(),
    "title": pa.string(),
    "unit": pa.string(),
}


class FigureTable:
    """The rows of some figures, in order of step, then of figure, then of key.

    Attributes:
        schema: the columns. Each key field has one, which is null for figures without that field.
    """

    def __init__(self, figures: Sequence[Figure], calendar: Steps) -> None:
        self._figures = figures
        self._calendar = calendar
        column_of = _key_columns(field for figure in figures for field in figure.key_fields)
        keys = dict.fromkeys(column_of.values(), pa.string())
        self.schema = pa.schema(_BEFORE_KEYS | keys | _AFTER_KEYS)
        # For each figure, the columns that depend on the key alone, with an entry for each key.
        self._labels = [
            {"query": _texts(figure.queries)}
            | {
                column_of[field]: _texts(key[place] for key in figure.keys)
                for place, field in enumerate(figure.key_fields)
            }
            for figure in figures
        ]

    def batches(self, first_step: int = 1) -> Iterator[pa.Table]:
        """Yields the rows from a step on, a few whole steps at a time, and no empty batch."""
        steps = self._figures[0].steps
        width = sum(len(figure.queries) for figure in self._figures)
        stride = max(_BATCH_ROWS // max(width, 1), 1)
        for start in range(int(steps.searchsorted(first_step)), len(steps), stride):
            rows = slice(start, start + stride)
            batch = pa.concat_tables(
                self._rows(figure, labels, rows)
                for figure, labels in zip(self._figures, self._labels, strict=True)
            )
            if len(batch):
                yield batch.sort_by("step") if len(self._figures) > 1 else batch

    def whole(self) -> pa.Table:
        return pa.concat_tables([self.schema.empty_table(), *self.batches()])

    def _rows(self, figure: Figure, labels: dict[str, pa.Array], rows: slice) -> pa.Table:
        """Returns one figure's rows for a slice of its steps. `labels` has its key columns."""
        present = figure.present[rows]
        step_places, key_places = np.nonzero(present)
        count = len(key_places)
        steps = figure.steps[rows]
        times = np.array([self._calendar.end(step) for step in steps.tolist()], np.int64)
        columns = {name: texts.take(key_places) for name, texts in labels.items()}
        columns |= {
            "figure": pa.repeat(figure.name, count),
            "step": steps[step_places],
            "time": times[step_places],
            "hidden": figure.hidden[rows][present],
            "smoothed": pa.repeat(figure.smoothed, count),
            "title": pa.repeat(figure.title, count),
            "unit": pa.repeat(pa.scalar(figure.unit or None, pa.string()), count),
        }
        numbers = {"value": figure.value, "low": figure.low, "high": figure.high, "raw": figure.raw}
        for name, array in numbers.items():
            # Adding 0.0 turns -0.0 into 0.0.
            columns[name] = pa.array(array[rows][present] + 0.0, from_pandas=True)  # NaN is null
        absent = pa.nulls(count, pa.string())
        return pa.table(
            [columns.get(name, absent) for name in self.schema.names], schema=self.schema
        )


def _key_columns(fields: Iterable[str]) -> dict[str, str]:
    """Names a column for each key field. A name that is taken, in any case, gains `key_`."""
    taken = {*_BEFORE_KEYS, *_AFTER_KEYS}
    columns = {}
    for field in dict.fromkeys(fields):
        name = field
        while name.lower() in taken:
            name = f"key_{name}"
        taken.add(name.lower())
        columns[field] = name
    return columns


def _texts(keys: Iterable[str]) -> pa.Array:
    """Escapes what some target cannot hold, so that no discovered key can stop an export."""
    return pa.array([encodable(key).replace("\0", "\\x00") for key in keys], pa.string())


def map_distinct(column: pa.ChunkedArray, spell: Callable[[Any], str]) -> pa.Array:
    """Turns each value of a column into text, with one call of `spell` for each distinct value."""
    encoded = column.combine_chunks().dictionary_encode()
    texts = pa.array([spell(value) for value in encoded.dictionary.to_pylist()], pa.string())
    return texts.take(encoded.indices)
